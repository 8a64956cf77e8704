"""What one cell of a table means: a number in any spelling, a missing value or a column name."""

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


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = (
        rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    )
    return re.compile(rf"[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"-?\d+\.(?:\d\d?|\d{4,})", re.ASCII)  # the usual cell; 1.234 is in doubt
_SPELLINGS = {".": _spelling(r"\.", ","), ",": _spelling(",", r"\.")}


def to_number(cell: str, decimal: str) -> float | None:
    """`cell` read with this decimal mark; NaN if it says that it is missing, else None."""
    cell = normalize("NFKC", cell).strip().lstrip("'").replace("−", "-")
    if cell.lower() in MISSING or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float("nan")
    if not _SPELLINGS[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    if _SPELLINGS["."].fullmatch(cell):
        return True
    return cell.lower() not in MISSING and any(to_number(cell, mark) is not None for mark in ".,")


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """A number, a time or a pressure such as 120/80: anything but a name."""
    return is_number(cell) or is_time(cell) or bool(re.fullmatch(r"\d+ ?/ ?\d+", cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these cells prove to be the decimal one. 1,234 and 1.234 prove nothing."""
    votes = dict.fromkeys(".,", 0)
    for cell in cells:
        if _PLAIN.fullmatch(cell):
            votes["."] += 1
        elif "." in cell or "," in cell:
            fits = [mark for mark in votes if to_number(cell, mark) is not None]
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def words(name: str) -> list[str]:
    """The lower-case words of a name, split at punctuation and in camelCase."""
    name = re.sub("mmhg", "mmhg", normalize("NFKC", name), flags=re.IGNORECASE)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


@lru_cache(maxsize=4096)
def keys(name: str) -> tuple[str, str]:
    """A name without case, punctuation and brackets; and the same without a trailing unit."""
    parts = words(_BRACKETS.sub(" ", normalize("NFKC", name))) or words(name)
    bare = parts[:-1] if len(parts) > 1 and parts[-1] in _UNITS else parts
    if len(bare) > 1 and bare[-1] == "in":
        bare = bare[:-1]
    return "".join(parts), "".join(bare)


def unit(name: str) -> str | None:
    """The unit that a name such as `Time [ms]` or `time_s` ends in."""
    parts = words(name)
    return None if not parts or ":" in name else _UNITS.get(parts[-1])
