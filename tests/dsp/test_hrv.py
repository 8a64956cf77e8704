"""Normal beats and the spectrum, on series of intervals that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from ppg2abp.dsp.hrv import GRID_HZ, _spectrum, hrv_table
from ppg2abp.dsp.series import beat_series


def beat_times(interval_s, duration_s=300):
    times_s = [0.0]
    while times_s[-1] < duration_s:
        times_s.append(times_s[-1] + interval_s(times_s[-1]))
    return np.array(times_s)


def series_of(times_s, missing=()):
    marks = pd.DataFrame({"upstroke_s": times_s[:-1], "length_s": np.diff(times_s)})
    marks = marks.assign(window=0, quality=1.0, clean=True).drop(list(missing))
    return beat_series(marks, pd.DataFrame({"accepted": [True], "partial": [False]}))


def two_waves(time_s):
    return 0.85 + np.sin(2 * np.pi * np.array([0.1, 0.25]) * time_s) @ [0.05, 0.02]


def deep_breaths(time_s):
    """The heart speeds up through each breath in, and slows at once when it ends."""
    return 1.35 - 0.6 * (time_s / 10 % 1)


def test_a_deep_swing_is_normal_but_a_missed_a_false_and_a_premature_beat_in_it_are_not():
    times_s = beat_times(deep_breaths)
    assert series_of(times_s).normal.all()
    missed_s, false_s, early_s = times_s[46], times_s[100] + 0.45, times_s[200] - 0.45
    spoilt_s = np.sort(np.r_[np.delete(times_s, [46, 200]), false_s, early_s])
    odd = series_of(spoilt_s).query("not normal")
    due_s = [times_s[45], times_s[100], false_s, times_s[199], early_s]
    assert missed_s not in spoilt_s and odd.upstroke_s.tolist() == due_s


def test_bigeminy_and_a_run_of_halved_beats_are_no_swing():
    assert not series_of(np.cumsum(np.resize([0.6, 1.0], 200))).normal[1:-1].any()
    intervals_s = np.r_[np.ones(30), np.full(4, 0.5), np.ones(8), np.full(4, 0.5), np.ones(30)]
    series = series_of(np.cumsum(intervals_s))
    assert series.normal.equals(series.interval_ms > 600)


@pytest.mark.parametrize(("every", "size"), [(40, 1), (40, 2), (60, 4), (90, 14)])
def test_lf_and_hf_survive_missing_beats(every, size):
    times_s = beat_times(two_waves)
    missing = [k for k in range(len(times_s) - 1) if k % every >= every - size]
    (row,) = hrv_table(series_of(times_s, missing), 300).itertuples()
    assert row.lf_ms2 == pytest.approx(50**2 / 2, rel=0.12)
    assert row.hf_ms2 == pytest.approx(20**2 / 2, rel=0.2)


@pytest.mark.parametrize(("every", "size"), [(5, 2), (30, 12)])
def test_too_few_beats_give_no_spectrum(every, size):
    times_s = beat_times(two_waves)
    missing = [k for k in range(len(times_s) - 1) if k % every >= every - size]
    (row,) = hrv_table(series_of(times_s, missing), 300).itertuples()
    assert row.sdnn_ms > 0 and np.isnan([row.lf_ms2, row.hf_ms2]).all()


def test_the_spectrum_is_scipy_s_periodogram():
    time_s = np.arange(401) / GRID_HZ  # beats on the grid, so that nothing is interpolated
    nn_ms = 800 + time_s + np.random.default_rng(0).normal(0, 30, len(time_s))
    hz, power = _spectrum(time_s, nn_ms)
    expected_hz, density = signal.periodogram(nn_ms[:-1], GRID_HZ, "hann", 800, detrend="linear")
    np.testing.assert_allclose(hz, expected_hz)
    np.testing.assert_allclose(power[1:-1], density[1:-1] * hz[1], rtol=1e-6)
