"""Zero-phase band-pass filters and smoothness-priors detrending."""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg, signal

# A filter has settled when its slowest mode has fallen to this share.
SETTLED = 1e-3


@lru_cache
def band_pass(
    order: int, low_hz: float, high_hz: float, stop_db: float | None, fs_hz: float
) -> np.ndarray:
    """Design a band-pass: Chebyshev II with these stop edges, or Butterworth if no `stop_db`."""
    if stop_db is None:
        return signal.butter(order, [low_hz, high_hz], "bandpass", fs=fs_hz, output="sos")
    return signal.cheby2(order, stop_db, [low_hz, high_hz], "bandpass", fs=fs_hz, output="sos")


def settling_samples(sections: np.ndarray) -> int:
    """Count the samples for which a filter rings after a spike, from its slowest pole."""
    radius = max(np.abs(np.roots(section[3:])).max() for section in sections)
    return math.ceil(math.log(SETTLED) / math.log(radius))


def detrend(x: np.ndarray, cutoff_hz: float, fs_hz: float) -> np.ndarray:
    """Remove the trend of Tarvainen et al. (2002). A wave at `cutoff_hz` is halved."""
    weight = (2 * math.sin(math.pi * cutoff_hz / fs_hz)) ** -4  # their lambda squared
    # The trend solves (I + weight D'D) trend = x, where D takes second differences.
    rows = np.ones(x.shape[-1] - 2)
    bands = np.zeros((3, x.shape[-1]))
    bands[0] = 1 + weight * np.convolve(rows, [1, 4, 1])
    bands[1, :-1] = weight * np.convolve(rows, [-2, -2])
    bands[2, :-2] = weight
    return x - linalg.solveh_banded(bands, x.T, lower=True, check_finite=False).T
