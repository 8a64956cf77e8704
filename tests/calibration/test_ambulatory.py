"""People who are up and about, from their file to the shipped checkpoints' estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.calibration.population import completed
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import codes
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.estimates import estimate
from ppg2abp.inference.recordings import GatedRecording

FS_HZ, HOUR_S = 32, 3600
MINUTE = simulate(1, duration_s=60, fs_hz=FS_HZ, motion=0).ppg
AT_REST = ppg2abp.Recording(MINUTE, FS_HZ)
UP_AND_ABOUT = replace(AT_REST, population="ambulatory")


@pytest.fixture(scope="module")
def model():
    return ppg2abp.load()


@pytest.fixture(scope="module", params=["default", "default_v2"])
def steady_hours(request):
    """A checkpoint, and six hours of windows with its estimates, which repeat one minute's."""
    checkpoint = load_checkpoint(request.param)
    minute = GatedRecording.of(AT_REST, checkpoint).accepted
    start_s = np.arange(0.0, 6 * HOUR_S, 60)
    rows = np.arange(len(start_s)) % len(minute)
    windows = minute.take(rows)
    windows.table = windows.table.assign(start_s=start_s, end_s=start_s + 8)
    return checkpoint, windows, checkpoint.estimator.levels(minute).take(rows)


@pytest.mark.parametrize(
    "person",
    [{}, {"age": 18, "male": 0, "height_cm": 170, "weight_kg": 45}, {"age": 85, "male": 1}],
)
def test_a_steady_165_over_100_is_met_by_readings_every_half_hour(steady_hours, person):
    checkpoint, windows, uncalibrated = steady_hours
    readings = pd.DataFrame({"time_s": np.arange(0.0, 6 * HOUR_S, 1800), "sbp": 165, "dbp": 100})
    found = estimate(
        checkpoint.estimator,
        checkpoint.method("auto", "ambulatory"),
        replace(windows, table=windows.table.assign(**person)),
        readings.assign(record="", timed=True),
        uncalibrated=uncalibrated,
    )
    assert (np.abs(found.estimate.pressures.mean(axis=0) - [165, 100]) <= [4, 3]).all()


@pytest.mark.parametrize(
    ("hours", "start", "population"),
    [(6, "2025-03-03 09:00", "ambulatory"), (5.9, "2025-03-03 09:00", "awake"), (6, None, "awake")],
)
def test_six_hours_of_a_wearable_are_ambulatory(tmp_path, hours, start, population):
    np.save(tmp_path / "ppg.npy", np.resize(MINUTE, round(hours * HOUR_S * FS_HZ) - 1))
    recording = ppg2abp.read(tmp_path / "ppg.npy", FS_HZ, polarity="up", start=start)
    assert recording.population == population
    assert ("no_wearable" in codes(recording.notes)) == (start is None)


def test_it_says_what_one_reading_is_worth_until_there_are_enough(model):
    one, many = (
        model.predict(UP_AND_ABOUT, calibration=[(5 * n, 150, 90) for n in range(count)])
        for count in (1, 8)
    )
    said = dict(zip(codes(one.warnings), one.warnings, strict=True))
    assert "population=awake" in said["ambulatory"]
    assert all(words in said["few_readings"] for words in ("weak", "±14/10", "±10/8", "±7/6"))
    assert {"ambulatory", "few_readings"} & set(codes(many.warnings)) == {"ambulatory"}


def test_a_saved_calibration_goes_from_rest_to_a_day_and_stays_there(model, tmp_path):
    rest = model.predict(AT_REST, calibration=[(5, 150, 90)])
    day = model.predict(UP_AND_ABOUT, calibration=rest.calibration)
    day.calibration.save(saved := tmp_path / "calibration.json")
    later = model.predict(AT_REST, calibration=saved)
    assert [each.population for each in (rest, day, later)] == ["awake", *["ambulatory"] * 2]
    stream = model.stream(FS_HZ, calibration=saved)
    streamed = pd.concat([stream.push(MINUTE), stream.close()])
    np.testing.assert_allclose(streamed["sbp_high"], later.windows["sbp_high"], atol=0.05)


@pytest.mark.parametrize("name", ["default_v1", "default_v2", "ridge_calibrated_v2"])
def test_an_earlier_checkpoint_has_it_with_wider_intervals(name):
    model, readings = ppg2abp.load(name), [(5, 150, 90)]
    for method in ("tracker", "offset"):
        at_rest, up_and_about = (
            model.predict(each, calibration=readings, cuff_method=method).windows.eval(
                "dbp_high - dbp_low"
            )
            for each in (AT_REST, UP_AND_ABOUT)
        )
        assert (up_and_about > at_rest).all()


def test_a_model_that_met_only_ambulatory_people_knows_their_level_at_rest():
    stored = load_checkpoint("default_v2").every_population
    awake = completed({"ambulatory": stored["ambulatory"]})["awake"]
    assert awake.tracker == stored["awake"].tracker and awake.sets_level
