"""Placing a cuff's times on a recording's axis."""

from collections.abc import Callable, Sequence
from datetime import datetime, time, timedelta, tzinfo

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.tables.time_column import SPREADSHEET_DAYS, hhmm_s
from ppg2abp.tables.times import DAY_S, Times
from ppg2abp.tables.zones import to_unix

_EARLY_S = 3 * 3600.0  # a clock time this far before the last is earlier, not on the next day
_NEAR_S = 3600.0
_SHORTEST_STEP_S = 1.0
_LONGEST_STUDY_DAYS = 1000


def _since_midnight_s(moment: datetime) -> float:
    """Return the time of day that a moment's own clock shows, in seconds."""
    return moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6


def _may_be_times_of_day(values: np.ndarray, start: datetime | None) -> bool:
    """Return whether numbers such as 1430 or 14.3 make sense as times of day.

    They do if they are more evenly spaced on a clock than as numbers, or if the first is near the
    recording's `start`.
    """
    has_decimals = np.any(values % 1 > 0)
    hhmm = np.round(values * 100, 6) if has_decimals else values
    clock_s = hhmm_s(hhmm)
    if clock_s is None or hhmm[0] < 100:
        return False
    if len(set(np.diff(clock_s) % DAY_S)) < len(set(np.diff(hhmm))):
        return True
    return start is not None and bool(abs(clock_s[0] - _since_midnight_s(start)) <= _NEAR_S)


def _may_be_spreadsheet_days(values: np.ndarray) -> bool:
    """Return whether numbers may be a spreadsheet's fractions of a day, or its days since 1900."""
    are_dates = values.min() > SPREADSHEET_DAYS[0] and np.ptp(values) < _LONGEST_STUDY_DAYS
    return bool(np.any(values % 1 > 0) and (are_dates or values.max() < 1))


def check_seconds(name: str, column: str, values: np.ndarray, start: datetime | None) -> None:
    """Refuse a cuff's times without a unit if they may well be something other than seconds."""
    known = values[np.isfinite(values)]
    steps = np.abs(np.diff(known))
    if _may_be_spreadsheet_days(known):
        other, remedy = "a spreadsheet's days", "format it as a time"
    elif _may_be_times_of_day(known, start):
        other, remedy = "a time of day", "write the times as 14:30"
    elif steps.any() and steps.max() <= _SHORTEST_STEP_S:  # no cuff inflates that often
        other, remedy = "hours or minutes", "time_h or time_min"
    else:
        return
    raise UserError(
        f"{name}: the time {known[-1]:g} in column '{column}' is ambiguous: seconds, or {other}. "
        f"Name the column time_s, or {remedy}."
    )


def _onto_days(clock_s: np.ndarray, start_s: float) -> np.ndarray:
    """Return undated times of day as seconds from the midnight before a recording's start.

    The recording starts `start_s` after that midnight. Each time goes on the day that puts it from
    3 hours before to 21 hours after the one above. Where the table numbers its days, which shows
    in times past 24 hours, only the first is placed so.
    """
    rows = np.flatnonzero(np.isfinite(clock_s))
    has_day_numbers = clock_s[rows].max() > DAY_S
    goes_backwards = rows.size > 2 and np.all(np.diff(clock_s[rows]) % DAY_S > DAY_S / 2)
    if goes_backwards and not has_day_numbers:  # the newest come first
        rows = rows[::-1]
    steps_s = np.diff(clock_s[rows], prepend=start_s)
    open_steps = slice(1) if has_day_numbers else slice(None)
    steps_s[open_steps] = (steps_s[open_steps] + _EARLY_S) % DAY_S - _EARLY_S
    placed_s = clock_s.copy()
    placed_s[rows] = start_s + np.cumsum(steps_s)
    return placed_s


def _wall_clock(times: Times, local_start: datetime) -> tuple[datetime, np.ndarray]:
    """Return a midnight without a zone, and the rows' times in seconds from it on the cuff's clock.

    `local_start` is the recording's start on that clock, which gives undated rows their day.
    """
    if times.midnight:
        return times.midnight.replace(tzinfo=None), times.seconds
    midnight = datetime.combine(local_start.date(), time())
    return midnight, _onto_days(times.seconds, _since_midnight_s(local_start))


def seconds_from(
    start: datetime,
    times: Times,
    zones: Sequence[tzinfo | None],
    span_s: float,
    where: Callable[[int], str],
) -> np.ndarray:
    """Return the cuff readings' dates or times of day as seconds from a recording's `start`.

    `zones` has each row's time zone; a row without any is on the recording's clock. A time that a
    change of summer time leaves unclear is refused if it is within the recording's length,
    `span_s`. `where` names a row's file and line for an error.
    """
    times = times.settled(start)
    if start.tzinfo is None:  # it is on the wearer's clock, as the rows are
        if times.zone:
            raise UserError(
                f"{where(0)}: its times have a zone, but the recording's clock ({start}) has none. "
                "Give the recording's zone with timezone=."
            )
        midnight, wall_s = _wall_clock(times, start)
        return wall_s - (start - midnight).total_seconds()
    rows = np.flatnonzero(np.isfinite(times.seconds)).tolist()
    row_zones = [times.zone or zones[row] or start.tzinfo for row in rows]
    midnight, wall_s = _wall_clock(times, start.astimezone(row_zones[0]))
    moments = [
        (midnight + timedelta(seconds=wall_s[row])).replace(tzinfo=zone)
        for row, zone in zip(rows, row_zones, strict=True)
    ]
    unix_s, unclear = to_unix(moments)
    time_s = np.full(wall_s.size, np.nan)
    time_s[rows] = np.round(unix_s - start.timestamp(), 6)
    for row, moment, is_unclear in zip(rows, moments, unclear, strict=True):
        if is_unclear and -_EARLY_S < time_s[row] < span_s:
            raise UserError(
                f"{where(row)}: {moment:%Y-%m-%d %H:%M} is unclear in {moment.tzinfo}, where the "
                "clocks changed in that hour. Write the times with their offsets, as in "
                "02:30+01:00; if the cuff's clock was never changed, give its offset as timezone=."
            )
    return time_s
