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
HOUR_S, DAY_S = 3600, 86_400


def zone_of(recording: Recording) -> str:
    """Return the wearer's time zone as text: its name, its offset from UTC, or LOCAL if unnamed.

    It is empty where the recording has no clock, or one that may not be the wearer's.
    """
    start = recording.start_time
    if start is None or not recording.wearers_clock:
        return ""
    if (offset := start.utcoffset()) is None:
        return LOCAL
    return str(start.tzinfo if find_zone(str(start.tzinfo)) else timezone(offset))


def hour_of(moment: time | None) -> float:
    """Return a time of day in hours since midnight, or NaN for None."""
    return np.nan if moment is None else moment.hour + moment.minute / 60 + moment.second / 3600


def _utc_offsets_s(unix_s: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """Return how far each moment's time zone was then ahead of UTC; 0 for an unnamed zone."""
    offsets_s = np.zeros(len(unix_s))
    for zone in set(zones) - {"", LOCAL}:
        rows = (zones == zone) & np.isfinite(unix_s)
        utc = pd.to_datetime(np.floor(unix_s[rows]).astype(np.int64), unit="s")
        shown = utc.tz_localize(UTC).tz_convert(find_zone(zone)).tz_localize(None)
        offsets_s[rows] = (shown - utc).total_seconds()
    return offsets_s


def _as_arrays(unix_s: Any, zones: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return Unix times to the millisecond, and a zone for each, even if one was given for all."""
    unix_s = np.asarray(unix_s, float).round(3)
    return unix_s, np.broadcast_to(np.asarray(zones, object), unix_s.shape)


def clock_hours(unix_s: Any, zones: Any) -> np.ndarray:
    """Return the hour that the wearer's clock showed at each Unix time, following summer time.

    `zones` are as `zone_of` gives them: one for all moments, or one for each.
    """
    unix_s, zones = _as_arrays(unix_s, zones)
    return (unix_s + _utc_offsets_s(unix_s, zones)) % DAY_S / HOUR_S


def clock_times(unix_s: Any, zones: Any) -> np.ndarray:
    """Write each Unix time as the wearer's clock showed it, in ISO 8601.

    The offset from UTC is added unless the zone is LOCAL. NaN gives an empty string.
    """
    unix_s, zones = _as_arrays(unix_s, zones)
    offsets_s = _utc_offsets_s(unix_s, zones)
    shown = np.nan_to_num(unix_s + offsets_s).round().astype(np.int64).astype("datetime64[s]")
    minutes = pd.Series(offsets_s // 60, dtype=int)
    offset_texts = minutes.map({each: _offset_text(each) for each in set(minutes)})
    endings = np.where(zones == LOCAL, "", offset_texts.to_numpy(object))
    return np.where(np.isfinite(unix_s), np.datetime_as_string(shown).astype(object) + endings, "")


def _offset_text(offset_minutes: int) -> str:
    """Write an offset from UTC as ISO 8601 does, such as +05:30."""
    hours, minutes = divmod(abs(offset_minutes), 60)
    return f"{'-' if offset_minutes < 0 else '+'}{hours:02}:{minutes:02}"


def periods(hour: Any, sleep_h: Any = np.nan, wake_h: Any = np.nan) -> np.ndarray:
    """Label each hour of the day `awake`, `asleep`, or with an empty string if it may be either.

    The wearer's own hours of falling asleep and waking decide where they are known. Otherwise the
    fixed CLOCK_PERIODS_H do.
    """
    hour = np.asarray(hour, float)
    night_h = np.asarray(wake_h - sleep_h) % 24
    since_sleep_h = (hour - np.asarray(sleep_h)) % 24
    by_sleep_times = {"awake": since_sleep_h >= night_h, "asleep": since_sleep_h < night_h}
    in_period = []
    for name, (first_h, last_h) in CLOCK_PERIODS_H.items():
        by_clock = (hour >= first_h) & (hour < last_h)
        in_period.append(np.where(np.isfinite(night_h), by_sleep_times[name], by_clock))
    return np.select(in_period, list(CLOCK_PERIODS_H), "")


class Day(NamedTuple):
    """What places a recording in its wearer's day. Each field is one value, or one for each row."""

    start_unix_s: Any = np.nan
    zone: Any = ""
    sleep_h: Any = np.nan
    wake_h: Any = np.nan

    @classmethod
    def of(cls, recording: Recording, sleep: time | None = None, wake: time | None = None) -> "Day":
        """Return a recording's start and time zone, with the hours its wearer slept and woke."""
        return cls(recording.start_unix_s, zone_of(recording), hour_of(sleep), hour_of(wake))


def day_columns(windows: pd.DataFrame, day: Day) -> pd.DataFrame:
    """Return each window's `hour` of the day and `period` (awake or asleep), and the sleep times.

    A window whose reference is a cuff reading counts at that reading's time.
    """
    time_s = windows["start_s"]
    if "ref_time_s" in windows:
        time_s = windows["ref_time_s"].fillna(time_s)
    hour = clock_hours(day.start_unix_s + time_s.to_numpy(float), day.zone)
    columns = {"hour": hour, "period": periods(hour, day.sleep_h, day.wake_h)}
    return pd.DataFrame(columns | {"sleep_h": day.sleep_h, "wake_h": day.wake_h}, windows.index)
