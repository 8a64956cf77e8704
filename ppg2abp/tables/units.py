"""Units of pressure and of time."""

import math
import re
from itertools import takewhile

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import words

MMHG_PER_UNIT = {"mmhg": 1.0, "mm_hg": 1.0, "kpa": 7.50062}
_HZ_PER_UNIT = {"hz": 1, "khz": 1000}
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden", "秒"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "usecs", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden"), 3600.0),
    **dict.fromkeys(("d", "days"), 86_400.0),
    "ミリ秒": 1e-3,
}


def mmhg_per(column: str) -> float:
    """Return the mmHg in one unit of a column. A name without a unit means mmHg."""
    return MMHG_PER_UNIT["kpa" if "kpa" in column.lower() else "mmhg"]


def parse_time_unit(text: object) -> float:
    """Return the seconds in a unit such as `ms`, in a tick such as `2.5ms`, or one of `32768Hz`."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?)? ?(\D*)", str(text).strip().casefold())
    if found and 0 < (count := float(found[1] or 1)) < math.inf:
        if found[2] in _HZ_PER_UNIT:
            return 1 / count / _HZ_PER_UNIT[found[2]]
        if found[2] in _SECONDS_PER_UNIT:
            return count * _SECONDS_PER_UNIT[found[2]]
    raise UserError(
        f"time_unit={text} is not known. Give s, ms, us, ns, min or h, a tick's length as in "
        "2.5ms, or its rate as in 32768Hz."
    )


def seconds_per(column: str) -> float | None:
    """Return the seconds in one unit of a column named like `Time [ms]`, `time_s` or `t (2.5 ms)`.

    A name without a unit of time gives None, and so does a format such as `hh:mm:ss`.
    """
    if tick := re.search(r"[(\[] ?(\d*\.?\d+ ?(?:[mun]?s|k?hz)) ?[)\]]", column.lower()):
        is_zero = not re.search("[1-9]", tick[1])
        return None if is_zero else parse_time_unit(tick[1])
    if ":" in column:
        return None
    parts = words(column)
    if len(parts) > 1 and parts[-2] in ("milli", "micro", "nano", "m", "u", "n"):  # as in mSec
        return _SECONDS_PER_UNIT.get(parts[-2] + parts[-1])
    # The unit is the last word, or is followed by its origin, as in `ms since boot`.
    before_origin = list(takewhile(lambda word: word not in ("since", "from", "after"), parts))
    return _SECONDS_PER_UNIT.get(before_origin[-1]) if before_origin else None
