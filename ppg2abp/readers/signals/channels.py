"""Choosing the colour channel that holds the pulse."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import signal

from ppg2abp.recording import Channel

COLOUR_NAMES = {"R": "red", "G": "green", "B": "blue", "IR": "ir"}
_EXCERPT_S, _EXCERPTS = 8.0, 60
_SHORTEST_BEAT_S, _LONGEST_BEAT_S = 0.28, 1.7


def excerpts(values: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return detrended rows of a few seconds, spread over a signal, that are whole and not flat.

    If gaps spoil every row, shorter ones are tried. There may be none.
    """
    longest = min(values.size, round(_EXCERPT_S * fs_hz))
    for length in (longest, longest // 3):
        if length < 1.5 * fs_hz:  # too short for one beat
            break
        half_overlapping = 2 * values.size // length - 1
        starts = np.linspace(0, values.size - length, min(_EXCERPTS, half_overlapping)).astype(int)
        rows = values[starts[:, None] + np.arange(length)].astype(np.float64)
        rows = rows[np.isfinite(rows).all(axis=1)]
        rows = rows[np.ptp(rows, axis=1) > 0]
        if len(rows):
            return signal.detrend(rows)
    return np.empty((0, longest))


def _autocorrelation(rows: np.ndarray, fs_hz: float, high_pass_hz: float) -> np.ndarray:
    """Return each high-passed row's autocorrelation by lag in samples, which is 1 at lag 0."""
    high_pass = signal.butter(2, high_pass_hz, "highpass", fs=fs_hz, output="sos")
    rows = signal.sosfiltfilt(high_pass, rows, padlen=rows.shape[1] - 1)
    by_lag = signal.fftconvolve(rows, rows[:, ::-1], axes=1)[:, rows.shape[1] - 1 :]
    return by_lag / (by_lag[:, :1] + 1e-300)


def periodicity(rows: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return how regular the pulse is in each row, an excerpt of a PPG, from 0 to about 1.

    This is the row's highest autocorrelation peak at a lag that could be one heartbeat.
    """
    lags = slice(round(_SHORTEST_BEAT_S * fs_hz) - 1, round(_LONGEST_BEAT_S * fs_hz))
    by_lag = _autocorrelation(rows, fs_hz, high_pass_hz=0.6)[:, lags]
    before, middle, after = by_lag[:, :-2], by_lag[:, 1:-1], by_lag[:, 2:]
    is_peak = (middle >= before) & (middle >= after)
    return np.where(is_peak, middle, 0).max(axis=1, initial=0)


def pulse_rate_bpm(values: np.ndarray, fs_hz: float) -> float | None:
    """Return the rate of a plainly regular pulse, from 20 bpm to far beyond a heart's, or None."""
    rows = excerpts(values, fs_hz)
    if not len(rows):
        return None
    periods = []
    for by_lag in _autocorrelation(rows, fs_hz, high_pass_hz=0.3)[:, : round(3 * fs_hz)]:
        peaks, _ = signal.find_peaks(by_lag, height=0.5, prominence=0.5)
        if peaks.size:
            # Multiples of the period peak about as high, so the first high peak is the period.
            periods.append(peaks[by_lag[peaks] > 0.8 * by_lag[peaks].max()][0])
    return float(60 * fs_hz / np.median(periods)) if len(periods) > len(rows) / 2 else None


def _channel_score(values: np.ndarray, fs_hz: float) -> float:
    """Rate a colour by how regular its pulse is, less a penalty if clipped or at its limit."""
    rows = excerpts(values, fs_hz)
    if not len(rows):
        return -np.inf
    score = float(np.mean(periodicity(rows, fs_hz)))
    known = values[np.isfinite(values)]
    margin = 0.01 * np.median(np.ptp(rows, axis=1))
    share_clipped = np.mean((known <= known.min() + margin) | (known >= known.max() - margin))
    if share_clipped > 0.2:
        score -= 1
    # The mean of a frame still ripples when nearly all its pixels are black or white.
    is_8_bit = known.min() >= 0 and 1 < known.max() <= 255
    if is_8_bit and not 2 < np.median(known) < 254:
        score -= 0.5
    return score


def pick_channel(channels: Mapping[str, np.ndarray], fs_hz: float) -> str:
    """Return the name of the evenly sampled channel with the most regular pulse.

    Dead and saturated channels come last; if all are so, the quality gate will say it.
    """
    if len(channels) == 1:
        return next(iter(channels))
    return max(channels, key=lambda name: _channel_score(channels[name], fs_hz))


def other_colours(
    colours: Mapping[str, np.ndarray], chosen: str, fs_hz: float, wanted: Collection[str]
) -> dict[str, Channel]:
    """Return a sensor's `colours` (R, G, B, IR) as a recording's extra channels, such as `red`.

    The colour that was `chosen` as the PPG is left out, unless the user `wanted` it by name.
    """
    return {
        COLOUR_NAMES[colour]: Channel(values, fs_hz)
        for colour, values in colours.items()
        if colour != chosen or COLOUR_NAMES[colour] in wanted
    }
