"""Statistics and interpolation along the rows of a batch of windows.

Beats are kept in flat arrays, with an array `row` that says which window each belongs to.
"""

import numpy as np
from scipy import ndimage, sparse


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide, giving NaN without a warning where `below` is 0."""
    return above / np.where(below == 0, np.nan, below)


def skewness(x: np.ndarray) -> np.ndarray:
    """Return each row's skewness; NaN, without a warning, for a flat row."""
    centred = x - x.mean(axis=1, keepdims=True, dtype=np.float64)
    squares = centred * centred
    return ratio((squares * centred).mean(axis=1), squares.mean(axis=1) ** 1.5)


def rms_frequency_hz(x: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return each row's RMS frequency, from the size of its steps over the size of its values."""
    return ratio(np.diff(x).std(axis=1), x.std(axis=1)) * fs_hz / (2 * np.pi)


def unit_rows(x: np.ndarray) -> np.ndarray:
    """Give each row mean 0 and length 1, so that the product of two rows is their correlation."""
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.sqrt(np.einsum("ij,ij->i", x, x) + 1e-12)[:, None]


def latest_true(mask: np.ndarray) -> np.ndarray:
    """Give each sample the latest position up to it where its row of `mask` is true, or 0."""
    positions = np.arange(mask.shape[-1], dtype=np.int32)
    return np.maximum.accumulate(np.where(mask, positions, 0), axis=-1)


def row_mean(row: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Average the values that `row` assigns to each of `count` rows; NaN for a row with none."""
    return ratio(np.bincount(row, values, count), np.bincount(row, minlength=count))


def row_sums(row: np.ndarray, vectors: np.ndarray, count: int) -> np.ndarray:
    """Add up the vectors that `row`, which is sorted, assigns to each of `count` rows."""
    starts = np.searchsorted(row, np.arange(count + 1))
    ones = np.ones(len(row), np.float32)
    membership = sparse.csr_array((ones, np.arange(len(row)), starts), (count, len(row)))
    return membership @ vectors


def row_median(row: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Take the median of the values that `row` assigns to each of `count` rows; NaN for none."""
    sizes = np.bincount(row, minlength=count)
    ordered = values[np.lexsort((values, row))].astype(np.float64)  # by row, then by value
    first, size = (np.cumsum(sizes) - sizes)[sizes > 0], sizes[sizes > 0]
    medians = np.full(count, np.nan)
    medians[sizes > 0] = (ordered[first + (size - 1) // 2] + ordered[first + size // 2]) / 2
    return medians


def sample_rows(x: np.ndarray, row: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Read row `row[i]` of `x` at `positions[i]` by cubic spline; past its ends, the end value."""
    if not len(row):
        return np.empty(positions.shape)
    # The rows are padded and laid end to end, so that one call reads them all.
    knots = ndimage.spline_filter1d(x, axis=1, mode="mirror")
    knots = np.pad(knots, ((0, 0), (2, 2)), mode="reflect")
    flat = np.clip(positions, 0, x.shape[1] - 1) + 2 + row[:, None] * knots.shape[1]
    return ndimage.map_coordinates(knots.ravel(), flat[None], order=3, prefilter=False)


def vertex(x: np.ndarray, row: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Place each extreme `x[row, at]` between samples, by the parabola through its neighbours."""
    before, here, after = (
        x[row, np.clip(at + step, 0, x.shape[1] - 1)].astype(np.float64) for step in (-1, 0, 1)
    )
    shift = np.nan_to_num(ratio(before - after, 2 * (before - 2 * here + after)))
    return at + np.clip(shift, -0.49, 0.49)


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Choose at most so many of `count` positions, spread over them all."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
