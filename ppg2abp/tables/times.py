"""Times as devices, people and spreadsheets spell them."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal, NamedTuple

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.tables.dates import DATE, WEEKDAY, fold_text, to_date
from ppg2abp.tables.zones import ABBREVIATIONS_H

DAY_S = 86_400.0
UNIX_2000_S, UNIX_2100_S = 946_684_800, 4_102_444_800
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
_FARTHEST_S = 500 * 365 * DAY_S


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
        """Return `seconds`, counting on where a clock passes midnight or mm:ss passes the hour."""
        if self.kind not in ("clock", "minutes"):
            return self.seconds
        period_s = DAY_S if self.kind == "clock" else 3600.0
        seconds, known = self.seconds.copy(), np.isfinite(self.seconds)
        wraps = np.diff(seconds[known], prepend=0) < -period_s / 2
        seconds[known] += period_s * np.cumsum(wraps)
        return seconds

    def moment(self, seconds: float) -> datetime | None:
        """Return the date and time of one of `seconds`, or None if it is NaN or has no date."""
        if self.midnight is None or math.isnan(seconds):
            return None
        return self.midnight + timedelta(seconds=seconds)

    def check_span(self, where: Callable[[int], str]) -> None:
        """Refuse a time that is centuries away, which no date could hold. `where` names its row."""
        if (far := np.flatnonzero(np.abs(self.seconds) > _FARTHEST_S)).size:
            raise UserError(
                f"{where(int(far[0]))}: its time is centuries away. Correct it, or name the "
                "column's unit, as in time_ms."
            )

    def take(self, rows: np.ndarray) -> "Times":
        """Return the times of these rows."""
        swapped = self.swapped.take(rows) if self.swapped else None
        return replace(self, seconds=self.seconds[rows], swapped=swapped)

    def _rows_near(self, moment: datetime) -> int:
        """Return how many dated rows are on the day of `moment`, or on a day next to it."""
        assert self.midnight
        days_after_first = self.seconds[np.isfinite(self.seconds)] // DAY_S
        days_apart = days_after_first + (self.midnight.date() - moment.date()).days
        return int(np.count_nonzero(np.abs(days_apart) <= 1))

    def settled(self, near: datetime | None) -> "Times":
        """Return these times with one order of day and month, or refuse them as ambiguous.

        Where both orders fit, the one wins that puts more rows within a day of `near`.
        """
        if self.swapped is None:
            return self
        if near is None or self._rows_near(near) == self.swapped._rows_near(near):
            raise UserError(self.ambiguity)
        is_day_first = self._rows_near(near) > self.swapped._rows_near(near)
        return replace(self, swapped=None) if is_day_first else self.swapped


def _match(text: str) -> re.Match[str] | None:
    """Match a cell as a date, a clock time or both, after rewriting any rarer spelling."""
    if not 0 < len(text) < 100 or _NO_TIME.fullmatch(text):  # most cells are plain numbers
        return None
    text = fold_text(text)
    if text and (found := _TIME.fullmatch(text)):
        return found
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    return _TIME.fullmatch(text) if text else None


def is_time(text: str) -> bool:
    """Return whether `text` is spelled like a date, a clock time or both."""
    return _match(text) is not None


def date_part(text: str) -> str:
    """Return the date in a time's text, or "" if it has none."""
    found = _match(text)
    return found["date"] if found and found["date"] else ""


def has_clock(text: str) -> bool:
    """Return whether `text` is a time of day, with or without a date."""
    found = _match(text)
    return bool(found and found["h"])


def _date_orders(first_rows: dict[str, int], where: Callable[[int], str]) -> list[dict[str, date]]:
    """Return the date of each text, once for each order of day and month that fits them all.

    `first_rows` has the row on which each text first comes, to name one that is no date. Day
    first is listed first, and two orders that agree count as one.
    """
    tried = [{text: to_date(text, day_first) for text in first_rows} for day_first in (True, False)]
    valid = [{text: day for text, day in dates.items() if day} for dates in tried]
    whole = [dates for dates in valid if len(dates) == len(first_rows)]
    if not whole:
        likelier = max(valid, key=len)
        text = next(text for text in first_rows if text not in likelier)
        raise UserError(
            f"{where(first_rows[text])}: '{text}' is not a date. Write it as 2024-01-31."
        )
    return whole[:1] if whole[0] == whole[-1] else whole


def _offset_s(zone: str | None) -> float:
    """Return the seconds by which a zone such as `z`, `cet` or `+01:00` leads UTC; NaN for none."""
    if not zone:
        return np.nan
    found = re.search(r"([+-])(\d{1,2}?):?(\d\d)?$", zone)
    if not found:
        return 3600.0 * ABBREVIATIONS_H.get(zone, 0)
    sign, hours, minutes = found.groups()
    if hours == "0" and minutes and ":" not in zone:  # +002 is a padded number of hours
        hours, minutes = minutes, None
    size_s = float(int(hours) * 3600 + int(minutes or 0) * 60)
    return -size_s if sign == "-" else size_s


def _is_minutes_and_seconds(found: re.Match[str]) -> bool:
    """Return whether a matched time is like 42:27.5, whose fraction shows that it has no hours."""
    return bool(found["fraction"]) and not found["s"]


def _clock_s(found: re.Match[str]) -> float | None:
    """Return the seconds since midnight of a matched time, or None if no clock shows that time."""
    hours, minutes, seconds = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if _is_minutes_and_seconds(found):
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or (found["date"] and hours > 24):
        return None
    if half_of_day := found["half"] or found["lead"]:
        if half_of_day in _AFTERNOON:
            hours = hours % 12 + 12
        elif hours <= 12:
            hours %= 12
        else:
            return None
    if seconds > 60:
        return None
    return hours * 3600 + minutes * 60 + seconds + float(f"0.{found['fraction'] or 0}")


def _iso_times(texts: Sequence[str]) -> Times | None:
    """Read a sensor's many stamps at once, if all are spelled like 2024-01-31 14:30:00.123."""
    if len(texts) < _MANY_ROWS or not all(map(_ISO.fullmatch, texts)):
        return None
    try:
        moments = np.array(texts, "datetime64[us]")
    except ValueError:
        return None
    day = moments[0].astype("datetime64[D]")
    seconds = (moments - day) / np.timedelta64(1, "s")
    return Times(seconds, "dated", datetime.combine(day.item(), time()))


class _TimeCell(NamedTuple):
    """One cell's time of day, its zone's offset or NaN, and its date as written or ""."""

    clock_s: float = np.nan
    offset_s: float = np.nan
    date_text: str = ""
    has_hours: bool = False


def _parse_cell(text: str, row: int, where: Callable[[int], str]) -> _TimeCell:
    """Read one cell of a column of times. Refuse one that is not empty and has no time of day."""
    if not text.strip():
        return _TimeCell()
    found = _match(text)
    if found and found["h"]:
        clock_s, offset_s = _clock_s(found), _offset_s(found["zone"])
        if clock_s is not None and (math.isnan(offset_s) or abs(offset_s) < DAY_S):
            has_hours = not _is_minutes_and_seconds(found)
            return _TimeCell(clock_s, offset_s, found["date"] or "", has_hours)
    cause = "has no time of day" if found and not found["h"] else "is not a time"
    raise UserError(
        f"{where(row)}: '{text[:40]}' {cause}. Write 14:30:00 or 2024-01-31 14:30:00, "
        "and a zone as +01:00."
    )


def _with_days(clock: Times, date_texts: list[str], where: Callable[[int], str]) -> Times:
    """Return times of day as dated times, given each row's date as written.

    If day and month could be either way round, the other way is kept as `swapped`.
    """
    first_rows: dict[str, int] = {}
    for row, text in enumerate(date_texts):
        if text:
            first_rows.setdefault(text, row)

    def dated(dates: dict[str, date]) -> Times:
        """Count each row's time from the midnight that starts the first of these dates."""
        first = next(iter(dates.values()))
        days = np.array([(dates.get(text, first) - first).days for text in date_texts])
        midnight = datetime.combine(first, time(), clock.zone)
        return Times(clock.seconds + DAY_S * days, "dated", midnight, clock.zone)

    orders = _date_orders(first_rows, where)
    if len(orders) == 1:
        return dated(orders[0])
    day_first, month_first = orders
    text = next(text for text in first_rows if day_first[text] != month_first[text])
    ambiguity = (
        f"{where(first_rows[text])}: the date '{text}' is ambiguous: {day_first[text]} or "
        f"{month_first[text]}. Write dates year first."
    )
    return replace(dated(day_first), swapped=dated(month_first), ambiguity=ambiguity)


def parse_times(texts: Sequence[str], where: Callable[[int], str]) -> Times:
    """Read a column of times, to be `settled` before use. `where(row)` names a row in errors.

    Rows in different zones are moved to the clock of the first.
    """
    if quick := _iso_times(texts):
        return quick
    seconds, offsets_s = np.empty(len(texts)), np.empty(len(texts))
    date_texts, has_hours = [], False
    for row, text in enumerate(texts):
        cell = _parse_cell(text, row, where)
        seconds[row], offsets_s[row] = cell.clock_s, cell.offset_s
        date_texts.append(cell.date_text)
        has_hours |= cell.has_hours
    filled = np.flatnonzero(np.isfinite(seconds))
    has_date, has_zone = np.array(date_texts, object)[filled] != "", np.isfinite(offsets_s[filled])
    for part, has_part in (("date", has_date), ("zone", has_zone)):
        if has_part.any() and not has_part.all():
            row = int(filled[~has_part][0])
            raise UserError(
                f"{where(row)}: '{texts[row]}' has no {part}, though other rows do. "
                "Write every time the same way."
            )
    zone = None
    if has_zone.any():
        zone = timezone(timedelta(seconds=offsets_s[filled[0]]))
        seconds -= offsets_s - offsets_s[filled[0]]
    clock = Times(seconds, "clock" if has_hours else "minutes", zone=zone)
    return _with_days(clock, date_texts, where) if has_date.any() else clock


def from_unix(seconds: float) -> datetime | None:
    """Return the UTC time of a count of seconds that falls in 2000-2099, and otherwise None."""
    return datetime.fromtimestamp(seconds, UTC) if UNIX_2000_S <= seconds < UNIX_2100_S else None


def parse_moment(text: str, where: str) -> datetime:
    """Return the moment in one date with its time of day, or a Unix time. `where` starts errors."""
    if re.fullmatch(r"\d+(\.\d*)?", text) and (moment := from_unix(float(text))):
        return moment
    times = parse_times([text], lambda _: where).settled(None)
    if (moment := times.moment(times.seconds[0])) is None:
        raise UserError(f"{where}: has no date. Write it as 2024-01-31 14:30:00.")
    return moment
