"""Dates in the spellings and languages of exports."""

import re
from datetime import date
from unicodedata import combining, normalize

# How each month's name starts in English, German, Dutch, the Nordic and Romance languages, Polish,
# Turkish and Russian, without accents. The longest start that fits decides.
_MONTH_STARTS = (
    "jan gen ene ian tammi sty oca янв",
    "feb fev helmi lut sub фев",
    "mar mrz mrt maar maer maalis мар",
    "apr avr abr huhti kwi nis апр",
    "may mai mei maj mag touko маи мая",
    "jun juin giu iun kesa cze haz июн",
    "jul juil lug iul heina lip tem июл",
    "aug aou ago elo sie agu авг",
    "sep set syys wrz eyl сен",
    "oct okt ott out loka paz eki окт",
    "nov noi marras lis kas ноя",
    "dec dez des dic joulu gru ara дек",
)
_MONTHS = {start: i + 1 for i, starts in enumerate(_MONTH_STARTS) for start in starts.split()}
_MONTH_START = "|".join(sorted(_MONTHS, key=len, reverse=True))
_MONTH = rf"(?:{_MONTH_START})[a-zıа-я]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|er|\.)?"
WEEKDAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mar|mer|mie|jeu|jue|gio|ven|vie"
    r"|sab|dim|dom|maa|din|woe|vri|zat|zon)[a-z]*|mo|di|mi|do|fr|sa|so|ma|wo|vr|za|zo)\.?"
)
DATE = (
    r"\d{4}(?:[-/:]|[.年년] ?)\d{1,2}(?:[-/:]|[.月월] ?)\d{1,2}[日일.]?|\d{8}(?=[t _]\d\d:)"
    r"|\d{1,2}(?:[-/]|\. ?)\d{1,2}(?:[-/]|\. ?)(?:\d{4}|\d\d)"
    rf"|{_DAY}(?: de |[- /])?{_MONTH}(?: de |[-, /]*)(?:\d{{4}}|\d\d)(?: ?г\.?)?"
    rf"|{_MONTH}[- ]?{_DAY}(?:, ?|[- ])\d{{4}}|\d{{4}}[- ]{_MONTH}[- ]\d{{1,2}}"
)


def plain(text: str) -> str:
    """Lower case with single spaces and no accents, as the patterns here are written."""
    if not text.isascii():
        text = normalize("NFC", "".join(c for c in normalize("NFKD", text) if not combining(c)))
    return " ".join(text.lower().split())


def to_date(text: str, day_first: bool) -> date | None:
    """The date of a text that fits `DATE`; None if there is no such day."""
    parts = re.findall(r"\d+", text)
    numbers = [int(part) for part in parts]
    if name := re.search(_MONTH_START, text):
        day, year = numbers[::-1] if len(parts[0]) == 4 else numbers
        month = _MONTHS[name[0]]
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
