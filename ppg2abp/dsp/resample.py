"""Change of sampling rate by cubic spline, never across a gap."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

BLOCK_SAMPLES = 2**19
# The spline and the anti-aliasing filter settle within this many samples of the lower rate.
SETTLING_SAMPLES = 32
LONGEST_CYCLE = 256
BRIDGED_S = 0.05  # a pulse hardly bends in this time


def resample(x: np.ndarray, from_hz: float, to_hz: float, origin: float = 0.0) -> np.ndarray:
    """Return `x` at another rate, as float64, from sample `origin` on. Gaps (NaN, inf) stay NaN."""
    x = np.asarray(x)
    if from_hz == to_hz and not origin:
        return np.where(np.isfinite(x), x, np.nan).astype(np.float64, copy=False)
    step = from_hz / to_hz
    out = np.full(samples_before((len(x) - origin) / step), np.nan)
    block = max(1, int(BLOCK_SAMPLES / max(step, 1)))
    for start, stop in finite_runs(x):
        first = max(0, samples_before((start - origin) / step))
        last = len(out) if stop == len(x) else math.floor((stop - 1 - origin) / step + 1e-6) + 1
        if stop < len(x) and step > 1:
            # A gap narrower than one new sample must still show.
            last = min(last, int((stop - origin) / step + 0.5))
        for low in range(first, last, block):
            high = min(low + block, last)
            positions = np.arange(low, high) * step + origin - start
            out[low:high] = interpolate(x[start:stop], positions, step)
    return out


def samples_before(position: float) -> int:
    """Count the samples 0, 1, 2... that lie before `position`, forgiving rounding."""
    return math.ceil(position - 1e-6)


def finite_runs(x: np.ndarray) -> np.ndarray:
    """Return rows of (start, stop) for the stretches without NaN or inf, reading `x` in blocks."""
    edges = []
    inside = False
    for low in range(0, len(x), BLOCK_SAMPLES):
        finite = np.isfinite(x[low : low + BLOCK_SAMPLES])
        edges.append(low + np.flatnonzero(np.diff(finite, prepend=inside)))
        inside = bool(finite[-1])
    edges.append(np.array([len(x)] if inside else [], np.intp))
    return np.concatenate(edges).reshape(-1, 2)


def bridge_gaps(x: np.ndarray, fs_hz: float) -> np.ndarray:
    """Draw a straight line across each gap of one sample, or of up to `BRIDGED_S`.

    A gap that short at an end takes the nearest value. `x` itself is returned if it has none.
    """
    runs = finite_runs(x)
    gaps = np.concatenate([[0], runs.ravel(), [len(x)]]).reshape(-1, 2)
    lengths = gaps[:, 1] - gaps[:, 0]
    short = (lengths > 0) & (lengths <= max(1, BRIDGED_S * fs_hz))
    if not len(runs) or not short.any():
        return x
    lengths = lengths[short]
    # Every position in the short gaps, and the first and the last position of every run.
    missing = np.repeat(gaps[short, 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
    ends = (runs - [0, 1]).ravel()
    x = x.copy()
    x[missing] = np.interp(missing, ends, x[ends])
    return x


def interpolate(x: np.ndarray, positions: np.ndarray, step: float) -> np.ndarray:
    """Read gapless `x` by cubic spline at rising `positions`, which are `step` samples apart.

    Only the part that is needed is read, and it is low-passed first if the rate falls.
    """
    reach = math.ceil(SETTLING_SAMPLES * max(step, 1))
    low = max(0, int(positions[0]) - reach)
    part = x[low : int(positions[-1]) + reach + 1].astype(np.float64)
    offset = typical_value(part)
    # Point reflection keeps the slope at the ends, where a mirror would flatten it.
    part = np.pad(part - offset, reach, mode="reflect", reflect_type="odd")
    if step > 1:
        part = signal.sosfiltfilt(_anti_alias(step), part, padlen=0)
    return _spline(part, positions - low + reach, step) + offset


def _spline(x: np.ndarray, positions: np.ndarray, step: float) -> np.ndarray:
    """Read `x` by cubic spline at `positions`, which are `step` apart.

    From 64 to 125 Hz, say, every 64 old samples give 125 new ones with the same weights. One
    matrix product then does the work, several times as fast as scipy's general routine.
    """
    cycle = Fraction(step).limit_denominator(LONGEST_CYCLE)
    repeats = max(1, 32 // max(cycle.as_integer_ratio()))  # tiny matrices are slow
    old_count, new_count = repeats * cycle.numerator, repeats * cycle.denominator
    if abs(cycle - step) > 1e-14 or old_count > LONGEST_CYCLE or len(positions) < 16 * new_count:
        return ndimage.map_coordinates(x, [positions], order=3, mode="mirror")
    first, width = int(positions[0]) - 1, old_count + 4
    distance = np.abs(
        positions[0] - first + np.arange(new_count) * step - np.arange(width)[:, None]
    )
    b_spline = ((2 - distance).clip(min=0) ** 3 - 4 * (1 - distance).clip(min=0) ** 3) / 6
    knots = np.pad(ndimage.spline_filter1d(x, mode="mirror")[first:], (0, width))
    cycles = sliding_window_view(knots, width)[::old_count][: math.ceil(len(positions) / new_count)]
    return (np.ascontiguousarray(cycles) @ b_spline).ravel()[: len(positions)]


def typical_value(x: np.ndarray) -> float:
    """Return a quick median of `x`. Taking it off keeps a large offset from costing precision."""
    return float(np.median(x[:: len(x) // 16 + 1]))


@lru_cache
def _anti_alias(step: float) -> np.ndarray:
    """Design the low-pass filter that lets a signal be read at every `step`-th sample."""
    return signal.butter(8, 0.85 / step, output="sos")
