"""The wearer's clock: what it showed at a moment, and whether they were asleep."""

from datetime import UTC, time, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.recording import Recording
from ppg2abp.tables.zones import find_zone

LOCAL = "local"  # the wearer's clock, in a zone that is not named
# People go to bed and rise at different times, so the hours between these count as neither.
CLOCK_PERIODS_H = {"awake": (9, 21), "asleep": (1, 6)}


def zone_of(recording: Recording) -> str:
    """The wearer's zone as text. It is empty where the clock, if any, may not be theirs."""
    start = recording.start_time
    if start is None or not recording.wearers_clock:
        return ""
    if (offset := start.utcoffset()) is None:
        return LOCAL
    return str(start.tzinfo if find_zone(str(start.tzinfo)) else timezone(offset))


def hour_of(moment: time | None) -> float:
    return np.nan if moment is None else moment.hour + moment.minute / 60 + moment.second / 3600


def _offsets_s(unix_s: np.ndarray, zones: np.ndarray) -> np.ndarray:
    offsets_s = np.zeros(len(unix_s))
    for zone in set(zones) - {"", LOCAL}:
        rows = (zones == zone) & np.isfinite(unix_s)
        utc = pd.to_datetime(np.floor(unix_s[rows]).astype(np.int64), unit="s")
        shown = utc.tz_localize(UTC).tz_convert(find_zone(zone)).tz_localize(None)
        offsets_s[rows] = (shown - utc).total_seconds()
    return offsets_s


def _arrays(unix_s: Any, zones: Any) -> tuple[np.ndarray, np.ndarray]:
    unix_s = np.asarray(unix_s, float).round(3)
    return unix_s, np.broadcast_to(np.asarray(zones, object), unix_s.shape)


def clock_hours(unix_s: Any, zones: Any) -> np.ndarray:
    """The hour of the day at each moment, following summer time. `zones` are `zone_of`'s."""
    unix_s, zones = _arrays(unix_s, zones)
    return (unix_s + _offsets_s(unix_s, zones)) % 86_400 / 3600


def clock_times(unix_s: Any, zones: Any) -> np.ndarray:
    """Each moment in ISO 8601, with its offset where the zone is known. NaN gives no text."""
    unix_s, zones = _arrays(unix_s, zones)
    offsets_s = _offsets_s(unix_s, zones)
    shown = np.nan_to_num(unix_s + offsets_s).round().astype(np.int64).astype("datetime64[s]")
    minutes = pd.Series(offsets_s // 60, dtype=int)
    words = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
    ends = np.where(zones == LOCAL, "", minutes.map(words).to_numpy(object))
    return np.where(np.isfinite(unix_s), np.datetime_as_string(shown).astype(object) + ends, "")


def periods(hour: Any, sleep_h: Any = np.nan, wake_h: Any = np.nan) -> np.ndarray:
    """`awake`, `asleep` or nothing at each hour: by the times of sleep, else by the clock."""
    hour, night_h = np.asarray(hour, float), np.asarray(wake_h - sleep_h) % 24
    told, since_h = np.isfinite(night_h), (hour - np.asarray(sleep_h)) % 24
    own = {"awake": since_h >= night_h, "asleep": since_h < night_h}
    rules = [
        np.where(told, own[name], (hour >= first) & (hour < last))
        for name, (first, last) in CLOCK_PERIODS_H.items()
    ]
    return np.select(rules, list(CLOCK_PERIODS_H), "")


class Day(NamedTuple):
    """What places a recording in its wearer's day: a value each, or one for each of some rows."""

    start_unix_s: Any = np.nan
    zone: Any = ""
    sleep_h: Any = np.nan
    wake_h: Any = np.nan

    @classmethod
    def of(cls, recording: Recording, sleep: time | None = None, wake: time | None = None) -> "Day":
        return cls(recording.start_unix_s, zone_of(recording), hour_of(sleep), hour_of(wake))


def day_columns(windows: pd.DataFrame, day: Day) -> pd.DataFrame:
    """Each window's `hour` and `period`, with the times of sleep. A reading's has its time."""
    time_s = windows["start_s"]
    if "ref_time_s" in windows:
        time_s = windows["ref_time_s"].fillna(time_s)
    hour = clock_hours(day.start_unix_s + time_s.to_numpy(float), day.zone)
    columns = {"hour": hour, "period": periods(hour, day.sleep_h, day.wake_h)}
    return pd.DataFrame(columns | {"sleep_h": day.sleep_h, "wake_h": day.wake_h}, windows.index)
