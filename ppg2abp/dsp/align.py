"""The instrument delay by which PPG trails ABP."""

import numpy as np
from scipy import fft

LAG_RANGE_S = (-0.2, 1.2)  # some monitors delay the PPG by a whole second
USUAL_LAG_S = 0.8  # at most
LEADING_WEIGHT, LONG_WEIGHT = 0.8, 0.99
BLOCK_WINDOWS = 32  # a few minutes: the delay can change within a record


def _unit_slopes(windows: np.ndarray) -> np.ndarray:
    """Return each window's slope with mean 0 and length 1, so that all windows count alike."""
    slopes = np.diff(np.nan_to_num(windows), axis=1)
    slopes -= slopes.mean(axis=1, keepdims=True)
    return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-12)


def find_lags(ppg: np.ndarray, abp: np.ndarray, usable: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return the samples by which each window's PPG trails its ABP.

    A block of windows shares one lag: where the slopes of its `usable` windows correlate best.
    """
    choices = np.arange(round(LAG_RANGE_S[0] * fs_hz), round(LAG_RANGE_S[1] * fs_hz) + 1)
    size = fft.next_fast_len(ppg.shape[1] + choices[-1])
    # A steady rhythm matches as well a beat earlier or later. So a PPG that leads the pressure
    # wins only clearly, and a long lag does not win a tie.
    weights = np.select(
        [choices < 0, choices > USUAL_LAG_S * fs_hz], [LEADING_WEIGHT, LONG_WEIGHT], 1.0
    )
    weights /= ppg.shape[1] - np.abs(choices)  # the windows' overlap would favour small lags
    lags = np.zeros(len(ppg), dtype=int)
    for block in np.array_split(np.arange(len(ppg)), max(1, len(ppg) // BLOCK_WINDOWS)):
        rows = block[usable[block]]
        if len(rows):
            cross = fft.rfft(_unit_slopes(ppg[rows]), size)
            cross *= fft.rfft(_unit_slopes(abp[rows]), size).conj()
            correlation = fft.irfft(cross.sum(axis=0), size)[choices]
            lags[block] = choices[(correlation * weights).argmax()]
    return lags


def cut(signal: np.ndarray, starts: np.ndarray, samples: int) -> np.ndarray:
    """Cut a window of `samples` from `signal` at each of these starts; NaN beyond its ends."""
    index = starts[:, None] + np.arange(samples)
    inside = (index >= 0) & (index < len(signal))
    return np.where(inside, signal[np.clip(index, 0, len(signal) - 1)], np.nan).astype(np.float32)
