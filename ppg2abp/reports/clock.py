"""Times of day on a recording's clock."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from ppg2abp.evaluation.ambulatory import MIN_WINDOWS

HOUR_S, DAY_S = 3600, 86_400
LONG_S = 3 * HOUR_S  # from here on a recording has a heat map


def _clock_change_s(start: datetime, minutes: float) -> float:
    """Return how far summer time has moved the clock, this many minutes after `start`."""
    later = (start.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(start.tzinfo)
    offset_then, offset_at_start = later.utcoffset(), start.utcoffset()
    if offset_then is None or offset_at_start is None:  # a clock with no zone never changes
        return 0.0
    return (offset_then - offset_at_start).total_seconds()


def wall_s(start: datetime | None, time_s: np.ndarray) -> np.ndarray:
    """Convert seconds since `start` to what the clock showed, in seconds since the first midnight.

    The clock follows summer time. With no start, the times are returned as they are.
    """
    if start is None:
        return time_s
    since_midnight = start - start.replace(hour=0, minute=0, second=0, microsecond=0)
    minutes, minute_of_each = np.unique(time_s // 60, return_inverse=True)
    change_s = np.array([_clock_change_s(start, minute) for minute in minutes.tolist()])
    return time_s + since_midnight.total_seconds() + change_s[minute_of_each]


def clock_name(start: datetime | None) -> str | None:
    """Name the clock that a recording's times are on, or return None if it has no start time."""
    if start is None:
        return None
    return str(start.tzinfo or "the file's own clock")


def hourly_means(windows: pd.DataFrame, start: datetime | None) -> pd.DataFrame:
    """Average SBP, DBP and heart rate in each hour of the clock that has enough windows.

    The index counts hours from the first day's midnight.
    """
    hour = wall_s(start, windows["start_s"].to_numpy()) // HOUR_S
    by_hour = windows[["sbp", "dbp", "hr_bpm"]].groupby(hour.astype(int))
    return by_hour.mean()[by_hour.size() >= MIN_WINDOWS]
