"""Units of pressure and of time."""

import re

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import words

MMHG_PER_UNIT = {"mmhg": 1.0, "mm_hg": 1.0, "kpa": 7.50062}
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
    """The mmHg in one unit of a column; a name without a unit means mmHg."""
    return MMHG_PER_UNIT["kpa" if "kpa" in column.lower() else "mmhg"]


def parse_time_unit(text: object) -> float:
    """The seconds in a unit such as `ms`, in a tick such as `2.5ms`, or in one of `32768Hz`."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?)? ?(\D*)", str(text).strip().casefold())
    count, name = (float(found[1] or 1), found[2]) if found else (0, "")
    if count and name in ("hz", "khz"):
        return 1 / count / (1000 if name == "khz" else 1)
    if count and name in _SECONDS_PER_UNIT:
        return count * _SECONDS_PER_UNIT[name]
    raise UserError(
        f"time_unit={text} is not known. Give s, ms, us, ns, min or h, a tick's length as in "
        "2.5ms, or its rate as in 32768Hz."
    )


def seconds_per(column: str) -> float | None:
    """The seconds in one unit of a column named like `Time [ms]`, `time_s` or `t (2.5 ms)`."""
    if tick := re.search(r"[(\[] ?(\d*\.?\d+ ?(?:[mun]?s|k?hz)) ?[)\]]", column.lower()):
        return parse_time_unit(tick[1]) if re.search("[1-9]", tick[1]) else None
    parts = [] if ":" in column else words(column)
    if len(parts) > 1 and parts[-2] in ("milli", "micro", "nano", "m", "u", "n"):
        return _SECONDS_PER_UNIT.get("".join(parts[-2:]))
    # The unit is the last word, or is followed by its origin, as in `ms since boot`.
    origin = next((i for i, word in enumerate(parts) if word in ("since", "from", "after")), None)
    return _SECONDS_PER_UNIT.get(parts[:origin][-1]) if parts[:origin] else None
