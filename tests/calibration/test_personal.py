"""A person's readings through `predict`, and from one recording to the next."""

import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import codes

MONDAY = replace(
    simulate(2, duration_s=100, motion=0), start_time=datetime(2025, 3, 3), population="awake"
)
TUESDAY = replace(MONDAY, start_time=datetime(2025, 3, 4))


@pytest.fixture(scope="module")
def model(trained):
    return ppg2abp.load(trained)


@pytest.fixture(scope="module")
def first(model):
    return model.predict(MONDAY, calibration=[(None, 165, 100)], person={"age": 54, "sex": "F"})


def test_a_reading_with_no_time_stands_for_the_whole_of_a_short_recording(first):
    assert first.windows[["sbp", "dbp"]].mean().tolist() == pytest.approx([165, 100], abs=4)
    assert first.population == "awake" and set(first.windows["population"]) == {"awake"}


def test_every_reading_is_accounted_for(model):
    times_s = [-7200, -600, 50, 110, 7200]
    result = model.predict(MONDAY, calibration=[(time_s, 150, 90) for time_s in times_s])
    reasons = ["before_recording", "", "", "after_last_window", "after_recording"]
    assert result.readings["reason"].tolist() == reasons
    assert result.readings["used"].tolist() == [not reason for reason in reasons]
    assert result.readings["sbp_before"][2] == result.windows["sbp"][5]
    assert result.windows["calibrated"].all() and len(result.calibration) == 3


def test_a_doubted_reading_is_marked_and_a_repeated_one_is_named(model):
    readings = [(10, 120, 80), (10, 120, 80), (40, 210, 80), (70, 121, 81)]
    result = model.predict(MONDAY, calibration=readings)
    assert result.readings["doubted"].tolist() == [False, True, False]
    assert "repeated_readings" in codes(result.warnings)
    followed = model.predict(MONDAY, calibration=readings[1:], cuff_method="offset")
    assert not followed.readings["doubted"].any()
    assert "repeated_readings" not in codes(followed.warnings)


def test_readings_may_be_a_file_or_a_table(model, tmp_path):
    table = pd.DataFrame({"time_s": [10, 40, 60], "sbp": [150, 0, 140], "dbp": [90, 0, 85]})
    table.to_csv(tmp_path / "cuff.csv", index=False)
    listed = model.predict(MONDAY, calibration=[(10, 150, 90), (60, 140, 85)])
    for given in (table, tmp_path / "cuff.csv"):
        result = model.predict(MONDAY, calibration=given)
        pd.testing.assert_frame_equal(result.windows, listed.windows)
        assert result.readings["reason"].tolist() == ["", "failed", ""]


def test_a_saved_calibration_is_the_calibration_and_ignores_the_sensor_s_gain(
    model, first, tmp_path
):
    first.calibration.save(path := tmp_path / "calibration.json")
    direct = model.predict(TUESDAY, calibration=first.calibration)
    loaded = model.predict(replace(TUESDAY, ppg=TUESDAY.ppg * 20), calibration=path)
    np.testing.assert_allclose(loaded.windows["sbp"], direct.windows["sbp"], atol=0.01)
    assert direct.windows["sbp"].mean() > 153 and loaded.calibration.person["age"] == 54
    assert (direct.windows["sbp_high"] - direct.windows["sbp"]).mean() > (
        first.windows["sbp_high"] - first.windows["sbp"]
    ).mean()


def test_a_calibration_does_not_reach_back_to_an_earlier_recording(model, first):
    result = model.predict(
        replace(MONDAY, start_time=datetime(2025, 3, 2)), calibration=first.calibration
    )
    assert not result.windows["calibrated"].any() and "later_readings" in codes(result.warnings)


def test_a_stream_takes_an_earlier_calibration_and_a_late_reading(model, first):
    stream = model.stream(125, calibration=first.calibration)
    early = stream.push(MONDAY.ppg[:7500])
    stream.calibrate(10, 120, 75)
    late = pd.concat([stream.push(MONDAY.ppg[7500:]), stream.close()])
    whole = model.predict(MONDAY.ppg, 125, calibration=(first.calibration, [(10, 120, 75)]))
    assert early["sbp"].min() > 150
    np.testing.assert_allclose(late["sbp"], whole.windows["sbp"][len(early) :], atol=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"checkpoint": "other"}, "another checkpoint"),
        ({"format_version": 9}, "Upgrade"),
        ({"readings": [{"time_s": 0}]}, "damaged"),
        ({"format": "metrics"}, "no calibration"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(model, first, tmp_path, change, cause):
    first.calibration.save(path := tmp_path / "calibration.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ppg2abp.UserError, match=f"calibration.json.*{cause}"):
        model.predict(TUESDAY, calibration=path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"person": {"age": 540}}, "120 or less"),
        ({"person": {"sex": 1}}, "F or M"),
        ({"person": {"hight_cm": 170}}, "height_cm"),
        ({"population": "asleep"}, "awake"),
    ],
)
def test_a_bad_person_is_named(model, options, cause):
    with pytest.raises(ppg2abp.UserError, match=cause):
        model.predict(MONDAY, **options)


@pytest.mark.parametrize("change", [{"sbp": 1e4}, {"dbp": -5}, {"sbp": None}, {"time_s": "soon"}])
def test_an_impossible_saved_reading_is_refused_as_damaged(model, first, tmp_path, change):
    first.calibration.save(path := tmp_path / "calibration.json")
    saved = json.loads(path.read_text())
    saved["readings"][0].update(change)
    path.write_text(json.dumps(saved))
    with pytest.raises(ppg2abp.UserError, match=r"calibration\.json.*damaged"):
        model.predict(TUESDAY, calibration=path)


def test_a_reading_that_no_method_applies_is_not_called_used(model):
    result = model.predict(MONDAY, calibration=[(10, 165, 100)], cuff_method="none")
    assert not result.readings["used"].any() and not result.windows["calibrated"].any()
