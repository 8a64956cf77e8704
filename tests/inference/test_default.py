"""The shipped default on awake people."""

import numpy as np
import pytest

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.experiments.config import Request, compose

FS_HZ, HOUR_S = 32, 3600
TARGETS = ("sbp", "dbp")


@pytest.fixture(scope="module")
def model():
    return ppg2abp.load()


@pytest.fixture(scope="module")
def day():
    """Eight hours with the same resting minute every ten."""
    ppg = np.full((48, 600 * FS_HZ), np.nan, np.float32)
    ppg[:, : 60 * FS_HZ] = simulate(1, duration_s=60, fs_hz=FS_HZ).ppg
    return ppg.ravel()


@pytest.mark.parametrize("reading", [(165, 100), (105, 68)])
def test_a_reading_is_kept_for_eight_hours(model, day, reading):
    result = model.predict(day, FS_HZ, calibration=[(20, *reading)])
    last = result.windows[list(TARGETS)].dropna().tail(5).mean()
    assert result.population == "awake" and (abs(last.to_numpy() - reading) <= [10, 7]).all()


def test_readings_every_half_hour_are_met_on_average(model, day):
    readings = [(time_s, 165, 100) for time_s in range(20, 8 * HOUR_S, 1800)]
    windows = model.predict(day, FS_HZ, calibration=readings).windows.query("calibrated")
    assert windows[list(TARGETS)].mean().tolist() == pytest.approx([165, 100], abs=3)


def test_with_no_reading_the_level_follows_age_and_says_when_it_has_none(model):
    recording = simulate(1, duration_s=30)
    young, old, unknown = (
        model.predict(recording.ppg, recording.fs, person=person)
        for person in ({"age": 25}, {"age": 75}, None)
    )
    assert old.windows["sbp"].mean() - young.windows["sbp"].mean() > 15
    assert 68 < unknown.windows["dbp"].mean() < 82
    said = [{note.code for note in each.warnings} for each in (unknown, young)]
    assert said[0] - said[1] == {"no_demographics"}


@pytest.mark.parametrize(
    ("name", "calibration", "key", "most"),
    [
        ("finger-finapres", "first", "skill", (0.94, 0.94)),
        ("finger-rest", "first", "skill", (1.02, 0.97)),
        ("wrist-month", "first_of_subject", "skill", (1.05, 1.05)),
        ("finger-cuff", "none", "mae", (13.5, 10.5)),
    ],
)
def test_real_people(model, real_data, name, calibration, key, most):
    own_gate = {"quality": model._checkpoint.quality}  # so that it is prepared only once
    data = ppg2abp.dataset("manifest", real_data / name, settings={"workers": 1, **own_gate})
    metrics = ppg2abp.evaluate(
        model, data, calibration=calibration, settings={"beside": []}
    ).metrics
    assert not metrics["audit"]["leak"]
    least_covered = 0.77 if name == "finger-rest" else 0.85  # docs/results.md gives this shortfall
    most_covered = 0.97 if name == "wrist-month" else 0.95  # and this excess: 74 of 77 readings
    for target, limit in zip(TARGETS, most, strict=True):
        found = metrics["models"]["cascade"][target]
        assert found[key] <= limit and least_covered <= found["interval_coverage"] <= most_covered


def test_it_has_both_heads_and_the_gate_that_prepare_uses(model):
    assert model._checkpoint.quality == compose(Request("prepare"))["quality"]
    recording = simulate(1, duration_s=30)
    windows = model.predict(recording).windows
    assert windows["sine_alpha"].between(0.05, 0.5).all()
    assert windows["sech_delay_2_s"].between(0.04, 0.4).all()
    assert windows["sech_beat_s"].to_numpy() == pytest.approx(60 / windows["hr_bpm"], rel=0.1)
    noise = np.random.default_rng(0).normal(size=2000)
    rejected = model.predict(noise, 64).windows
    assert not rejected["accepted"].any() and set(windows) == set(rejected)


def test_a_sound_wristband_is_not_far_from_the_training_data(model, real_data):
    result = model.predict(ppg2abp.read(real_data / "e4" / "physionet-stress-f05"))
    assert result.windows["accepted"].any()
    assert "novel" not in {note.code for note in result.warnings}


def test_an_index_that_loses_in_surgery_is_marked_for_patients_too(model):
    result = model.predict(simulate(1, duration_s=30), population="bedside")
    unproven = result.indices["unproven"][0].split()
    assert "ppv_percent" in unproven and "form_factor" not in unproven
