"""`result.beats` and `result.hrv`, on pulses whose beats are known."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ppg2abp import Recording, read
from ppg2abp.inference import beats as beats_module
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor
from ppg2abp.models import features
from ppg2abp.reports.summary import summarise_prediction

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FS_HZ = 64
WAVES = ((1, 0.17, 0.06), (0.45, 0.46, 0.075))  # height, centre and width


@pytest.fixture(scope="module")
def model(default_recipe):
    return Predictor(replace(load_checkpoint(None), quality=default_recipe.quality))


def onsets(duration_s, lf_ms=0, hf_ms=40):
    times_s = [-1.3]
    while times_s[-1] < duration_s:
        swing_ms = np.sin(2 * np.pi * np.array([0.1, 0.25]) * times_s[-1]) @ [lf_ms, hf_ms]
        times_s.append(times_s[-1] + 0.85 + swing_ms / 1000)
    return np.array(times_s)


def ppg(times_s, duration_s, waves=WAVES):
    age_s = np.arange(round(duration_s * FS_HZ)) / FS_HZ - times_s[:, None]
    return sum(a * np.exp(-0.5 * ((age_s - at) / wide) ** 2) for a, at, wide in waves).sum(axis=0)


def rmssd_ms(times_s):
    return 1000 * np.sqrt(np.mean(np.diff(times_s, 2) ** 2))


@pytest.mark.parametrize("gated", [True, False], ids=["default gate", "no gate"])
def test_no_beat_is_lost_at_an_edge_and_each_is_timed_between_samples(model, gated, monkeypatch):
    if not gated:
        model = Predictor(replace(model._checkpoint, quality={}))
    monkeypatch.setattr(beats_module, "CHUNK_SAMPLES", 2048)
    times_s = onsets(42)
    result = model.predict(ppg(times_s, 42), FS_HZ)
    beats, true_s = result.beats, times_s[2:]
    assert len(beats) == np.sum(true_s[1:] + 0.11 < result.windows.end_s.max())
    assert beats.after_break.tolist() == [True] + [False] * (len(beats) - 1)
    np.testing.assert_allclose(beats.interval_ms, 1000 * np.diff(true_s)[: len(beats)], atol=2)
    np.testing.assert_allclose(beats.end_s[:-1], beats.onset_s[1:], atol=1e-3)
    assert beats.normal.all() and (beats.quality > 0.9).all()
    np.testing.assert_allclose(beats.amplitude, 1, atol=0.1)
    by_window = beats.groupby("window")[["sbp", "dbp"]].mean()
    np.testing.assert_allclose(by_window, result.windows[["sbp", "dbp"]], atol=2)
    (row,) = result.hrv.itertuples()
    assert row.rmssd_ms == pytest.approx(rmssd_ms(true_s), abs=1) and row.coverage > 0.9


def test_landmarks_lie_where_the_pulse_has_them(model):
    times_s = onsets(25, hf_ms=0)
    beats = model.predict(ppg(times_s, 25), FS_HZ, person={"height_cm": 174}).beats[2:-2]
    own_s = times_s[np.searchsorted(times_s, beats.upstroke_s) - 1]
    due_s = {"a_wave": 0.066, "upstroke": 0.11, "peak": 0.17, "b_wave": 0.17, "e_wave": 0.285}
    for name, time_s in (due_s | {"notch": 0.325, "diastolic_peak": 0.46}).items():
        np.testing.assert_allclose(beats[f"{name}_s"] - own_s, time_s, atol=0.02, err_msg=name)
    np.testing.assert_allclose(beats.reflection_index, 0.45, atol=0.05)
    np.testing.assert_allclose(beats.stiffness_index_m_s, 1.74 / 0.29, rtol=0.05)
    assert beats.c_wave_s.isna().all() and beats.ageing_index.isna().all()


def test_a_tidal_wave_gives_c_and_d_and_a_plain_pulse_no_notch(model):
    times_s = onsets(17, hf_ms=0)
    tidal = (1, 0.15, 0.05), (0.7, 0.28, 0.05), (0.4, 0.48, 0.07)
    beats = model.predict(ppg(times_s, 17, tidal), FS_HZ).beats
    assert (np.diff(beats[[f"{name}_wave_s" for name in "abcde"]]) > 0).all()
    assert (beats.b_a < 0).all() and beats.ageing_index.notna().all()
    plain = model.predict(np.sin(2 * np.pi * 1.2 * np.arange(1100) / FS_HZ), FS_HZ).beats
    assert len(plain) > 15 and plain[["notch_s", "diastolic_peak_s"]].isna().all(axis=None)


def test_a_gap_a_bump_and_a_premature_beat_stay_out_of_hrv(model):
    times_s = onsets(90)
    true_ms = rmssd_ms(times_s)
    times_s[85] -= 0.28
    x = ppg(times_s, 90)
    x[19 * FS_HZ : 20 * FS_HZ] = np.nan
    x += 9 * np.exp(-(((np.arange(len(x)) / FS_HZ - 45) / 0.1) ** 2))
    result = model.predict(x, FS_HZ)
    beats = result.beats
    jumps = (beats.onset_s - beats.end_s.shift()).fillna(1).abs() > 0.01
    assert beats.after_break.equals(jumps) and jumps.sum() == 3
    odd = beats[~beats.normal & (beats.upstroke_s > 50)]
    np.testing.assert_allclose(odd.upstroke_s, times_s[84:86] + 0.11, atol=0.03)
    assert result.hrv.rmssd_ms[0] == pytest.approx(true_ms, abs=3)
    assert 0.75 < result.hrv.coverage[0] < 0.88


def test_hrv_finds_each_band_s_power_and_runs_no_fit(model, monkeypatch):
    monkeypatch.setattr(features, "_fit", None)
    hrv = model.predict(ppg(onsets(370, 50, 20), 370), FS_HZ).hrv
    assert hrv.start_s.tolist() == [0, 300] and hrv.end_s.tolist() == [300, 370]
    assert hrv.lf_ms2[0] == pytest.approx(50**2 / 2, rel=0.05) and np.isnan(hrv.lf_ms2[1])
    np.testing.assert_allclose(hrv.hf_ms2, 20**2 / 2, rtol=0.1)
    np.testing.assert_allclose(hrv.sdnn_ms, np.hypot(50, 20) / 2**0.5, rtol=0.05)


def test_no_pulse_gives_empty_tables_with_the_same_columns(model):
    noise = model.predict(np.random.default_rng(0).normal(size=2000), FS_HZ)
    clip = model.predict(ppg(onsets(3), 3), FS_HZ)
    assert noise.beats.empty and list(noise.beats) == list(clip.beats) and len(clip.beats) == 2
    assert noise.hrv.coverage.tolist() == [0] and noise.hrv.rmssd_ms.isna().all()
    assert summarise_prediction(noise)["wear_s"] == 0


def test_clock_time_wear_time_and_the_tail(model):
    x = ppg(onsets(200), 200)
    x[100 * FS_HZ :] = np.random.default_rng(0).normal(0, 0.02, 100 * FS_HZ)
    start = datetime(2025, 3, 30, 1, 59, 50, tzinfo=ZoneInfo("Europe/Berlin"))
    result = model.predict(Recording(x, FS_HZ, start_time=start))
    assert result.windows.clock_time[:3].tolist() == [
        "2025-03-30T01:59:50.000+01:00",
        "2025-03-30T01:59:58.192+01:00",
        "2025-03-30T03:00:06.384+02:00",
    ]
    summary = summarise_prediction(result)
    assert summary["wear_s"] == pytest.approx(100, abs=9)
    assert summary["left_out_s"] == pytest.approx(200 - 24 * 8.192)


def test_a_stream_mends_the_same_windows(model):
    x = ppg(onsets(70), 70) + 9 * np.exp(-(((np.arange(70 * FS_HZ) / FS_HZ - 32.5) / 0.1) ** 2))
    stream, whole = model.stream(FS_HZ), model.predict(x, FS_HZ).windows
    parts = [*map(stream.push, np.array_split(x, 9)), stream.close()]
    rows = pd.concat([part for part in parts if len(part)], ignore_index=True)
    assert whole.partial.any()
    pd.testing.assert_frame_equal(rows, whole, atol=0.02)


def test_a_real_night_and_real_phones(model, real_data):
    assert (
        0.97 < len(model.predict(read(real_data / "embraceplus/night-01.avro")).beats) / 1853 < 1.01
    )
    errors_ms = []
    for folder in sorted((real_data / "phone/welltory").glob("subject_*")):
        true_s = np.cumsum(np.array((folder / "RR.txt").read_text().split(), float)) / 1000
        errors_ms.append(model.predict(read(folder / "PPG.csv")).hrv.rmssd_ms[0] - rmssd_ms(true_s))
    assert np.median(np.nan_to_num(np.abs(errors_ms), nan=np.inf)) < 8
