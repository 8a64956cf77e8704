"""Samples that a device took evenly, but that were stamped as their packets arrived."""

import numpy as np
from scipy import ndimage

_OUTAGE_S = 2.5
_BUNCHED = 0.25  # of the mean step; no sensor samples this unevenly
_CATCH_UP_S = 3.0  # a late packet's successors are on time again within this
_SMALLEST_LOSS_S = 0.04


def mean_step(time_s: np.ndarray) -> float:
    """The mean time from one row to the next, without the pauses between stretches of signal."""
    steps = np.diff(time_s)
    long = steps > _OUTAGE_S
    stretch_s = steps[~long].sum() / (np.count_nonzero(long) + 1)
    return float(np.mean(steps[~long] if stretch_s >= 2.0 else steps))


def is_bunched(time_s: np.ndarray) -> bool:
    return bool(np.mean(np.diff(time_s) < _BUNCHED * mean_step(time_s)) > 0.05)


def packet_ends(time_s: np.ndarray) -> np.ndarray:
    """The last row of each packet but the last, which may be cut short."""
    return np.flatnonzero(np.diff(time_s) >= _BUNCHED * mean_step(time_s))


def smoother_by_row(time_s: np.ndarray, values: np.ndarray) -> bool:
    """Whether samples lie no worse between their neighbours if they are taken as evenly spaced."""
    early, late = np.diff(time_s[:-1]), np.diff(time_s[1:])
    share = np.divide(early, early + late, out=np.full(early.size, 0.5), where=early + late > 0)
    rise, across = np.diff(values[:-1]), values[2:] - values[:-2]
    return bool(np.nansum(np.abs(rise - across / 2)) <= np.nansum(np.abs(rise - share * across)))


def _first_step(rows: np.ndarray, time_s: np.ndarray, lag: int) -> float:
    steps = (time_s[lag:] - time_s[:-lag]) / (rows[lag:] - rows[:-lag])
    middle = np.quantile(steps, 0.5, method="lower")
    return float(np.mean(steps[np.abs(steps / middle - 1) < 0.1]))


def _runs(late_s: np.ndarray, reach: int, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Each packet's run, and the least lateness from it on. Lost samples start a new run.

    A stall is made up for by the next packets; after a loss, all of them stay late.
    """
    shift = (reach - 1) // 2
    ahead = ndimage.minimum_filter1d(late_s, reach, mode="nearest", origin=-(reach // 2))
    behind = ndimage.minimum_filter1d(late_s, reach, mode="nearest", origin=shift)
    least_s = np.full(late_s.size - 1, max(_SMALLEST_LOSS_S, 2.5 * step_s))
    least_s[-shift:] = 1.0  # the last packets have no time to catch up
    lost = (ahead[1:] - behind[:-1] > least_s) & (np.diff(ahead) > least_s / 2)
    return np.r_[0, np.cumsum(lost)], ahead


def even_positions(time_s: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The device's rate and each row's sample number; None if no one rate fits the stamps."""
    ends = packet_ends(time_s)
    if ends.size < 3:
        return None
    end_s = time_s[ends]
    reach = int(np.clip(_CATCH_UP_S / np.median(np.diff(end_s)), 3, max(3, ends.size)))
    step_s = _first_step(ends, end_s, max(1, min(ends.size // 3, 2 * reach // 3)))
    for _ in range(3):
        run, ahead = _runs(end_s - ends * step_s, reach, step_s)
        if run[-1] > max(2, 0.1 * ends.size) or run[-1] + 2 > ends.size:
            return None
        # One slope for all runs, each about its own mean.
        x, y = (v - (np.bincount(run, v) / np.bincount(run))[run] for v in (ends, end_s))
        step_s = float(x @ y / (x @ x))
    late_s = end_s - ends * step_s
    ahead = _runs(late_s, reach, step_s)[1]
    offsets_s = np.array(ndimage.median(ahead, run, np.arange(run[-1] + 1)))
    if np.quantile(np.abs(ahead - offsets_s[run]), 0.95) > max(0.25, 2e-4 * time_s[-1]):
        return None
    lost = np.round((np.maximum.accumulate(offsets_s) - offsets_s[0]) / step_s).astype(int)
    rows = np.arange(time_s.size)
    whole = round(1 / step_s)
    rate = float(whole) if abs(whole * step_s - 1) * time_s[-1] < 0.03 else 1 / step_s
    return rate, rows + lost[run[np.searchsorted(ends, rows).clip(max=ends.size - 1)]]
