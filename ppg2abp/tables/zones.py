"""Time zones by name or offset, and local times across a change to or from summer time."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import groupby
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

MAX_OFFSET_H = 14
# CST, IST and BST each name several zones, so they are left out.
ABBREVIATIONS_H = {
    **{"wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "msk": 3},
    **{"jst": 9, "kst": 9, "hkt": 8, "sgt": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_OFFSETS = (  # as in +5, 5.5 or +05:30, and as in +0530
    re.compile(r"(?i)(?:utc|gmt)? ?([+-]?)(\d{1,2}(?:\.\d+)?)(?::([0-5]\d))?"),
    re.compile(r"(?i)(?:utc|gmt)? ?([+-])(\d\d)([0-5]\d)"),
)
_IN_HEADING = re.compile(
    r"(?:(?<![a-z])(?:utc|gmt)|(?-i:UTC|Utc))(?: ?[+-]\d[\d:.]*|(?-i:(?![a-z])))|[+-]\d\d:?\d\d"
    rf"|[a-z]+(?:/[a-z_-]+)+|(?<![a-z])(?-i:{'|'.join(ABBREVIATIONS_H).upper()})(?![a-z.])",
    re.IGNORECASE,
)


def _fixed_offset(text: str) -> tzinfo | None:
    """Return the zone of an offset such as +05:30 or UTC-3, if some place could have that one."""
    for pattern in _OFFSETS:
        if found := pattern.fullmatch(text):
            sign, whole, minutes = found.groups()
            hours = float(whole) + int(minutes or 0) / 60
            if hours <= MAX_OFFSET_H and hours % 0.25 == 0:
                return timezone(timedelta(hours=-hours if sign == "-" else hours))
    return None


@lru_cache
def find_zone(text: str) -> tzinfo | None:
    """Return the zone with this name, abbreviation, offset or number of hours, if there is one."""
    text = text.strip().replace("−", "-")
    if offset := _fixed_offset(text):
        return offset
    try:
        return UTC if text.upper() in ("UTC", "GMT", "Z") else ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        offset_h = ABBREVIATIONS_H.get(text.lower())
        return None if offset_h is None else timezone(timedelta(hours=offset_h))


def zone_in(name: str) -> tzinfo | None:
    """Return the zone in a heading such as `Time (UTC)`, `time_gmt+1` or `Time [Europe/Berlin]`."""
    zones = (find_zone(candidate) for candidate in _IN_HEADING.findall(name))
    return next((zone for zone in zones if zone), None)


def _settle_repeated_hour(early_s: np.ndarray, late_s: np.ndarray, run: slice) -> np.ndarray | None:
    """Return the Unix times of a `run` of rows in the hour that comes twice, if order settles them.

    `early_s` and `late_s` are every row's time before and after the clocks went back. The change
    is tried at each place in the run, and must be the only one that keeps the rows in order.
    """
    before, after = early_s[: run.start][-1:], late_s[run.stop :][:1]
    options = [
        np.concatenate([before, early_s[run.start : change], late_s[change : run.stop], after])
        for change in range(run.start, run.stop + 1)
    ]
    options = [times for times in options if np.all(np.diff(times) > 0)]
    if len(options) > 1 and before.size and after.size and early_s.size > 4:
        # An ambulatory monitor's readings are evenly spaced, so a wrong option leaves a gap.
        usual_step_s = np.median(np.diff(early_s))
        options = [times for times in options if np.diff(times).max() <= 1.5 * usual_step_s]
    if len(options) != 1:
        return None
    return options[0][before.size : before.size + run.stop - run.start]


def to_unix(moments: Sequence[datetime]) -> tuple[np.ndarray, np.ndarray]:
    """Return the Unix times of zoned local times in the order logged, and which are unclear.

    A time is unclear if the clock skipped it, or showed it twice and the order does not say which.
    """
    early_s = np.array([moment.replace(fold=0).timestamp() for moment in moments])
    late_s = np.array([moment.replace(fold=1).timestamp() for moment in moments])
    unix_s, unclear = early_s.copy(), early_s != late_s
    if not unclear.any():
        return unix_s, unclear
    rows = np.arange(len(moments))
    if early_s[0] > late_s[-1]:  # apps list the newest first
        rows = rows[::-1]
    early_s, late_s = early_s[rows], late_s[rows]
    for comes_twice, group in groupby(range(rows.size), lambda i: early_s[i] < late_s[i]):
        places = list(group)
        run = slice(places[0], places[-1] + 1)
        if comes_twice and (times := _settle_repeated_hour(early_s, late_s, run)) is not None:
            unix_s[rows[run]], unclear[rows[run]] = times, False
    return unix_s, unclear
