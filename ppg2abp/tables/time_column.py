"""The one decoder of time columns, for recordings, references, cuff files and manifests."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, is_number, keys, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.times import (
    DAY_S,
    Times,
    date_part,
    from_unix,
    has_clock,
    is_time,
    parse_times,
)
from ppg2abp.tables.units import seconds_per
from ppg2abp.tables.zones import find_zone, zone_in

TIME = (
    *("time", "t", "timestamp", "timestamps", "elapsed", "elapsed time", "time elapsed"),
    *("datetime", "unix time", "unix timestamp", "epoch", "ts", "times", "seconds", "sec"),
    *("ms", "millis", "milliseconds", "clock", "zeit", "uhrzeit", "temps", "heure", "tiempo"),
    *("hora", "tijd", "tid", "ora", "tempo", "aika", "czas", "godzina", "saat", "время"),
    *("経過時間", "時刻", "時間", "时间", "시간", "日時"),
)
DATE = (
    "date",
    "datum",
    "fecha",
    "data",
    "dato",
    "tarih",
    "дата",
    "日付",
    "日期",
    "날짜",
    "day",
    "tag",
)
SI_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_TIME_WORDS = frozenset(
    {"time", "timestamp", "timestamps", "datetime", "ts", "stamp", "tick", "ticks", "tics"}
    | {"millis", "micros", "uptime", "elapsed", "clock", "timer", "epoch", "unix", "zeit"}
)
_ZONE = ("timezone", "tz", "zone", "zeitzone", "fuseauhoraire", "zonahoraria", "タイムゾーン")
_OFFSET = ("utcoffset", "timeoffset", "tzoffset", "zoneoffset", "gmtoffset")
# Health apps also log when a row was made or changed, which is not when it was measured.
_BOOKKEEPING = ("creat", "updat", "modif", "sync", "import", "upload", "end", "birth", "receiv")
_HALVES = {"am", "pm", "a.m.", "p.m."}
_SHEET_EPOCH = datetime(1899, 12, 30)
_SHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099


def _zone_column(table: Table) -> str | None:
    def fits(column: str) -> bool:
        return keys(column)[1] in _ZONE or keys(column)[1].endswith(("timezone", *_OFFSET))

    return next(filter(fits, table.columns), None)


def _is_bookkeeping(column: str) -> bool:
    return any(word.startswith(_BOOKKEEPING) for word in words(column))


def _holds(table: Table, column: str, test: Callable[[str], object]) -> bool:
    cells = table.head(column)[:20]
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def time_columns(table: Table) -> list[str]:
    """The columns that are named as times or hold times of day, the likeliest first."""
    zone = _zone_column(table)
    columns = [column for column in table.columns if column != zone]
    exact = [c for alias in TIME for c in columns if keys(alias)[0] in keys(c)]
    loose = [column for column in columns if _TIME_WORDS & set(words(column))]
    spelled = [column for column in columns if _holds(table, column, has_clock)]
    return list(dict.fromkeys([*exact, *sorted(loose + spelled, key=_is_bookkeeping)]))


def date_column(table: Table) -> str | None:
    """The column of dates: one that holds them, or else numbers under such a name."""
    dated = [column for column in table.columns if _holds(table, column, date_part)]
    dated = [c for c in dated if not _is_bookkeeping(c) and "dob" not in words(c)]
    named = [c for alias in DATE for c in table.columns if alias in words(c)]
    numbers = [c for c in named if keys(c)[0] in ("date", "datum", "day")]
    numbers = [column for column in numbers if _holds(table, column, is_number)]
    return next(iter([c for c in named if c in dated] + dated + numbers), None)


def row_zones(table: Table, rows: np.ndarray) -> list[tzinfo | None]:
    """Each row's zone, from a column of zones. An empty cell repeats the one above."""
    zones: list[tzinfo | None] = [None] * rows.size
    if (column := _zone_column(table)) is None:
        return zones
    cells, zone = table.text(column), None
    for i, row in enumerate(rows.tolist()):
        if (cell := cells[row]).lower() not in MISSING:
            zone = find_zone(cell) or zone_in(cell)
            if zone is None:
                raise UserError(
                    f"{table.where(row)}: '{cell[:40]}' in column '{column}' is no known zone. "
                    "Write it as Europe/Berlin or +01:00, or remove the column."
                )
        zones[i] = zone
    return zones


def hhmm_s(values: np.ndarray) -> np.ndarray | None:
    """Numbers such as 610 and 1430 as times of day, if they all can be."""
    known = values[np.isfinite(values)]
    if np.any((known % 1 > 0) | (known < 0) | (known >= 2400) | (known % 100 >= 60)):
        return None
    return values // 100 * 3600 + values % 100 * 60


def _as_clock(cell: str) -> str:
    """0610, 610 or 6.10 as a time of day."""
    found = re.fullmatch(r"([0-2]?\d)(?:([0-5]\d)([0-5]\d)?|\.([0-5]\d))", cell.zfill(4))
    return f"{found[1]}:{found[2] or found[4]}:{found[3] or '00'}" if cell and found else cell


def _as_date(cell: str) -> str:
    """A date column's cell without its time of day; also 20240131, or a spreadsheet's number."""
    if re.fullmatch(r"20\d{6}", cell):
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}"
    if cell.isdecimal() and _SHEET_DAYS[0] <= int(cell) < _SHEET_DAYS[1]:
        return f"{_SHEET_EPOCH + timedelta(int(cell)):%Y-%m-%d}"
    return date_part(cell) or ("" if cell.lower() in MISSING else cell)


def _with_dates(table: Table, clocks: list[str], dates: list[str]) -> Times:
    """Join two columns. An empty date repeats the one above, as people fill in a diary."""
    texts, day = [], ""
    for clock, cell in zip(clocks, dates, strict=True):
        day = cell or day
        texts.append(f"{day} {clock}".strip() if clock and not date_part(clock) else clock)
    times = parse_times(texts, table.where)
    inherits = np.array([not cell for cell in dates])

    def past_midnight(times: Times) -> Times:
        """A monitor may print the date once, and then run on into the next day."""
        rows = np.flatnonzero(np.isfinite(times.seconds))
        steps, seconds, days = np.diff(times.seconds[rows]), times.seconds.copy(), 0
        if np.mean(steps % DAY_S < DAY_S / 2) >= 0.5:  # else the newest come first
            for row, step in zip(rows[1:], steps, strict=True):
                days = days + (step < -DAY_S / 2) if inherits[row] else 0
                seconds[row] += days * DAY_S
        swapped = times.swapped and past_midnight(times.swapped)
        return replace(times, seconds=seconds, swapped=swapped)

    return (
        past_midnight(times) if inherits.any() and np.isfinite(times.seconds).sum() > 1 else times
    )


def _spelled_times(table: Table, column: str, cells: list[str], day: str | None) -> Times:
    halves = (c for c in table.columns if _holds(table, c, lambda cell: cell.lower() in _HALVES))
    if half := next(halves, None):
        cells = [a and f"{a} {b}" for a, b in zip(cells, table.text(half), strict=True)]
    if day is None:
        return parse_times(cells, table.where)
    dates = [_as_date(cell) for cell in table.text(day)]
    if not all(date.isdecimal() for date, cell in zip(dates, cells, strict=True) if date and cell):
        return _with_dates(table, cells, dates)
    times = parse_times(cells, table.where)  # the days of a study, numbered
    days = np.maximum.accumulate([int(date) if date.isdecimal() else -1 for date in dates])
    rising = times.kind == "clock" and days[0] >= 0
    return replace(times, seconds=times.seconds + DAY_S * (days - days[0])) if rising else times


def _unix_times(values: np.ndarray, unit_s: float | None) -> Times | None:
    known = values[np.isfinite(values)]
    middle = float(np.median(known))
    for scale in [unit_s] if unit_s else SI_UNITS_S:
        if first := from_unix(middle * scale):
            midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
            seconds = values * scale
            # A device writes 0 until its clock is set.
            seconds = np.where(values == 0, np.nan, seconds - midnight.timestamp())
            return Times(seconds, "dated", midnight, UTC)
    return None


def _numeric_times(column: str, values: np.ndarray, unit_s: float | None, moments: bool) -> Times:
    known = values[np.isfinite(values)]
    if not known.size:
        return Times(values, "count")
    unit_s = unit_s or seconds_per(column)
    may_be_days = unit_s is None and _SHEET_DAYS[0] <= known.min() <= known.max() < _SHEET_DAYS[1]
    # As seconds, steps this small would be a rate of over 100 kHz.
    if may_be_days and (moments or 0 < np.ptp(known) < 1e-5 * known.size):
        day = float(known[0] // 1)
        seconds = np.round((values - day) * DAY_S, 0 if moments else 6)
        return Times(seconds, "dated", _SHEET_EPOCH + timedelta(day))
    if unix := _unix_times(values, unit_s):
        return unix
    return Times(values * unit_s, "elapsed") if unit_s else Times(values, "count")


def _is_packed(cells: Sequence[str]) -> bool:
    """Whether cells are dates with their times in one number, as in 20240131143000."""
    packed = r"20[0-4]\d(0[1-9]|1[0-2])[0-3]\d[T_ ]?[0-2]\d[0-5]\d([0-5]\d)?"
    return all(re.fullmatch(packed, cell) for cell in cells)


def _unpacked(cell: str) -> str:
    digits = re.sub(r"\D", "", cell)
    return cell and f"{digits[:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:] or '00'}"


def read_times(
    table: Table,
    column: str,
    unit_s: float | None = None,
    rows: np.ndarray | None = None,
    moments: bool = False,
) -> Times:
    """A column of times, with its date and AM/PM columns and the zone in its heading.

    `unit_s` overrules the unit in the column's name. Rows other than `rows` are not read.
    `moments` says that numbers are no elapsed times, so they may be a spreadsheet's dates.
    Day and month may still have to be `settled`.
    """
    head = table.head(column)
    day = date_column(table)
    day = None if day == column or any(map(date_part, head)) else day
    unitless = bool(head) and unit_s is None and not seconds_per(column)
    packed = unitless and _is_packed(head)
    # 610 could be seconds, unless a leading zero, the heading or a date says otherwise.
    padded = any(re.fullmatch(r"0[1-9]\d\d", cell) for cell in head) and head[0] != "0000"
    hhmm = unitless and (padded or "hhmm" in words(column) or bool(day and len(head[0]) > 2))
    hhmm = hhmm and all(_as_clock(cell) != cell for cell in head)
    if packed or hhmm or any(map(is_time, head)):
        cells = ["" if cell.lower() in MISSING else cell for cell in table.text(column)]
        if rows is not None:
            wanted = set(rows.tolist())
            cells = [cell if row in wanted else "" for row, cell in enumerate(cells)]
        if packed or hhmm:
            cells = [_unpacked(cell) if packed else _as_clock(cell) for cell in cells]
        times = _spelled_times(table, column, cells, day)
    else:
        times = _numeric_times(
            column, table.numbers(column, rows), unit_s, moments or "date" in words(column)
        )
    zone = zone_in(column) or zone_in(day or "")
    return _in_zone(times, zone) if zone and times.kind in ("dated", "clock") else times


def _in_zone(times: Times, zone: tzinfo) -> Times:
    if times.zone:
        return times
    return replace(
        times,
        zone=zone,
        midnight=times.midnight and times.midnight.replace(tzinfo=zone),
        swapped=times.swapped and _in_zone(times.swapped, zone),
    )
