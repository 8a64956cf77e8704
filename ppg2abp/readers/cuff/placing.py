"""Placing a cuff's times on a recording's axis."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, tzinfo

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.tables.time_column import hhmm_s
from ppg2abp.tables.times import DAY_S, Times
from ppg2abp.tables.zones import to_unix

_EARLY_S = 3 * 3600.0  # a clock time this far before the last is earlier, not on the next day
_NEAR_S = 3600.0
_SHORTEST_STEP_S = 1.0
_LONGEST_STUDY_DAYS = 1000


def _since_midnight_s(moment: datetime) -> float:
    return moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6


def _may_be_clock(values: np.ndarray, start: datetime | None) -> bool:
    """Whether numbers such as 1430 or 14.3 make sense as times of day."""
    digits = np.round(values * 100, 6) if np.any(values % 1) else values
    clock_s = hhmm_s(digits)
    if clock_s is None or digits[0] < 100:
        return False
    if len(set(np.diff(clock_s) % DAY_S)) < len(set(np.diff(digits))):
        return True  # evenly spaced only as a clock
    apart_s = abs(clock_s[0] - _since_midnight_s(start)) if start else np.inf
    return bool(apart_s <= _NEAR_S)


def check_seconds(name: str, column: str, values: np.ndarray, start: datetime | None) -> None:
    """Refuse bare numbers that may well be something other than seconds."""
    known = values[np.isfinite(values)]
    steps = np.abs(np.diff(known))
    # A spreadsheet keeps a time as a fraction of a day, and a date as days since 1900.
    days = known.max() < 1 or (known.min() > 36_526 and np.ptp(known) < _LONGEST_STUDY_DAYS)
    if days and np.any(known % 1):
        other, remedy = "a spreadsheet's days", "format it as a time"
    elif _may_be_clock(known, start):
        other, remedy = "a time of day", "write the times as 14:30"
    elif steps.any() and steps.max() <= _SHORTEST_STEP_S:
        other, remedy = "hours or minutes", "time_h or time_min"
    else:
        return
    raise UserError(
        f"{name}: the time {known[-1]:g} in column '{column}' is ambiguous: seconds, or {other}. "
        f"Name the column time_s, or {remedy}."
    )


def _run_on(clock_s: np.ndarray, start_s: float) -> np.ndarray:
    """Times of day, each on the day that puts it soon after the one before."""
    known = np.flatnonzero(np.isfinite(clock_s))
    steps = np.diff(clock_s[known])
    numbered_days = clock_s[known].max() > DAY_S
    if known.size > 2 and not numbered_days and np.all(steps % DAY_S > DAY_S / 2):
        known = known[::-1]  # the newest come first
    steps = np.diff(clock_s[known], prepend=start_s)
    free = slice(1 if numbered_days else None)
    steps[free] = (steps[free] + _EARLY_S) % DAY_S - _EARLY_S
    placed = clock_s.copy()
    placed[known] = start_s + np.cumsum(steps)
    return placed


def seconds_from(
    start: datetime,
    times: Times,
    zones: Sequence[tzinfo | None],
    span_s: float,
    where: Callable[[int], str],
) -> np.ndarray:
    """Dates or times of day as seconds from `start`. `zones` are those of a column, one a row.

    A time that a change of summer time leaves unclear is refused if it is within `span_s`.
    """
    times = times.settled(start)
    if times.zone and start.tzinfo is None:
        raise UserError(
            f"{where(0)}: its times have a zone, but the recording's clock ({start}) has none. "
            "Give the recording's zone with timezone=."
        )
    known = np.flatnonzero(np.isfinite(times.seconds))
    # A recording with no zone is on the wearer's clock, as the rows are.
    zones = [start.tzinfo and (times.zone or zones[row] or start.tzinfo) for row in known.tolist()]
    local = (start.astimezone(zones[0]) if zones[0] else start).replace(tzinfo=None)
    midnight = (times.midnight or local).replace(hour=0, minute=0, second=0, microsecond=0)
    midnight = midnight.replace(tzinfo=None)
    wall_s = times.seconds if times.midnight else _run_on(times.seconds, _since_midnight_s(local))
    time_s = wall_s - (local - midnight).total_seconds()
    if start.tzinfo is None:
        return time_s
    moments = [
        (midnight + timedelta(seconds=wall_s[row])).replace(tzinfo=zone)
        for row, zone in zip(known, zones, strict=True)
    ]
    unix_s, unclear = to_unix(moments)
    time_s[known] = np.round(unix_s - start.timestamp(), 6)
    for i in np.flatnonzero(unclear & (time_s[known] > -_EARLY_S) & (time_s[known] < span_s)):
        raise UserError(
            f"{where(int(known[i]))}: {moments[i]:%Y-%m-%d %H:%M} is unclear in {zones[i]}, where "
            "the clocks changed in that hour. Write the times with their offsets, as in "
            "02:30+01:00; if the cuff's clock was never changed, give its offset as timezone=."
        )
    return time_s
