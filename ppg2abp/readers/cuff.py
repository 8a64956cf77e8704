"""Cuff readings: `120/80`, or a table of `time,sbp,dbp`."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers import columns
from ppg2abp.readers.timing import SECONDS_IN
from ppg2abp.recording import Readings
from ppg2abp.tables.cells import MISSING, unit
from ppg2abp.tables.text import Table, read_table
from ppg2abp.tables.times import DAY_S, Times, from_unix, is_time

SBP_MMHG, DBP_MMHG, MIN_PULSE_MMHG = (50, 300), (20, 200), 10
_EARLY_S = 3 * 3600.0  # a clock time this far before the last is earlier, not on the next day
_DATE = ("date", "day", "datum", "fecha", "日付")
_READING = re.compile(r"(\d+(?:[.,]\d+)?) ?/ ?(\d+(?:[.,]\d+)?) ?(?:mm ?hg)?", re.IGNORECASE)


def parse_reading(text: str) -> tuple[float, float] | None:
    """SBP and DBP from `120/80`; None if `text` is not of that form."""
    found = _READING.fullmatch(" ".join(text.split()))
    if found is None:
        return None
    return float(found[1].replace(",", ".")), float(found[2].replace(",", "."))


def check_reading(sbp: float, dbp: float, where: str) -> None:
    """Refuse a reading that no cuff gives. `where` starts the message."""
    if sbp < dbp:
        raise UserError(f"{where}: {sbp:g}/{dbp:g} looks swapped. Give the systolic value first.")
    in_range = SBP_MMHG[0] <= sbp <= SBP_MMHG[1] and DBP_MMHG[0] <= dbp <= DBP_MMHG[1]
    if not in_range or sbp - dbp < MIN_PULSE_MMHG:
        raise UserError(
            f"{where}: {sbp:g}/{dbp:g} is not a plausible reading. Give mmHg: SBP "
            f"{SBP_MMHG[0]}-{SBP_MMHG[1]}, DBP {DBP_MMHG[0]}-{DBP_MMHG[1]}, "
            f"at least {MIN_PULSE_MMHG} apart."
        )


def _pressure_column(table: Table, names: tuple[str, ...]) -> str | None:
    found = [exact] if (exact := table.find(*names)) else columns.mentions(table, names)
    if len(found) > 1:
        raise UserError(f"{table.name}: both '{found[0]}' and '{found[1]}' fit. Keep only one.")
    return found[0] if found else None


def _pressures(table: Table) -> np.ndarray:
    """SBP and DBP of each row; NaN where the cuff gave none."""
    sbp, dbp = (_pressure_column(table, names) for names in (columns.SBP, columns.DBP))
    if sbp and dbp and sbp != dbp:
        return np.column_stack([table.numbers(sbp), table.numbers(dbp)])
    for column in range(len(table.columns)):
        cells = table.text(column)
        pairs = [parse_reading(cell) for cell in cells]
        if any(pairs):
            for row, cell in enumerate(cells):
                if pairs[row] is None and cell.lower() not in MISSING:
                    raise UserError(f"{table.where(row)}: '{cell[:40]}' is no reading like 120/80.")
            return np.array([pair or (np.nan, np.nan) for pair in pairs])
    if not table.has_header and len(table.columns) == 3:
        return np.column_stack([table.numbers(1), table.numbers(2)])
    raise UserError(
        f"{table.name}: has no SBP and DBP among its columns ({', '.join(table.columns[:8])}). "
        "Start it with the line time,sbp,dbp."
    )


def _start(table: Table, start_time: datetime | None, zoned: bool) -> datetime:
    if start_time is None:
        raise UserError(
            f"{table.name}: gives clock times, but the recording has no start time. "
            "Give the times in seconds from its start."
        )
    if zoned and start_time.tzinfo is None:
        raise UserError(
            f"{table.name}: its times have a zone, but the recording's clock ({start_time}) has "
            "none. Give them on that clock, or in seconds from its start."
        )
    return start_time


def _from_clock(table: Table, times: Times, start_time: datetime | None) -> np.ndarray:
    start = _start(table, start_time, times.zone is not None)
    start = start.astimezone(times.zone) if times.zone else start.replace(tzinfo=None)
    midnight = times.midnight or start.replace(hour=0, minute=0, second=0, microsecond=0)
    time_s = times.seconds - (start - midnight).total_seconds()
    if times.kind != "dated":
        known = np.isfinite(time_s)
        steps = (np.diff(time_s[known], prepend=0) + _EARLY_S) % DAY_S - _EARLY_S
        time_s[known] = np.cumsum(steps)
    if times.zone is None and start_time and start_time.tzinfo:
        # Adding to a zoned time moves its clock, so this allows for a change to summer time.
        for row in np.flatnonzero(np.isfinite(time_s)):
            moment = start_time + timedelta(seconds=time_s[row])
            time_s[row] = (moment.astimezone(UTC) - start_time).total_seconds()
    return time_s


def _from_numbers(table: Table, column: str, start_time: datetime | None) -> np.ndarray:
    values, scale = table.numbers(column), SECONDS_IN.get(unit(column) or "")
    known = values[np.isfinite(values)]
    if not known.size:
        return values
    for per_second in (1e0, 1e3, 1e6, 1e9):
        if from_unix(known[0] / per_second) and (scale or 1 / per_second) * per_second < 1.5:
            return values / per_second - _start(table, start_time, zoned=True).timestamp()
    # A spreadsheet keeps a time as a fraction of a day, and a date as days since 1900.
    days = known.max() < 1 or (known.min() > 36_526 and np.ptp(known) < 31)
    if scale is None and days and np.any(known % 1):
        raise UserError(
            f"{table.name}: the time {known[-1]:g} is ambiguous: seconds, or a spreadsheet's days. "
            "Format the column as a time, or name it time_s."
        )
    return values * (scale or 1.0)


def _times_s(table: Table, start_time: datetime | None) -> np.ndarray:
    day = table.find(*_DATE)
    column = table.find(*columns.TIME) or columns.time_column(table) or day
    column = column or next(iter(columns.mentions(table, ("min", "minutes", "date"))), None)
    if not table.has_header and len(table.columns) > 1:
        column = table.columns[0]
    if column is None:
        raise UserError(
            f"{table.name}: has no time column ({', '.join(table.columns[:8])}). "
            "Add one named time, in seconds from the start or as a clock time."
        )
    if not any(map(is_time, table.text(column))):
        return _from_numbers(table, column, start_time)
    times = table.times(column, start_time, date_column=None if day == column else day)
    if times.kind == "minutes":
        return times.seconds
    if times.kind == "clock" and "elapsed" in column.lower():
        if any(cell.count(":") == 1 for cell in table.text(column)):
            raise UserError(f"{table.name}: '{column}' may be mm:ss or hh:mm. Write hh:mm:ss.")
        return times.seconds
    return _from_clock(table, times, start_time)


def read_cuff(source: str | Path, start_time: datetime | None) -> Readings:
    """The readings in a file, sorted, in seconds from `start_time`, the recording's start.

    Clock times without a zone are on the recording's clock. Rows with no pressures are skipped.
    """
    hints = (*columns.TIME, *_DATE, *columns.SBP, *columns.DBP, "bp", "blood pressure")
    table = read_table(Path(source).expanduser(), header_hint=hints)
    pressures = _pressures(table) if len(table) else np.empty((0, 2))
    rows = np.flatnonzero(np.isfinite(pressures).any(axis=1))
    if not rows.size:
        raise UserError(f"{table.name}: has no readings. Add rows of time,sbp,dbp.")
    time_s = _times_s(table, start_time)
    for row in rows.tolist():
        if not np.isfinite([time_s[row], *pressures[row]]).all():
            raise UserError(
                f"{table.where(row)}: lacks its time, SBP or DBP. Complete or remove it."
            )
        check_reading(pressures[row, 0], pressures[row, 1], table.where(row))
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    return Readings(time_s[rows], pressures[rows, 0], pressures[rows, 1])
