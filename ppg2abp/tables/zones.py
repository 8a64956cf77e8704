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
_OFFSET = re.compile(
    r"(?i)(?:utc|gmt)? ?(?:([+-]?)(\d{1,2}(?:\.\d+)?)(?::([0-5]\d))?|([+-])(\d\d)([0-5]\d))"
)
_IN_HEADING = re.compile(
    r"(?:(?<![a-z])(?:utc|gmt)|(?-i:UTC|Utc))(?: ?[+-]\d[\d:.]*|(?-i:(?![a-z])))|[+-]\d\d:?\d\d"
    rf"|[a-z]+(?:/[a-z_-]+)+|(?<![a-z])(?-i:{'|'.join(ABBREVIATIONS_H).upper()})(?![a-z.])",
    re.IGNORECASE,
)


@lru_cache
def find_zone(text: str) -> tzinfo | None:
    """The zone with this name, offset (+05:30) or number of hours, if there is one."""
    text = text.strip().replace("−", "-")
    if found := _OFFSET.fullmatch(text):
        sign, whole, minutes = found.groups()[:3] if found[2] else found.groups()[3:]
        hours = float(whole) + int(minutes or 0) / 60
        if hours <= MAX_OFFSET_H and not hours % 0.25:
            return timezone(timedelta(hours=-hours if sign == "-" else hours))
    try:
        return UTC if text.upper() in ("UTC", "GMT", "Z") else ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        offset_h = ABBREVIATIONS_H.get(text.lower())
        return None if offset_h is None else timezone(timedelta(hours=offset_h))


def zone_in(name: str) -> tzinfo | None:
    """The zone in a heading such as `Time (UTC)`, `time_gmt+1` or `Time [Europe/Berlin]`."""
    return next(filter(None, map(find_zone, _IN_HEADING.findall(name))), None)


def _passes(early: np.ndarray, late: np.ndarray, run: slice, usual_s: float) -> np.ndarray | None:
    """The times of a `run` of rows in the hour that comes twice, if their neighbours settle it."""
    before, after = early[: run.start][-1:], late[run.stop :][:1]
    options = [
        np.r_[before, early[run.start : turn], late[turn : run.stop], after]
        for turn in range(run.start, run.stop + 1)
    ]
    options = [times for times in options if np.all(np.diff(times) > 0)]
    if len(options) > 1:  # an ambulatory monitor's readings are evenly spaced
        options = [
            t
            for t in options
            if before.size and after.size and len(early) > 4 and np.diff(t).max() <= 1.5 * usual_s
        ]
    return options[0][before.size :][: run.stop - run.start] if len(options) == 1 else None


def to_unix(moments: Sequence[datetime]) -> tuple[np.ndarray, np.ndarray]:
    """The Unix times of zoned local times in the order logged, and which of them are unclear.

    A time is unclear if the clock skipped it, or showed it twice and the order does not say which.
    """
    early, late = (np.array([m.replace(fold=f).timestamp() for m in moments]) for f in (0, 1))
    unix_s, unclear = early.copy(), early != late
    if not unclear.any():
        return unix_s, unclear
    order = slice(None, None, -1 if early[0] > late[-1] else 1)  # apps list the newest first
    early, late, twice = early[order], late[order], (early < late)[order]
    usual_s = float(np.median(np.diff(early))) if early.size > 1 else 0.0
    for is_twice, group in groupby(range(twice.size), twice.__getitem__):
        rows = list(group)
        run = slice(rows[0], rows[-1] + 1)
        if is_twice and (times := _passes(early, late, run, usual_s)) is not None:
            unix_s[order][run], unclear[order][run] = times, False
    return unix_s, unclear
