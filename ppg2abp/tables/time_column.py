"""The one decoder of time columns, for recordings, references, cuff files and manifests."""

import re
from collections.abc import Callable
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
    *("date", "datum", "fecha", "data", "dato", "tarih", "дата", "日付", "日期", "날짜"),
    *("day", "tag"),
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
_PACKED = re.compile(r"20[0-4]\d(0[1-9]|1[0-2])[0-3]\d[T_ ]?[0-2]\d[0-5]\d([0-5]\d)?")
_SHEET_EPOCH = datetime(1899, 12, 30)
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099


def _zone_column(table: Table) -> str | None:
    """Return the column that is named as a time zone or an offset from UTC, if there is one."""
    for column in table.columns:
        _, name = keys(column)
        if name in _ZONE or name.endswith(("timezone", *_OFFSET)):
            return column
    return None


def _is_bookkeeping(column: str) -> bool:
    """Return whether a column of times is named for something else than when it was measured."""
    return any(word.startswith(_BOOKKEEPING) for word in words(column))


def _mostly(table: Table, column: str, test: Callable[[str], object]) -> bool:
    """Return whether over half of a column's first cells pass a test."""
    cells = table.head(column)[:20]
    return len([cell for cell in cells if test(cell)]) > len(cells) / 2


def time_columns(table: Table) -> list[str]:
    """Return the columns that are named as times or hold times of day, the likeliest first."""
    zone = _zone_column(table)
    columns = [column for column in table.columns if column != zone]
    named = [c for alias in TIME for c in columns if keys(alias)[0] in keys(c)]
    with_time_word = [column for column in columns if _TIME_WORDS & set(words(column))]
    with_clock_cells = [column for column in columns if _mostly(table, column, has_clock)]
    others = sorted(with_time_word + with_clock_cells, key=_is_bookkeeping)  # those come last
    return list(dict.fromkeys(named + others))


def date_column(table: Table) -> str | None:
    """Return the column that gives each row's day, if there is one.

    One that holds dates comes first, above all if it is named so. A column of numbers must be
    called `date` or `day`.
    """
    with_dates = [
        column
        for column in table.columns
        if _mostly(table, column, date_part)
        if not _is_bookkeeping(column) and "dob" not in words(column)
    ]
    named = [column for alias in DATE for column in table.columns if alias in words(column)]
    with_numbers = [
        column
        for column in named
        if keys(column)[0] in ("date", "datum", "day") and _mostly(table, column, is_number)
    ]
    ranked = [column for column in named if column in with_dates] + with_dates + with_numbers
    return ranked[0] if ranked else None


def row_zones(table: Table, rows: np.ndarray) -> list[tzinfo | None]:
    """Return the zone of each of these rows, from a column of zones; None without such a column.

    An empty cell repeats the one above.
    """
    if (column := _zone_column(table)) is None:
        return [None] * rows.size
    cells, zone, zones = table.text(column), None, []
    for row in rows.tolist():
        if (cell := cells[row]).lower() not in MISSING:
            zone = find_zone(cell) or zone_in(cell)
            if zone is None:
                raise UserError(
                    f"{table.where(row)}: '{cell[:40]}' in column '{column}' is no known zone. "
                    "Write it as Europe/Berlin or +01:00, or remove the column."
                )
        zones.append(zone)
    return zones


def hhmm_s(values: np.ndarray) -> np.ndarray | None:
    """Return numbers such as 610 and 1430 as seconds since midnight, if all can be times of day."""
    known = values[np.isfinite(values)]
    if np.any((known % 1 > 0) | (known < 0) | (known >= 2400) | (known % 100 >= 60)):
        return None
    hours, minutes = np.divmod(values, 100)
    return hours * 3600 + minutes * 60


def _with_colons(cell: str) -> str:
    """Return 0610, 610, 061000 or 6.10 as a time with colons, and any other cell as it is."""
    found = re.fullmatch(r"([0-2]?\d)(?:([0-5]\d)([0-5]\d)?|\.([0-5]\d))", cell.zfill(4))
    if not cell or not found:
        return cell
    hours, minutes, seconds, minutes_after_point = found.groups()
    return f"{hours}:{minutes or minutes_after_point}:{seconds or '00'}"


def _date_text(cell: str) -> str:
    """Return a date column's cell as a date alone, also from 20240131 or a spreadsheet's number.

    A missing date gives "". Anything else, such as the number of a study's day, stays as it is.
    """
    if re.fullmatch(r"20\d{6}", cell):
        return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}"
    if cell.isdecimal() and SPREADSHEET_DAYS[0] <= float(cell) < SPREADSHEET_DAYS[1]:
        return f"{_SHEET_EPOCH + timedelta(float(cell)):%Y-%m-%d}"
    return date_part(cell) or ("" if cell.lower() in MISSING else cell)


def _run_past_midnight(times: Times, lacks_date: np.ndarray) -> Times:
    """Move rows that have no date of their own to the next day, once their clock passes midnight.

    A monitor may print the date on its first row only. Rows listed newest first stay as they are.
    """
    rows = np.flatnonzero(np.isfinite(times.seconds))
    steps_s, seconds = np.diff(times.seconds[rows]), times.seconds.copy()
    if steps_s.size and np.mean(steps_s % DAY_S < DAY_S / 2) >= 0.5:  # most steps go forward
        days = 0
        for row, step_s in zip(rows[1:], steps_s, strict=True):
            if not lacks_date[row]:
                days = 0
            elif step_s < -DAY_S / 2:
                days += 1
            seconds[row] += days * DAY_S
    swapped = _run_past_midnight(times.swapped, lacks_date) if times.swapped else None
    return replace(times, seconds=seconds, swapped=swapped)


def _with_dates(table: Table, clocks: list[str], dates: list[str]) -> Times:
    """Read times of day together with a column of dates. An empty date repeats the one above."""
    texts, day = [], ""
    for clock, own_day in zip(clocks, dates, strict=True):
        day = own_day or day
        texts.append(f"{day} {clock}".strip() if clock and not date_part(clock) else clock)
    times = parse_times(texts, table.where)
    lacks_date = np.array([not own_day for own_day in dates])
    return _run_past_midnight(times, lacks_date) if lacks_date.any() else times


def _with_day_numbers(times: Times, day_numbers: list[str]) -> Times:
    """Add to times of day the days since the first row's, from a column like 1, 1, 2.

    An empty cell repeats the highest number so far. The first row must have one.
    """
    if times.kind != "clock" or not day_numbers[0].isdecimal():
        return times
    days = np.maximum.accumulate([float(day) if day.isdecimal() else 0 for day in day_numbers])
    return replace(times, seconds=times.seconds + DAY_S * (days - days[0]))


def _spelled_times(table: Table, cells: list[str], day_column: str | None) -> Times:
    """Read cells that spell times, together with the table's AM/PM column and its `day_column`."""
    half_columns = (c for c in table.columns if _mostly(table, c, lambda x: x.lower() in _HALVES))
    if half_column := next(half_columns, None):
        halves = table.text(half_column)
        cells = [f"{cell} {half}" if cell else "" for cell, half in zip(cells, halves, strict=True)]
    if day_column is None:
        return parse_times(cells, table.where)
    days = [_date_text(cell) for cell in table.text(day_column)]
    if all(day.isdecimal() for day, cell in zip(days, cells, strict=True) if day and cell):
        return _with_day_numbers(parse_times(cells, table.where), days)
    return _with_dates(table, cells, days)


def _unix_times(values: np.ndarray, unit_s: float | None) -> Times | None:
    """Read numbers as Unix times if they fall in this century, in `unit_s` or else any SI unit."""
    middle = float(np.nanmedian(values))
    for scale in [unit_s] if unit_s else SI_UNITS_S:
        if moment := from_unix(middle * scale):
            midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
            # A device writes 0 until its clock is set.
            seconds = np.where(values == 0, np.nan, values * scale - midnight.timestamp())
            return Times(seconds, "dated", midnight, UTC)
    return None


def _numeric_times(values: np.ndarray, unit_s: float | None, are_moments: bool) -> Times:
    """Read a column of numbers as a spreadsheet's dates, Unix times, elapsed times or a count.

    `are_moments` says that they are no elapsed times, so a spreadsheet's dates need no proof.
    """
    known = values[np.isfinite(values)]
    if not known.size:
        return Times(values, "count")
    if unit_s is None and SPREADSHEET_DAYS[0] <= known.min() <= known.max() < SPREADSHEET_DAYS[1]:
        too_fast_for_seconds = 0 < np.ptp(known) < 1e-5 * known.size  # a rate of over 100 kHz
        if are_moments or too_fast_for_seconds:
            first_day = float(known[0] // 1)
            seconds = np.round((values - first_day) * DAY_S, 0 if are_moments else 6)
            return Times(seconds, "dated", _SHEET_EPOCH + timedelta(first_day))
    if unix := _unix_times(values, unit_s):
        return unix
    return Times(values * unit_s, "elapsed") if unit_s else Times(values, "count")


def _unpacked(cell: str) -> str:
    """Return a date and time packed like 20240131143000 as 20240131 14:30:00; "" stays empty."""
    if not cell:
        return ""
    digits = re.sub(r"\D", "", cell)
    return f"{digits[:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:] or '00'}"


def _respelling(column: str, head: list[str], has_dates: bool) -> Callable[[str], str] | None:
    """Return a function that spells a column's numbers as times, if its first cells are such.

    20240131143000 is a date and a time. 610 could be seconds, and is 6:10 only if a leading zero,
    the heading or a column of dates says so.
    """
    if not head:
        return None
    if all(_PACKED.fullmatch(cell) for cell in head):
        return _unpacked
    has_leading_zero = any(re.fullmatch(r"0[1-9]\d\d", cell) for cell in head) and head[0] != "0000"
    is_hhmm = has_leading_zero or "hhmm" in words(column) or (has_dates and len(head[0]) > 2)
    return _with_colons if is_hhmm and all(_with_colons(cell) != cell for cell in head) else None


def _filled_cells(table: Table, column: str, rows: np.ndarray | None) -> list[str]:
    """Return a column's cells, with "" for those that are missing or not among `rows`."""
    cells = ["" if cell.lower() in MISSING else cell for cell in table.text(column)]
    if rows is None:
        return cells
    wanted = set(rows.tolist())
    return [cell if row in wanted else "" for row, cell in enumerate(cells)]


def _in_zone(times: Times, zone: tzinfo) -> Times:
    """Return times of day on the clock of `zone`, unless their cells name their own."""
    if times.zone or not times.has_times_of_day:
        return times
    return replace(
        times,
        zone=zone,
        midnight=times.midnight.replace(tzinfo=zone) if times.midnight else None,
        swapped=_in_zone(times.swapped, zone) if times.swapped else None,
    )


def read_times(
    table: Table,
    column: str,
    unit_s: float | None = None,
    rows: np.ndarray | None = None,
    moments: bool = False,
) -> Times:
    """Read a column of times, with its date and AM/PM columns and the zone in its heading.

    `unit_s` overrules the unit in the column's name. Rows other than `rows` are not read.
    `moments` says that numbers are no elapsed times, so they may be a spreadsheet's dates.
    Day and month may still have to be `settled`.
    """
    head, day_column = table.head(column), date_column(table)
    if day_column == column or any(map(date_part, head)):  # it has its own dates
        day_column = None
    unit_s = unit_s or seconds_per(column)
    if unit_s is None and (respell := _respelling(column, head, day_column is not None)):
        cells = [respell(cell) for cell in _filled_cells(table, column, rows)]
        times = _spelled_times(table, cells, day_column)
    elif any(map(is_time, head)):
        times = _spelled_times(table, _filled_cells(table, column, rows), day_column)
    else:
        are_moments = moments or "date" in words(column)
        times = _numeric_times(table.numbers(column, rows), unit_s, are_moments)
    zone = zone_in(column) or zone_in(day_column or "")
    return _in_zone(times, zone) if zone else times
