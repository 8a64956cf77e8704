"""Times of day on a recording's clock, and the night-time dip."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

HOUR_S, DAY_S = 3600, 86_400
LONG_S = 3 * HOUR_S  # from here on a recording has a heat map
# People go to bed and rise at different times, so the hours between count as neither.
PERIODS_H = {"day": (9, 21), "night": (1, 6)}
SLOT_S = 1800
MIN_WINDOWS = 5  # for a slot or an hour to count
MIN_SLOTS = {"day": 12, "night": 5}  # half of each period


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


def night_dip(windows: pd.DataFrame, start: datetime) -> dict[str, Any]:
    """The fall from day to night. Each half hour has one vote, since rest gives more windows."""
    slots = slot_means(windows, start, SLOT_S)
    hour = slots.index.to_numpy() % DAY_S / HOUR_S
    parts = {name: slots[(hour >= a) & (hour < b)] for name, (a, b) in PERIODS_H.items()}
    dip: dict[str, Any] = {"half_hours": {name: len(part) for name, part in parts.items()}}
    if all(len(part) >= MIN_SLOTS[name] for name, part in parts.items()):
        day, night = parts["day"].mean(), parts["night"].mean()
        dip |= {"day": day.to_dict(), "night": night.to_dict()}
        dip["percent"] = (100 * (1 - night / day)).to_dict()
    return dip
