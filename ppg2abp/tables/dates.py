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


def fold_text(text: str) -> str:
    """Return text in lower case, with single spaces and no accents, as the date patterns expect."""
    if not text.isascii():
        text = normalize("NFC", "".join(c for c in normalize("NFKD", text) if not combining(c)))
    return " ".join(text.lower().split())


def to_date(text: str, day_first: bool) -> date | None:
    """Return the date of a text that fits the pattern `DATE`, or None if there is no such day.

    `day_first` says whether 01/02/2024 is in February. Other spellings leave no doubt.
    """
    digit_groups = re.findall(r"\d+", text)
    numbers = [int(group) for group in digit_groups]
    year_first = len(digit_groups[0]) == 4
    if month_name := re.search(_MONTH_START, text):
        day, year = reversed(numbers) if year_first else numbers
        month = _MONTHS[month_name[0]]
    elif len(numbers) == 1:  # 20240131
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif year_first:
        year, month, day = numbers
    elif day_first or "." in text:  # dotted dates are day first everywhere
        day, month, year = numbers
    else:
        month, day, year = numbers
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return date(year, month, day) if 1800 < year < 3000 else None
    except ValueError:
        return None
