"""The respiratory rate, from the way that the breath sways a run of beats."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import fft, ndimage, signal

from ppg2abp.dsp.arterial import PressureBeats, has_uneven_beats, without_gaps
from ppg2abp.dsp.rows import latest_true, ratio
from ppg2abp.dsp.upstrokes import find_upstrokes
from ppg2abp.dsp.windows import Windows

RESPIRATORY_RATE = "respiratory_rate_per_min"
SPAN_S = 32.0  # each rate is of whole windows that together last about this long
RANGE_PER_MIN = (8.0, 40.0)  # below this lie the pressure's own slow waves
GRID_HZ = 2.0
STEP_PER_MIN = 0.25
PEAK_WIDTH_PER_MIN = 5.0
MIN_PEAK_SHARE = 0.45  # of the power in the range, without which no rate stands out
MIN_LINE_PEAK_SHARE = 0.6  # a reference must be surer
MIN_BEATS_PER_MIN = 30
USUAL_SHARE = 0.25
PPG_HZ = 30.0  # the filtered PPG is thinned to no less than this, to save time


def breathing_spans(table: pd.DataFrame, window_s: float) -> np.ndarray:
    """Group the windows of a table into spans of about SPAN_S, as rows of their positions.

    A span's windows are accepted, follow one another, and have a regular rhythm and no copies.
    """
    size = max(1, round(SPAN_S / window_s))
    rows = np.flatnonzero(table["accepted"].to_numpy() & ~has_uneven_beats(table))
    follows = np.isclose(np.diff(table["start_s"].to_numpy()[rows], prepend=-np.inf), window_s)
    if "record" in table:
        follows &= np.diff(pd.factorize(table["record"])[0][rows], prepend=-1) == 0
    place_in_run = np.arange(len(rows)) - latest_true(~follows)
    last = np.flatnonzero(place_in_run % size == size - 1)
    return rows[last[:, None] - np.arange(size)[::-1]]


def _dominant_rate(
    span: np.ndarray,
    time_s: np.ndarray,
    series: Sequence[np.ndarray],
    shape: tuple[int, float],
    min_share: float,
) -> np.ndarray:
    """Return the rate a minute at which some `series` swing together in each span, or NaN.

    Each has a value for every beat, which is at `time_s` in its `span`. `shape` is the number of
    spans and their length in seconds. The series count alike, whatever their units.
    """
    count, span_s = shape
    if not len(span):
        return np.full(count, np.nan)
    grid_s = np.arange(count)[:, None] * span_s + np.arange(0, span_s, 1 / GRID_HZ)
    # Each span's ends hold its own first and last beats, as its neighbours may be far away.
    time_s, bounds = span * span_s + time_s, np.searchsorted(span, np.arange(count + 1))
    first_s, last_s = time_s.take([bounds[:-1], bounds[1:] - 1], mode="clip")
    grid_s = grid_s.clip(first_s[:, None], last_s[:, None])
    even = np.array([np.interp(grid_s, time_s, values) for values in series])
    tapered = signal.detrend(even) * signal.windows.tukey(grid_s.shape[1])
    power = np.abs(fft.rfft(tapered, round(60 * GRID_HZ / STEP_PER_MIN))) ** 2

    # Beats sample the breath, so they cannot show one that is faster than half their own rate.
    rates = np.arange(power.shape[-1]) * STEP_PER_MIN
    beats_per_min = np.bincount(span, minlength=count) * 60 / span_s
    fastest = np.minimum(RANGE_PER_MIN[1], beats_per_min / 2)[:, None]
    power = np.where((rates >= RANGE_PER_MIN[0]) & (rates <= fastest), power, 0)
    # Straight lines between beats damp the fast rates, so that noise would pass for a slow breath.
    power /= np.sinc(np.minimum(rates / beats_per_min.clip(min=1)[:, None], 0.5)) ** 4
    shares = np.nan_to_num(ratio(power, power.sum(axis=-1, keepdims=True))).mean(axis=0)
    peak = shares.argmax(axis=1)
    width = np.ones(round(PEAK_WIDTH_PER_MIN / STEP_PER_MIN) + 1)
    share = ndimage.convolve1d(shares, width, mode="constant")[np.arange(count), peak]
    # A peak at the range's end is the flank of a slower wave.
    is_clear = (share >= min_share) & (rates[peak] > RANGE_PER_MIN[0])
    return np.where(is_clear & (beats_per_min >= MIN_BEATS_PER_MIN), rates[peak], np.nan)


def _times_s(beats: PressureBeats, size: int, window_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each beat's span and its time in it, where every span has `size` windows."""
    span, place = np.divmod(beats.window, size)
    return span, place * window_s + beats.upstroke / beats.fs_hz


def ppg_rates(windows: Windows, spans: np.ndarray) -> np.ndarray:
    """Return each span's respiratory rate a minute from its beats' heights and intervals.

    It is NaN where they do not swing clearly at one rate.
    """
    (count, size), window_s = spans.shape, windows.window_s
    if not count:
        return np.zeros(0)
    step = max(1, int(windows.fs_hz / PPG_HZ))
    amplitude = windows.table["amplitude"].to_numpy(np.float32)[spans.ravel(), None]
    ppg, fs_hz = windows.ppg[spans.ravel()][:, ::step] * amplitude, windows.fs_hz / step
    upstrokes = find_upstrokes(ppg, fs_hz)
    beats = PressureBeats.of(upstrokes, ppg, fs_hz)
    top, foot = beats.pressures(ppg)

    # No interval is known across two windows, and one that is far from the usual is a mistake.
    upstroke_s = upstrokes.window * window_s + upstrokes.steepest / fs_hz
    usual_s = upstrokes.usual_interval(len(ppg))[upstrokes.window[1:]] / fs_hz
    usable = np.abs(np.diff(upstroke_s) / usual_s - 1) < USUAL_SHARE
    if not usable.any():
        return np.full(count, np.nan)
    beat_s = beats.window * window_s + beats.upstroke / fs_hz
    interval_s = np.interp(beat_s, upstroke_s[1:][usable], np.diff(upstroke_s)[usable])
    series = [top - foot, interval_s]
    span, time_s = _times_s(beats, size, window_s)
    return _dominant_rate(span, time_s, series, (count, size * window_s), MIN_PEAK_SHARE)


def line_rates(windows: Windows, spans: np.ndarray) -> np.ndarray:
    """Return the rate a minute at which the arterial line's SBP and DBP swing in each span.

    It stands in for the true respiratory rate, and is NaN unless the swing is very clear.
    """
    (count, size), window_s = spans.shape, windows.window_s
    if not count:
        return np.zeros(0)
    assert windows.abp is not None
    abp = without_gaps(line := windows.abp[spans.ravel()])
    beats = PressureBeats.of(find_upstrokes(abp, windows.fs_hz), line, windows.fs_hz)
    span, time_s = _times_s(beats, size, window_s)
    shape = (count, size * window_s)
    return _dominant_rate(span, time_s, beats.pressures(abp), shape, MIN_LINE_PEAK_SHARE)
