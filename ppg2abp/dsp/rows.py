"""Statistics and interpolation along the rows of a batch of windows."""

import numpy as np
from scipy import ndimage, sparse


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A quotient that is NaN, without a warning, where `below` is 0."""
    return above / np.where(below == 0, np.nan, below)


def skewness(x: np.ndarray) -> np.ndarray:
    centred = x - x.mean(axis=1, keepdims=True, dtype=np.float64)
    squares = centred * centred
    return ratio((squares * centred).mean(axis=1), squares.mean(axis=1) ** 1.5)


def rms_frequency_hz(x: np.ndarray, fs_hz: float) -> np.ndarray:
    return ratio(np.diff(x).std(axis=1), x.std(axis=1)) * fs_hz / (2 * np.pi)


def row_mean(window: np.ndarray, values: np.ndarray, rows: int) -> np.ndarray:
    """The mean of the values that `window` assigns to each row; NaN for a row with none."""
    return ratio(np.bincount(window, values, rows), np.bincount(window, minlength=rows))


def row_sums(window: np.ndarray, values: np.ndarray, rows: int) -> np.ndarray:
    """The sums of the rows of `values` that `window`, in rising order, assigns to each row."""
    edges = np.searchsorted(window, np.arange(rows + 1))
    members = np.ones(len(window), np.float32), np.arange(len(window)), edges
    return sparse.csr_array(members, (rows, len(window))) @ values


def row_median(window: np.ndarray, values: np.ndarray, rows: int) -> np.ndarray:
    """As `row_mean`, for the median."""
    count = np.bincount(window, minlength=rows)
    ordered = np.append(values[np.lexsort((values, window))], np.nan)
    first = np.where(count > 0, np.cumsum(count) - count, len(values))
    return (ordered[first + (count - 1).clip(min=0) // 2] + ordered[first + count // 2]) / 2


def sample_rows(x: np.ndarray, window: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Row `window[i]` of `x` at `positions[i]` by cubic spline; past its ends, the end value."""
    if not len(window):
        return np.empty(positions.shape)
    knots = ndimage.spline_filter1d(x, axis=1, mode="mirror")
    knots = np.pad(knots, ((0, 0), (2, 2)), mode="reflect")
    flat = np.clip(positions, 0, x.shape[1] - 1) + 2 + window[:, None] * knots.shape[1]
    return ndimage.map_coordinates(knots.ravel(), flat[None], order=3, prefilter=False)


def vertex(x: np.ndarray, window: np.ndarray, at: np.ndarray) -> np.ndarray:
    """An extreme's position between samples, from the parabola through its neighbours."""
    before, here, after = (
        x[window, np.clip(at + step, 0, x.shape[1] - 1)].astype(np.float64) for step in (-1, 0, 1)
    )
    shift = np.nan_to_num(ratio(before - after, 2 * (before - 2 * here + after)))
    return at + np.clip(shift, -0.49, 0.49)
