"""Times and dates as devices, people and spreadsheets spell them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal
from unicodedata import normalize
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ppg2abp.errors import UserError

DAY_S = 86_400.0
MAX_OFFSET_H = 14
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{4}[-/.:年]\d{1,2}[-/.:月]\d{1,2}日?|\d{8}(?=[t _]\d\d:)"
    r"|\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})"
    rf"|{_DAY}[- /]?{_MONTH}[-, /]*(?:\d{{4}}|\d\d)|{_MONTH} ?{_DAY},? \d{{4}})"
)
_CLOCK = (
    r"(?P<h>\d{1,4}):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>(?:z|utc|gmt)?(?: ?[+-]\d{1,2}(?::?\d\d)?)?)"
)
_TIME = re.compile(rf"(?:{_DATE}(?:$|t|_|,? (?:at )?))?(?:{_CLOCK})?", re.ASCII)


@dataclass(frozen=True)
class Times:
    """A column of times; empty cells are NaN.

    `seconds` count from `midnight`, the start of the first row's day, where there are dates;
    else they are as written: "clock" is hh:mm[:ss] and "minutes" is mm:ss.s. `zone` is the first
    row's, and the other rows are converted to it.
    """

    seconds: np.ndarray
    kind: Literal["dated", "clock", "minutes"]
    midnight: datetime | None = None
    zone: timezone | None = None

    def unwrapped(self) -> np.ndarray:
        """`seconds`, counting on where a clock passes midnight or mm:ss passes the hour."""
        if self.kind == "dated":
            return self.seconds
        period = DAY_S if self.kind == "clock" else 3600.0
        seconds, known = self.seconds.copy(), np.isfinite(self.seconds)
        seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=0) < -period / 2)
        return seconds


def _match(text: str) -> re.Match[str] | None:
    text = " ".join(normalize("NFKC", text).lower().split())
    return _TIME.fullmatch(text) if 0 < len(text) < 64 else None


def is_time(text: str) -> bool:
    """Whether `text` is spelled like a date, a clock time or both."""
    return _match(text) is not None


def with_dates(clocks: list[str], dates: list[str]) -> list[str]:
    """Join two columns. An empty date repeats the one above, as people fill in a diary."""
    joined, day = [], ""
    for clock, cell in zip(clocks, dates, strict=True):
        day = re.sub(r"[ T]00:00(:00)?$", "", cell) or day  # a workbook's dates are midnights
        found = _match(clock)
        joined.append(f"{day} {clock}".strip() if found and not found["date"] else clock)
    return joined


def _date(text: str, day_first: bool) -> date | None:
    parts = re.findall(r"\d+", text)
    numbers = [int(part) for part in parts]
    if name := re.search(_MONTH, text):
        day, month, year = numbers[0], _MONTHS.index(name[0][:3]) + 1, numbers[-1]
    elif len(parts) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif len(parts[0]) == 4:
        year, month, day = numbers
    else:
        day, month, year = numbers
        if not day_first and "." not in text:  # dotted dates are day first everywhere
            day, month = month, day
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day) if 1800 < year < 3000 else None
    except ValueError:
        return None


def _dates(
    rows: dict[str, int], where: Callable[[int], str], near: datetime | None
) -> dict[str, date]:
    """Each spelling's date, with one order of day and month for the whole column."""
    tried = [{text: _date(text, day_first) for text in rows} for day_first in (True, False)]
    valid = [{text: day for text, day in dates.items() if day} for dates in tried]
    whole = [dates for dates in valid if len(dates) == len(rows)]
    if not whole:
        text = next(text for text in rows if text not in max(valid, key=len))
        raise UserError(f"{where(rows[text])}: '{text}' is not a date. Write it as 2024-01-31.")
    if whole[0] == whole[-1]:
        return whole[0]
    if near is not None:
        close = [d for d in whole if abs((min(d.values()) - near.date()).days) <= 1]
        if len(close) == 1:
            return close[0]
    text = next(text for text in rows if whole[0][text] != whole[1][text])
    raise UserError(
        f"{where(rows[text])}: the date '{text}' is ambiguous: {whole[0][text]} or "
        f"{whole[1][text]}. Write dates year first."
    )


def _offset_s(zone: str | None) -> float:
    if not zone:
        return np.nan
    found = re.search(r"([+-])(\d{1,2}?):?(\d\d)?$", zone)
    if not found:
        return 0.0
    sign, hours, minutes = found.groups()
    if minutes and not int(hours) and len(hours) == 1 and ":" not in zone:
        hours, minutes = minutes, None
    return float(f"{sign}1") * (int(hours) * 3600 + int(minutes or 0) * 60)


def _clock_s(found: re.Match[str]) -> float | None:
    hours, minutes, seconds = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if found["fraction"] and not found["s"]:
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or (found["date"] and hours > 24):
        return None
    if found["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (found["half"] == "p")
    fraction = float(f"0.{found['fraction'] or 0}")
    return hours * 3600 + minutes * 60 + seconds + fraction if seconds <= 60 else None


def parse_times(
    texts: Sequence[str], where: Callable[[int], str], near: datetime | None = None
) -> Times:
    """Read a column of times. `where(row)` names a row in errors.

    `near` settles 01/02/2024 when only one reading of the column starts within a day of `near`.
    """
    seconds, offsets = np.full(len(texts), np.nan), np.full(len(texts), np.nan)
    spelled: list[str | None] = [None] * len(texts)
    first_rows: dict[str, int] = {}
    hours = False
    for row, text in enumerate(texts):
        if not text.strip():
            continue
        found = _match(text)
        clock = _clock_s(found) if found and found["h"] else None
        if found is None or clock is None or abs(offset := _offset_s(found["zone"])) >= DAY_S:
            cause = "has no time of day" if found and not found["h"] else "is not a time"
            raise UserError(
                f"{where(row)}: '{text[:40]}' {cause}. Write 14:30:00 or 2024-01-31 14:30:00, "
                "and a zone as +01:00."
            )
        seconds[row], offsets[row], spelled[row] = clock, offset, found["date"]
        hours = hours or bool(found["s"]) or not found["fraction"]
        if found["date"]:
            first_rows.setdefault(found["date"], row)
    known = np.flatnonzero(np.isfinite(seconds))
    dated = np.array([bool(spelled[row]) for row in known])
    for what, has in (("date", dated), ("zone", np.isfinite(offsets[known]))):
        if has.any() and not has.all():
            row = int(known[np.argmin(has)])
            raise UserError(
                f"{where(row)}: '{texts[row]}' has no {what}, though other rows do. "
                "Write every time the same way."
            )
    zone = None
    if known.size and np.isfinite(offsets[known[0]]):
        zone = timezone(timedelta(seconds=offsets[known[0]]))
        seconds -= offsets - offsets[known[0]]
    if not first_rows:
        return Times(seconds, "clock" if hours else "minutes", zone=zone)
    dates = _dates(first_rows, where, near)
    first = next(iter(dates.values()))
    days = {text: (day - first).days for text, day in dates.items()}
    seconds += DAY_S * np.array([days.get(text or "", 0) for text in spelled])
    return Times(seconds, "dated", datetime.combine(first, time(), zone), zone)


def from_unix(seconds: float) -> datetime | None:
    """The UTC time of a count of seconds that falls in 2000-2099; None for any other number."""
    return datetime.fromtimestamp(seconds, UTC) if 946_684_800 <= seconds < 4_102_444_800 else None


def parse_moment(text: str, where: str) -> datetime:
    """One date with its time of day, or Unix time. `where` starts an error."""
    if re.fullmatch(r"\d+(\.\d*)?", text) and (moment := from_unix(float(text))):
        return moment
    times = parse_times([text], lambda _: where)
    if times.midnight is None:
        raise UserError(f"{where}: has no date. Write it as 2024-01-31 14:30:00.")
    return times.midnight + timedelta(seconds=times.seconds[0])


def find_zone(text: str) -> tzinfo | None:
    """The zone with this name, offset (+05:30) or number of hours, if there is one."""
    text = text.strip()
    if found := re.fullmatch(r"(?i)(?:utc|gmt)? ?([+-]?)(\d{1,2}(?:\.\d+)?)(?::([0-5]\d))?", text):
        hours = float(found[2]) + int(found[3] or 0) / 60
        if hours <= MAX_OFFSET_H and not hours % 0.25:
            return timezone(timedelta(hours=-hours if found[1] == "-" else hours))
    try:
        return UTC if text.upper() in ("UTC", "Z") else ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None
