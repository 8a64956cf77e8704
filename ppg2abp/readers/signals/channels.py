"""Choosing the colour channel that holds the pulse."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import signal

from ppg2abp.recording import Channel

COLOUR_NAMES = {"R": "red", "G": "green", "B": "blue", "IR": "ir"}
_EXCERPT_S, _EXCERPTS = 8.0, 60


def excerpts(values: np.ndarray, fs_hz: float) -> np.ndarray:
    """Detrended rows of a few seconds, spread over a signal, without gaps or flat stretches."""
    longest = min(values.size, round(_EXCERPT_S * fs_hz))
    for length in (longest, longest // 3):
        count = min(_EXCERPTS, 2 * values.size // max(length, 1) - 1)
        starts = np.linspace(0, values.size - length, max(count, 1)).astype(int)
        rows = values[starts[:, None] + np.arange(length)].astype(np.float64)
        if length >= 1.5 * fs_hz:
            rows = rows[np.isfinite(rows).all(axis=1)]
            rows = rows[np.ptp(rows, axis=1) > 0]
            if len(rows):
                return signal.detrend(rows)
    return np.empty((0, longest))


def periodicity(rows: np.ndarray, fs_hz: float) -> np.ndarray:
    """Each row's highest autocorrelation peak at a heart's period, from 0 to about 1."""
    high_pass = signal.butter(2, 0.6, "highpass", fs=fs_hz, output="sos")
    rows = signal.sosfiltfilt(high_pass, rows, padlen=rows.shape[1] - 1)
    lagged = signal.fftconvolve(rows, rows[:, ::-1], axes=1)[:, rows.shape[1] - 1 :]
    lagged = lagged[:, round(0.28 * fs_hz) - 1 : round(1.7 * fs_hz)] / (lagged[:, :1] + 1e-300)
    middle = lagged[:, 1:-1]
    peaks = (middle >= lagged[:, :-2]) & (middle >= lagged[:, 2:])
    return np.where(peaks, middle, 0).max(axis=1, initial=0)


def pulse_rate_bpm(values: np.ndarray, fs_hz: float) -> float | None:
    """The rate of a plainly regular pulse, from 20 bpm to far beyond a heart's; else None."""
    rows = excerpts(values, fs_hz)
    if not len(rows):
        return None
    high_pass = signal.butter(2, 0.3, "highpass", fs=fs_hz, output="sos")
    rows = signal.sosfiltfilt(high_pass, rows, padlen=rows.shape[1] - 1)
    lagged = signal.fftconvolve(rows, rows[:, ::-1], axes=1)[:, rows.shape[1] - 1 :]
    periods = []
    for row in lagged[:, : round(3 * fs_hz)] / lagged[:, :1]:
        peaks = signal.find_peaks(row, height=0.5, prominence=0.5)[0]
        periods += list(peaks[row[peaks] > 0.8 * row[peaks].max(initial=0)][:1])
    return float(60 * fs_hz / np.median(periods)) if 2 * len(periods) > len(rows) else None


def _quality(values: np.ndarray, fs_hz: float) -> float:
    rows = excerpts(values, fs_hz)
    if not len(rows):
        return -np.inf
    known = values[np.isfinite(values)]
    margin = 0.01 * np.median(np.ptp(rows, axis=1))
    railed = np.mean((known <= known.min() + margin) | (known >= known.max() - margin))
    # The mean of a frame still ripples when nearly all its pixels are black or white.
    level = np.median(known)
    at_limit = known.min() >= 0 and 1 < known.max() <= 255 and not 2 < level < 254
    return float(np.mean(periodicity(rows, fs_hz)) - (railed > 0.2) - 0.5 * at_limit)


def pick_channel(channels: Mapping[str, np.ndarray], fs_hz: float) -> str:
    """The name of the evenly sampled channel with the most regular pulse.

    Dead and saturated channels come last; if all are so, the quality gate will say it.
    """
    if len(channels) == 1:
        return next(iter(channels))
    return max(channels, key=lambda name: _quality(channels[name], fs_hz))


def other_colours(
    colours: Mapping[str, np.ndarray], chosen: str, fs_hz: float, wanted: Collection[str]
) -> dict[str, Channel]:
    """R, G, B and IR as a recording's channels; the PPG's own colour only where it is `wanted`."""
    return {
        COLOUR_NAMES[colour]: Channel(values, fs_hz)
        for colour, values in colours.items()
        if colour != chosen or COLOUR_NAMES[colour] in wanted
    }
