"""Mending a column of stamps, in any unit: torn lines, stray values and a counter that wraps."""

from collections.abc import Callable

import numpy as np

from ppg2abp.errors import Note

# Binary counters of s, ms and µs, or of 32768 Hz ticks given in ms; and the fields of a clock,
# such as the seconds of a minute.
_BINARY_PERIODS = np.outer(2.0 ** np.arange(4, 65), [1, 1e-3, 1e-6, 1000 / 32768]).ravel()
_CLOCK_PERIODS = np.outer([1, 60, 3600, 86_400], [1, 1e3, 1e6, 1e9]).ravel()
_STALE_ROWS = 100


def _steps(values: np.ndarray) -> tuple[float, float]:
    """A middling and a long step forward."""
    steps = np.diff(values)
    steps = steps[steps > 0]
    return tuple(np.quantile(steps, [0.5, 0.99], method="lower")) if steps.size else (0.0, 0.0)


def _strays(values: np.ndarray) -> np.ndarray:
    """The stamps that are out of line with neighbours which agree."""
    usual, long = _steps(values)
    far = max(50 * usual, 3 * long)
    stray = np.zeros(values.size, bool)
    before, own, after = values[:-2], values[1:-1], values[2:]
    outside = np.maximum(before - own, own - after)
    stray[1:-1] = (after >= before) & (outside > 20 * (after - before) + 3 * long)
    # Devices write 0 for a stamp that they lack, also several times running.
    counted = np.flatnonzero(values != 0)
    for i in np.flatnonzero(np.diff(counted) > 1):
        low, high = counted[i : i + 2]
        stray[low + 1 : high] |= 0 < values[low] <= values[high] < 2 * values[low] + far
    if counted.size and values[counted[0]] > far:
        stray[: counted[0]] = True
    # A port that is opened first gives the lines left over from before the board's restart.
    opening = np.flatnonzero(~stray[: min(_STALE_ROWS, values.size // 20)])
    back = np.flatnonzero(np.diff(values[opening]) < -far)
    if back.size == 1 and _period(values[~stray]) is None:
        stray[: opening[back[0] + 1]] = True
    kept = np.flatnonzero(~stray)
    if kept.size > 2:
        stray[kept[0]] = abs(values[kept[1]] - values[kept[0]]) > far
        stray[kept[-1]] = values[kept[-2]] - values[kept[-1]] > far
    return stray


def _period(values: np.ndarray) -> float | None:
    """The period of a counter that drops from its top to its bottom, one step on."""
    drops = -np.diff(values)
    drops = drops[drops > np.ptp(values) / 2]
    if not drops.size:
        return None
    # A timer that starts from 0 again after a round time is a second recording, not a wrap.
    periods = np.r_[_BINARY_PERIODS, _CLOCK_PERIODS if values[0] > _steps(values)[0] else []]
    steps = periods[periods > np.ptp(values)] - np.median(drops)
    fitting = steps[steps <= 3 * _steps(values)[1]]
    if not fitting.size:
        return None
    return float(np.median(drops) + fitting[np.argmin(np.abs(fitting - _steps(values)[0]))])


def mend(stamps: np.ndarray, where: Callable[[int], str]) -> tuple[np.ndarray, list[str]]:
    """Stamps that count on, with notes. Rows before the first and after the last good one are NaN.

    Missing and stray stamps between good ones are filled in, so that their samples are kept.
    """
    rows, notes = np.flatnonzero(np.isfinite(stamps)), list[str]()
    values = stamps[rows]
    if rows.size < 10 or np.all(np.diff(values) <= 0):
        return stamps, notes
    stray = _strays(values)
    if stray.any() and stray.mean() < 0.2:
        text = (
            f"{stray.sum()} stamp(s) out of line were not used, the first at "
            f"{where(int(rows[stray][0])).rpartition(', ')[2]}."
        )
        notes.append(Note("stray_stamps", text))
        rows, values = rows[~stray], values[~stray]
    if period := _period(values):
        wraps = np.cumsum(np.diff(values, prepend=values[0]) < -period / 2)
        values = values + period * wraps
        text = f"The clock starts over at {period:g}, {wraps[-1]} time(s), and was counted on."
        notes.append(Note("clock_wraps", text))
    if rows.size < stamps.size:
        values = np.interp(np.arange(stamps.size), rows, values, np.nan, np.nan)
    return values, notes
