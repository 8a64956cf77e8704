"""Times as devices, people and spreadsheets spell them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.tables.dates import DATE, WEEKDAY, plain, to_date
from ppg2abp.tables.zones import ABBREVIATIONS_H

DAY_S = 86_400.0
_AFTERNOON = ("p", "午後", "下午", "오후")
_ZONE = rf"(?:z|utc|gmt)?(?: ?[+-]\d{{1,2}}(?::?\d\d)?)?|{'|'.join(ABBREVIATIONS_H)}"
_CLOCK = (
    r"(?:(?P<lead>午前|午後|上午|下午|오전|오후) ?)?"
    r"(?P<h>\d{1,4}):(?P<m>\d\d|\d(?=:))(?::(?P<s>\d\d?))?"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?(?: ?(?:uhr|h|hrs))?"
    rf" ?(?:(?P<half>[ap])\.? ?m\.?)? ?(?P<zone>{_ZONE})"
    r"(?:(?<=[+-]\d{4})(?: \(.*\)| [a-z]{3,4})|(?<=[+-]\d\d:\d\d)\[.*\])?"  # the offset's name
)
_JOINT = r"$|t|_|,|[,;]? (?:(?:at|um|a|a las|as|om|kl\.?|klo|-) )?|-"
_TIME = re.compile(rf"(?:(?:{WEEKDAY},? )?(?P<date>{DATE})(?:{_JOINT}))?(?:{_CLOCK})?", re.ASCII)
# Rarer spellings, each with the usual one that it is rewritten to.
_RESPELLINGS = [
    (re.compile(pattern, re.ASCII), usual)
    for pattern, usual in (
        (r"^['\[]+(.*?)['\]]*$", r"\1"),
        (r"\b(\d\d?) ?h ?(\d\d)$", r"\1:\2"),  # 6h10
        (r"^(\d\d?)\.?(\d\d)? ?([ap]\.?m\.?)$", lambda m: f"{m[1]}:{m[2] or '00'} {m[3]}"),
        (rf"^({DATE})({_JOINT})(\d\d?)\.(\d\d)\.(\d\d)$", r"\1 \3:\4:\5"),
        (rf"^({DATE})({_JOINT})(\d\d?)\.(\d\d)$", r"\1 \3:\4"),
        (r"^(\w+ \w+ \d\d?) (\d\d:\d\d:\d\d(?: \S+)?) (\d{4})$", r"\1 \3 \2"),  # C's and Java's
        (rf"^(\d\d?:[\d:.]+(?: ?[ap]m)?),? ({DATE})$", r"\2 \1"),
    )
]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?", re.ASCII)
_NO_TIME = re.compile(r"-?\d*\.?\d*|\D*")
_MANY_ROWS = 1000


@dataclass(frozen=True)
class Times:
    """A column of times; empty cells are NaN.

    "dated" `seconds` count from `midnight`, the start of the first row's day. A "clock" is
    hh:mm[:ss] and "minutes" are mm:ss.s, both without a date. "elapsed" are numbers in a known
    unit, and a "count" is in an unknown one, so its `seconds` are as written. All rows are on the
    clock of `zone`, where the file gives one.
    """

    seconds: np.ndarray
    kind: Literal["dated", "clock", "minutes", "elapsed", "count"]
    midnight: datetime | None = None
    zone: tzinfo | None = None
    # Where day and month could be the other way round: that reading, and the error that says so.
    swapped: "Times | None" = None
    ambiguity: str = ""

    @property
    def has_times_of_day(self) -> bool:
        """Whether these are times on a clock, with or without dates, and not elapsed times."""
        return self.kind in ("dated", "clock")

    def unwrapped(self) -> np.ndarray:
        """`seconds`, counting on where a clock passes midnight or mm:ss passes the hour."""
        if self.kind not in ("clock", "minutes"):
            return self.seconds
        period = DAY_S if self.kind == "clock" else 3600.0
        seconds, known = self.seconds.copy(), np.isfinite(self.seconds)
        seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=0) < -period / 2)
        return seconds

    def moment(self, seconds: float) -> datetime | None:
        """The date and time of one of `seconds`, where there are dates."""
        return self.midnight and self.midnight + timedelta(seconds=seconds)

    def take(self, rows: np.ndarray) -> "Times":
        swapped = self.swapped and self.swapped.take(rows)
        return replace(self, seconds=self.seconds[rows], swapped=swapped)

    def _days_from(self, near: datetime) -> np.ndarray:
        assert self.midnight
        days = self.seconds[np.isfinite(self.seconds)] // DAY_S
        return np.abs(days + (self.midnight.date() - near.date()).days)

    def settled(self, near: datetime | None) -> "Times":
        """With one order of day and month: the only one that puts rows within a day of `near`."""
        if self.swapped is None:
            return self
        both = replace(self, swapped=None), self.swapped
        close = [np.count_nonzero(times._days_from(near) <= 1) if near else 0 for times in both]
        if close[0] == close[1]:
            raise UserError(self.ambiguity)
        return both[int(close[1] > close[0])]


def _match(text: str) -> re.Match[str] | None:
    if not 0 < len(text) < 100 or _NO_TIME.fullmatch(text):
        return None
    text = plain(text)
    if text and (found := _TIME.fullmatch(text)):
        return found
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return _TIME.fullmatch(text) if text else None


def is_time(text: str) -> bool:
    """Whether `text` is spelled like a date, a clock time or both."""
    return _match(text) is not None


def date_part(text: str) -> str:
    """The date in a time, if it has one."""
    found = _match(text)
    return (found and found["date"]) or ""


def has_clock(text: str) -> bool:
    found = _match(text)
    return bool(found and found["h"])


def _date_orders(rows: dict[str, int], where: Callable[[int], str]) -> list[dict[str, date]]:
    """Each spelling's date, for each order of day and month that fits the whole column."""
    tried = [{text: to_date(text, day_first) for text in rows} for day_first in (True, False)]
    valid = [{text: day for text, day in dates.items() if day} for dates in tried]
    whole = [dates for dates in valid if len(dates) == len(rows)]
    if not whole:
        text = next(text for text in rows if text not in max(valid, key=len))
        raise UserError(f"{where(rows[text])}: '{text}' is not a date. Write it as 2024-01-31.")
    return whole[:1] if whole[0] == whole[-1] else whole


def _offset_s(zone: str | None) -> float:
    if not zone:
        return np.nan
    found = re.search(r"([+-])(\d{1,2}?):?(\d\d)?$", zone)
    if not found:
        return 3600.0 * ABBREVIATIONS_H.get(zone, 0)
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
    if half := found["half"] or found["lead"]:
        if hours > 12 and half not in _AFTERNOON:
            return None
        hours = hours % 12 + 12 * (half in _AFTERNOON)
    fraction = float(f"0.{found['fraction'] or 0}")
    return hours * 3600 + minutes * 60 + seconds + fraction if seconds <= 60 else None


def _iso_times(texts: Sequence[str]) -> Times | None:
    """A sensor's many stamps at once, if all are spelled 2024-01-31 14:30:00.123."""
    if len(texts) < _MANY_ROWS or not all(map(_ISO.fullmatch, texts)):
        return None
    try:
        moments = np.array(texts, "datetime64[us]")
    except ValueError:
        return None
    day = moments[0].astype("datetime64[D]")
    seconds = (moments - day) / np.timedelta64(1, "s")
    return Times(seconds, "dated", datetime.combine(day.item(), time()))


def parse_times(texts: Sequence[str], where: Callable[[int], str]) -> Times:
    """Read a column of times, to be `settled` before use. `where(row)` names a row in errors."""
    if quick := _iso_times(texts):
        return quick
    seconds, offsets = np.full(len(texts), np.nan), np.full(len(texts), np.nan)
    spelled = [""] * len(texts)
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
        seconds[row], offsets[row], spelled[row] = clock, offset, found["date"] or ""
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

    def on(dates: dict[str, date]) -> Times:
        first = next(iter(dates.values()))
        days = np.array([(dates.get(text, first) - first).days for text in spelled])
        return Times(seconds + DAY_S * days, "dated", datetime.combine(first, time(), zone), zone)

    usual, *other = _date_orders(first_rows, where)
    if not other:
        return on(usual)
    text = next(text for text in first_rows if usual[text] != other[0][text])
    ambiguity = (
        f"{where(first_rows[text])}: the date '{text}' is ambiguous: {usual[text]} or "
        f"{other[0][text]}. Write dates year first."
    )
    return replace(on(usual), swapped=on(other[0]), ambiguity=ambiguity)


def from_unix(seconds: float) -> datetime | None:
    """The UTC time of a count of seconds that falls in 2000-2099; None for any other number."""
    return datetime.fromtimestamp(seconds, UTC) if 946_684_800 <= seconds < 4_102_444_800 else None


def parse_moment(text: str, where: str) -> datetime:
    """One date with its time of day, or Unix time. `where` starts an error."""
    if re.fullmatch(r"\d+(\.\d*)?", text) and (moment := from_unix(float(text))):
        return moment
    times = parse_times([text], lambda _: where).settled(None)
    if (moment := times.moment(times.seconds[0])) is None:
        raise UserError(f"{where}: has no date. Write it as 2024-01-31 14:30:00.")
    return moment
