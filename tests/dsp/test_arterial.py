"""The indices of pressure waves whose right values are known."""

import numpy as np
import pandas as pd
import pytest

from ppg2abp.dsp.arterial import INDICES, wave_indices
from ppg2abp.dsp.breathing import breathing_spans, line_rates, ppg_rates
from ppg2abp.dsp.fiducials import Landmarks, find_feet
from ppg2abp.dsp.upstrokes import find_upstrokes
from ppg2abp.dsp.windows import Rows, Windows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FS_HZ = 125
TIME_S = np.arange(1024) / FS_HZ
STEADY_S = np.arange(-0.5, 9, 0.8)
# The turning points of a beat from 80 to 120 mmHg, as (seconds, height), with a notch at 0.32 s.
PLAIN = [(0, 0), (0.12, 1), (0.32, 0.3), (0.4, 0.4), (0.7, 0)]


def beat(age_s, points=PLAIN):
    """Half a cosine joins each two points, so its largest slope and its mean are known."""
    times_s, heights = np.transpose(points)
    place = np.interp(age_s, times_s, np.arange(len(points)))
    eased = np.floor(place) + (1 - np.cos(np.pi * (place % 1))) / 2
    return np.interp(eased, np.arange(len(points)), heights)


def wave(feet_s=STEADY_S, heights=40, points=PLAIN):
    return 80 + (heights * beat(TIME_S[:, None] - feet_s, points)).sum(axis=1)


def measured(abp, **more):
    return {name: each[0] for name, each in wave_indices(abp[None], FS_HZ, **more).items()}


def test_a_steady_wave_has_the_indices_that_it_was_built_with():
    found = measured(wave())
    assert found["pulse_pressure_mmhg"] == pytest.approx(40, abs=0.2)
    area_s = 0.12 * 0.5 + 0.2 * 0.65 + 0.08 * 0.35 + 0.3 * 0.2
    assert found["form_factor"] == pytest.approx(area_s / 0.8, abs=0.003)
    assert found["dpdt_max_mmhg_s"] == pytest.approx(40 * np.pi / 2 / 0.12, rel=0.02)
    assert found["notch_time_s"] == pytest.approx(0.32, abs=0.012)
    assert found["ppv_percent"] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(("early", "late", "percent"), [(0.8, 1, 20), (1, 0.75, -25)])
def test_augmentation_is_the_late_systolic_wave_over_the_early_one(early, late, percent):
    shoulder = min(early, late)
    points = [(0, 0), (0.1, early), (0.16, shoulder), (0.23, late), (0.35, 0.3), (0.43, 0.4)]
    found = measured(wave(points=[*points, (0.7, 0)]))
    assert found["augmentation_index_percent"] == pytest.approx(percent, abs=7)


def test_pulse_pressure_variation_needs_a_regular_rhythm():
    heights = np.resize([44, 40, 36, 40], len(STEADY_S))
    assert measured(wave(heights=heights))["ppv_percent"] == pytest.approx(20, abs=0.3)
    assert np.isnan(measured(wave(heights=heights), irregular=True)["ppv_percent"])
    late = STEADY_S + 0.25 * (STEADY_S > 4)
    found = measured(wave(late, heights))
    assert np.isnan(found["ppv_percent"]) and found["pulse_pressure_mmhg"] > 38


def test_a_row_without_beats_has_no_index_and_unknown_ends_change_none():
    cut = wave()
    cut[:40] = np.nan
    rows = np.array([np.full(1024, 90.0), wave(), np.full(1024, np.nan), cut])
    table = pd.DataFrame(wave_indices(rows, FS_HZ))
    assert tuple(table) == INDICES and table.iloc[[0, 2]].isna().all(axis=None)
    np.testing.assert_allclose(table.iloc[1], table.iloc[3], rtol=0.01, atol=0.01)
    assert pd.DataFrame(wave_indices(rows[:1], FS_HZ)).isna().all(axis=None)


@pytest.mark.parametrize(("notch_s", "is_found"), [(0.42, True), (0.56, False)])
def test_a_notch_later_than_any_systole_is_left_empty(notch_s, is_found):
    points = [(0, 0), (0.26, 1), (notch_s, 0.5), (notch_s + 0.1, 0.6), (1.2, 0)]
    abp = wave(np.arange(-0.5, 9, 1.3), points=points)
    upstroke = find_upstrokes(abp[None], FS_HZ).steepest
    feet = find_feet(abp, FS_HZ, upstroke)
    found = Landmarks(abp, FS_HZ, feet[:-1], upstroke[:-1], feet[1:])
    for landmark in (found.notch, found.diastolic, found.indices()["reflection_index"]):
        assert (np.isfinite(landmark) == is_found).all()


def breathing_windows(heights, feet_s, count=8):
    time_s = np.arange(count * 1024) / FS_HZ
    own = np.searchsorted(feet_s, time_s) - 1
    abp = np.interp(time_s, feet_s, 2 * heights) + heights[own] * beat(time_s - feet_s[own])
    abp = abp.reshape(count, 1024)
    table = pd.DataFrame({"start_s": np.arange(count) * 8.192, "accepted": True})
    table["amplitude"] = np.ptp(abp, axis=1)
    ppg = (abp - abp.min(axis=1, keepdims=True)) / table["amplitude"].to_numpy()[:, None]
    return Windows(table, Rows([ppg]), FS_HZ, Rows([abp]))


@pytest.mark.parametrize("per_min", [10, 17, 28])
def test_the_respiratory_rate_is_that_of_the_beats_sway(per_min):
    feet_s = np.arange(-0.5, 67, 0.8)
    breath = np.sin(2 * np.pi * per_min / 60 * feet_s)
    windows = breathing_windows(40 + breath, feet_s + 0.02 * breath)
    spans = breathing_spans(windows.table, windows.window_s)
    for rates in (ppg_rates, line_rates):
        np.testing.assert_allclose(rates(windows, spans), [per_min] * 2, atol=0.5)


def test_beats_that_vary_at_random_seldom_give_a_respiratory_rate():
    rng, feet_s = np.random.default_rng(0), np.arange(-0.5, 1640, 0.8)
    feet_s += np.cumsum(rng.normal(0, 0.015, len(feet_s)))
    windows = breathing_windows(rng.normal(40, 2, len(feet_s)), feet_s, 200)
    rates = ppg_rates(windows, breathing_spans(windows.table, windows.window_s))
    assert len(rates) == 50 and np.isfinite(rates).mean() <= 0.1


def test_a_span_crosses_no_rejected_or_partial_window_and_no_record():
    table = pd.DataFrame({"start_s": np.arange(22) * 8.0, "record": ["a"] * 16 + ["b"] * 6})
    table["accepted"], table["partial"] = table.index != 2, table.index == 8
    assert breathing_spans(table, 8.0)[:, 0].tolist() == [3, 9, 16]
