"""Mending a column of stamps, in any unit: torn lines, stray values and a counter that wraps."""

from collections.abc import Callable

import numpy as np

from ppg2abp.errors import Note

# Binary counters of s, ms and µs, or of 32768 Hz ticks given in ms; and the fields of a clock,
# such as the seconds of a minute.
_BINARY_PERIODS = np.outer(2.0 ** np.arange(4, 65), [1, 1e-3, 1e-6, 1000 / 32768]).ravel()
_CLOCK_PERIODS = np.outer([1, 60, 3600, 86_400], [1, 1e3, 1e6, 1e9]).ravel()
_MOST_STALE_ROWS = 100


def _usual_and_long_step(stamps: np.ndarray) -> tuple[float, float]:
    """Return the median and the 99th percentile of the steps forward; zeros if there are none."""
    steps = np.diff(stamps)
    steps = steps[steps > 0]
    if not steps.size:
        return 0.0, 0.0
    usual, long = np.quantile(steps, [0.5, 0.99], method="lower")
    return usual, long


def _spikes(stamps: np.ndarray, long_step: float) -> np.ndarray:
    """Mark the single stamps that lie far outside two neighbours which are in order."""
    before, own, after = stamps[:-2], stamps[1:-1], stamps[2:]
    outside_by = np.maximum(before - own, own - after)
    is_spike = (after >= before) & (outside_by > 20 * (after - before) + 3 * long_step)
    return np.r_[False, is_spike, False]


def _placeholder_zeros(stamps: np.ndarray, leap: float) -> np.ndarray:
    """Mark the zeros that a device wrote for stamps that it lacked, also several running.

    Zeros are placeholders where the clock goes on after them from where it was, or opens with
    them and then takes a `leap`.
    """
    is_placeholder = np.zeros(stamps.size, bool)
    nonzero = np.flatnonzero(stamps != 0)
    for i in np.flatnonzero(np.diff(nonzero) > 1):
        before, after = nonzero[i : i + 2]
        if 0 < stamps[before] <= stamps[after] < 2 * stamps[before] + leap:
            is_placeholder[before + 1 : after] = True
    if nonzero.size and stamps[nonzero[0]] > leap:
        is_placeholder[: nonzero[0]] = True
    return is_placeholder


def _strays(stamps: np.ndarray) -> np.ndarray:
    """Mark the stamps that are out of line: spikes, placeholders, stale lines and torn ends."""
    usual_step, long_step = _usual_and_long_step(stamps)
    leap = max(50 * usual_step, 3 * long_step)
    is_stray = _spikes(stamps, long_step) | _placeholder_zeros(stamps, leap)
    # A port that is opened first gives the lines left over from before the board's restart.
    opening = np.flatnonzero(~is_stray[: min(_MOST_STALE_ROWS, stamps.size // 20)])
    restarts = np.flatnonzero(np.diff(stamps[opening]) < -leap)
    if restarts.size == 1 and _wrap_period(stamps[~is_stray]) is None:
        is_stray[: opening[restarts[0] + 1]] = True
    # The first and last lines may be torn, and then hold only some of a stamp's digits.
    kept = np.flatnonzero(~is_stray)
    if kept.size > 2:
        is_stray[kept[0]] = abs(stamps[kept[1]] - stamps[kept[0]]) > leap
        is_stray[kept[-1]] = stamps[kept[-2]] - stamps[kept[-1]] > leap
    return is_stray


def _wrap_period(stamps: np.ndarray) -> float | None:
    """Return the period after which a counter starts over, such as 65536; None if it does not.

    A known period fits if, with it, a drop from the top to the bottom is an ordinary step.
    """
    drops = -np.diff(stamps)
    drops = drops[drops > np.ptp(stamps) / 2]
    if not drops.size:
        return None
    usual_step, long_step = _usual_and_long_step(stamps)
    periods = _BINARY_PERIODS
    # A timer that starts from 0 again after a round time is a second recording, not a wrap.
    if stamps[0] > usual_step:
        periods = np.r_[periods, _CLOCK_PERIODS]
    periods = periods[periods > np.ptp(stamps)]
    step_at_wrap = periods - np.median(drops)
    fits = step_at_wrap <= 3 * long_step
    if not fits.any():
        return None
    return float(periods[fits][np.argmin(np.abs(step_at_wrap[fits] - usual_step))])


def mend(stamps: np.ndarray, where: Callable[[int], str]) -> tuple[np.ndarray, list[str]]:
    """Repair a column of timestamps, and return it with notes for the user on what was repaired.

    A clock that starts over is counted on. Missing and stray stamps between good ones are filled
    in, so that their samples are kept; before the first and after the last good one they are NaN.
    `where` names a row's line.
    """
    rows, notes = np.flatnonzero(np.isfinite(stamps)), list[str]()
    good = stamps[rows]
    if rows.size < 10 or np.all(np.diff(good) <= 0):
        return stamps, notes
    is_stray = _strays(good)
    if 0 < is_stray.mean() < 0.2:
        line = where(int(rows[is_stray][0])).rpartition(", ")[2]
        text = f"{is_stray.sum()} stamp(s) out of line were not used, the first at {line}."
        notes.append(Note("stray_stamps", text))
        rows, good = rows[~is_stray], good[~is_stray]
    if period := _wrap_period(good):
        wraps = np.cumsum(np.diff(good, prepend=good[0]) < -period / 2)
        good = good + period * wraps
        text = f"The clock starts over at {period:g}, {wraps[-1]} time(s), and was counted on."
        notes.append(Note("clock_wraps", text))
    if rows.size == stamps.size:
        return good, notes
    return np.interp(np.arange(stamps.size), rows, good, left=np.nan, right=np.nan), notes
