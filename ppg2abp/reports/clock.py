"""Times of day on a recording's clock."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from ppg2abp.evaluation.ambulatory import MIN_WINDOWS

HOUR_S, DAY_S = 3600, 86_400
LONG_S = 3 * HOUR_S  # from here on a recording has a heat map


def wall_s(start: datetime | None, time_s: np.ndarray) -> np.ndarray:
    """What the clock showed, in seconds from the first day's midnight. It follows summer time."""
    if start is None:
        return time_s
    since_midnight = start - start.replace(hour=0, minute=0, second=0, microsecond=0)
    shown_s = time_s + since_midnight.total_seconds()
    if (offset := start.utcoffset()) is None:
        return shown_s
    minutes, inverse = np.unique(time_s // 60, return_inverse=True)
    moments = (start.astimezone(UTC) + timedelta(minutes=minute) for minute in minutes.tolist())
    offsets = [moment.astimezone(start.tzinfo).utcoffset() or timedelta() for moment in moments]
    return shown_s + np.array([(each - offset).total_seconds() for each in offsets])[inverse]


def clock_name(start: datetime | None) -> str | None:
    return str(start.tzinfo or "the file's own clock") if start else None


def slot_means(windows: pd.DataFrame, start: datetime | None, slot_s: int) -> pd.DataFrame:
    """Mean pressures and rate in each slot of the clock that has enough windows, by its start."""
    slots = wall_s(start, windows["start_s"].to_numpy()) // slot_s * slot_s
    grouped = windows[["sbp", "dbp", "hr_bpm"]].groupby(slots.astype(int))
    return grouped.mean()[grouped.size() >= MIN_WINDOWS]
