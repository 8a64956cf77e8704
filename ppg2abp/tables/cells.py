"""What one cell of a table means: a number in any spelling, a missing value or a column name."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from unicodedata import normalize

from ppg2abp.tables.times import is_time

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"})
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "秒"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds", "ミリ秒"), "ms"),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nanos", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minutes"), "min"),
    **dict.fromkeys(("h", "hours"), "h"),
    **{unit: unit for unit in ("mmhg", "kpa", "hz", "bpm", "g", "mg", "mv", "au", "nu")},
}
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks for decimals and for groups of digits."""
    in_thousands = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"  # 1,234,567 or 1 234 567
    in_lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"  # 12,34,567, as in India
    whole = rf"(?:\d+|{in_thousands}|{in_lakhs})"
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER_BY_MARK = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}
_CLEAR_POINT = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})", re.ASCII)  # the usual cell; 1.234 is in doubt


def to_number(cell: str, decimal: str) -> float | None:
    """Return a cell's number, read with this decimal mark.

    A cell that says it is missing or infinite gives NaN, and any other text None.
    """
    cell = normalize("NFKC", cell).strip().lstrip("'").replace("−", "-")
    if cell.lower() in MISSING or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return math.nan
    if not _NUMBER_BY_MARK[decimal].fullmatch(cell):
        return None
    ungrouped = re.sub(rf"[^\deE+\-{decimal}]", "", cell)
    number = float(ungrouped.replace(",", "."))
    return number if math.isfinite(number) else math.nan


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number, with either a decimal point or a decimal comma."""
    if _NUMBER_BY_MARK["."].fullmatch(cell):  # the usual case, which needs no cleaning
        return True
    return cell.lower() not in MISSING and any(to_number(cell, mark) is not None for mark in ".,")


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a time or a pressure such as 120/80, and so no name."""
    return is_number(cell) or is_time(cell) or bool(re.fullmatch(r"\d+ ?/ ?\d+", cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that most of these cells prove to be the decimal one, if any do.

    A cell is proof if it is a number with only one of the marks, so 1,234 and 1.234 are none.
    """
    votes = {".": 0, ",": 0}
    for cell in cells:
        if _CLEAR_POINT.fullmatch(cell):
            votes["."] += 1
        elif "." in cell or "," in cell:
            fitting = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def words(name: str) -> list[str]:
    """Return the lower-case words of a name, split at punctuation and in camelCase."""
    name = normalize("NFKC", name)
    name = re.sub("mmhg", "mmhg", name, flags=re.IGNORECASE)  # mmHg is one word
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.casefold())


@lru_cache(maxsize=4096)
def keys(name: str) -> tuple[str, str]:
    """Return two forms in which to compare a column's name: with and without a trailing unit.

    Both lack case, punctuation and text in brackets. `Time in ms (UTC)` gives `timeinms`, `time`.
    """
    parts = words(_BRACKETS.sub(" ", normalize("NFKC", name))) or words(name)
    bare = parts[:-1] if len(parts) > 1 and parts[-1] in _UNITS else parts
    if len(bare) > 1 and bare[-1] == "in":
        bare = bare[:-1]
    return "".join(parts), "".join(bare)


def unit(name: str) -> str | None:
    """Return the unit that a name such as `Time [ms]` or `time_s` ends in; `h:m:s` has none."""
    parts = words(name)
    return None if not parts or ":" in name else _UNITS.get(parts[-1])
