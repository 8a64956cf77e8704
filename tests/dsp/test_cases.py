"""Kinds of recording that once gave a wrong result, from the file to the prediction."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppg2abp import read
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def shipped():
    """The model of 1.1.0, whose gate has the first version of its networks."""
    return Predictor(load_checkpoint("default_v2"))


@pytest.fixture(scope="module")
def regated(config):
    """The shipped model with today's default gate, as `quality=default` gives it."""
    return Predictor(replace(load_checkpoint(None), quality=config("quality")))


@pytest.fixture
def saved(tmp_path):
    def save(columns, **options):
        pd.DataFrame(columns).round(3).to_csv(tmp_path / "recording.csv", index=False)
        return read(tmp_path / "recording.csv", **options)

    return save


def beats_at(time_s, onsets_s, *bells):
    """Each beat is a sum of bells of (height, centre, width)."""
    age_s = time_s - np.asarray(onsets_s)[:, None]
    return sum(a * np.exp(-0.5 * ((age_s - at_s) / wide_s) ** 2) for a, at_s, wide_s in bells).sum(
        0
    )


def test_a_late_dicrotic_wave_is_no_beat(regated, saved):
    time_s = np.arange(6000) / 100
    onsets_s = np.cumsum(np.random.default_rng(0).normal(1.25, 0.02, 52)) - 2
    ppg = beats_at(
        time_s, onsets_s, (1, 0.2, 0.09), (0.3, 0.35, 0.1), (0.42, 0.7, 0.13), (0.13, 0.95, 0.15)
    )
    result = regated.predict(saved({"time": time_s, "ppg": 3000 * ppg}))
    assert result.windows.accepted.all() and not result.windows.irregular.any()
    np.testing.assert_allclose(result.windows.hr_bpm, 48, atol=1.5)
    assert result.hrv.sdnn_ms[0] == pytest.approx(1000 * np.diff(onsets_s).std(), rel=0.15)


def test_a_rings_few_noisy_readings_are_no_pulse_and_no_ecg(regated, saved):
    time_s, readings = np.arange(3000) / 50, np.random.default_rng(0).normal(10700, 3, 241).round()
    ppg = np.interp(time_s, np.arange(241) / 4, readings)
    reasons = regated.predict(saved({"time": time_s, "ppg": ppg})).windows.reason
    assert not reasons.isin(["", "ecg"]).any() and reasons.mode()[0] == "no_pulse"


def test_a_still_finger_with_a_noisy_accelerometer_is_accepted(shipped, saved, pulse):
    noise_mg = np.random.default_rng(0).normal(0, 65, (3, 1280))
    columns = {
        "timestamp": 1.7e12 + np.arange(1280) * 1000 / 64,
        "LED1": 79000 - 400 * pulse(20, bpm=72),
    }
    columns |= dict(
        zip(["ACCX", "ACCY", "ACCZ"], (noise_mg + [[100], [0], [-990]]).round(), strict=True)
    )
    windows = shipped.predict(saved(columns, column="LED1")).windows
    assert windows.accepted.all() and windows.motion_g.between(0.04, 0.07).all()
    np.testing.assert_allclose(windows.hr_bpm, 72, atol=1)


@pytest.mark.parametrize(("size_g", "reason"), [(0.8, "motion"), (0.08, "swing")])
def test_a_runners_steps_are_not_the_pulse(shipped, saved, size_g, reason):
    time_s = np.arange(1000) / 25
    steps = np.sin(2 * np.pi * 165 / 60 * time_s)
    light = 2e6 + 9000 * np.roll(steps, 3) + 1500 * np.sin(2 * np.pi * 2.2 * time_s)
    recording = saved({"time": time_s, "ppg": light})
    acc_g = [0, 1, 0] + size_g * steps[:, None] * [0.6, 0.8, 0.2]
    windows = shipped.predict(replace(recording, acc_g=acc_g, acc_fs_hz=25)).windows
    assert set(windows.reason) == {reason} and windows.hr_bpm.isna().all()


def test_paced_breathing_keeps_its_beats_its_sdnn_and_its_lf(shipped, saved):
    onsets_s = [-1.0]
    while onsets_s[-1] < 300:
        onsets_s.append(onsets_s[-1] + 1.25 + 0.25 * np.sin(2 * np.pi * 0.1 * onsets_s[-1]))
    ppg = beats_at(np.arange(9600) / 32, onsets_s, (1, 0.2, 0.07), (0.5, 0.45, 0.12))
    result = shipped.predict(saved({"ppg": ppg}, fs=32))
    (row,) = result.hrv.itertuples()
    assert len(result.beats) > 235 and result.beats.normal.all()
    assert row.sdnn_ms == pytest.approx(1000 * np.diff(onsets_s).std(), rel=0.03)
    assert row.lf_ms2 == pytest.approx(250**2 / 2, rel=0.05)
