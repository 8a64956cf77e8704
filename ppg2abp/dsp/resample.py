"""Change of sampling rate by cubic spline, never across a gap."""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage, signal

BLOCK_SAMPLES = 2**19
# The spline and the anti-aliasing filter settle within this many samples of the lower rate.
SETTLING_SAMPLES = 32


def resample(x: np.ndarray, from_hz: float, to_hz: float) -> np.ndarray:
    """`x` at another rate, as float64. Sample 0 stays at time 0 and gaps (NaN, inf) stay NaN."""
    x = np.asarray(x)
    if from_hz == to_hz:
        return np.where(np.isfinite(x), x, np.nan).astype(np.float64, copy=False)
    step = from_hz / to_hz
    out = np.full(samples_before(len(x) / step), np.nan)
    block = max(1, int(BLOCK_SAMPLES / max(step, 1)))
    for start, stop in finite_runs(x):
        first = samples_before(start / step)
        last = len(out) if stop == len(x) else math.floor((stop - 1) / step + 1e-6) + 1
        if stop < len(x) and step > 1:
            # A gap narrower than one new sample must still show.
            last = min(last, int(stop / step + 0.5))
        for low in range(first, last, block):
            high = min(low + block, last)
            out[low:high] = interpolate(x[start:stop], np.arange(low, high) * step - start, step)
    return out


def samples_before(position: float) -> int:
    """How many of the samples 0, 1, 2... lie before `position`, forgiving rounding."""
    return math.ceil(position - 1e-6)


def finite_runs(x: np.ndarray) -> np.ndarray:
    """Rows of (start, stop): the stretches without NaN or inf."""
    edges = []
    inside = False
    for low in range(0, len(x), BLOCK_SAMPLES):
        finite = np.isfinite(x[low : low + BLOCK_SAMPLES])
        edges.append(low + np.flatnonzero(np.diff(finite, prepend=inside)))
        inside = bool(finite[-1])
    edges.append(np.array([len(x)] if inside else [], np.intp))
    return np.concatenate(edges).reshape(-1, 2)


def interpolate(x: np.ndarray, positions: np.ndarray, step: float) -> np.ndarray:
    """Gapless `x` at rising `positions`, in samples, `step` apart. Reads only what it needs."""
    reach = math.ceil(SETTLING_SAMPLES * max(step, 1))
    low = max(0, int(positions[0]) - reach)
    part = x[low : int(positions[-1]) + reach + 1].astype(np.float64)
    level = level_of(part)
    # Point reflection keeps the slope at the ends, where a mirror would flatten it.
    part = np.pad(part - level, reach, mode="reflect", reflect_type="odd")
    if step > 1:
        part = signal.sosfiltfilt(_anti_alias(step), part, padlen=0)
    return ndimage.map_coordinates(part, [positions - low + reach], order=3, mode="mirror") + level


def level_of(x: np.ndarray) -> float:
    """A typical value. Taking it off first keeps a large offset from costing precision."""
    return float(np.median(x[:: len(x) // 16 + 1]))


@lru_cache
def _anti_alias(step: float) -> np.ndarray:
    return signal.butter(8, 0.85 / step, output="sos")
