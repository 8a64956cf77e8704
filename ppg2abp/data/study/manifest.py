"""A manifest: a table of one's own recordings, their subjects and their references."""

import re
from collections.abc import Callable
from datetime import datetime, time, timedelta
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from ppg2abp.data.study.people import find_file, optional, portable, read_people, required
from ppg2abp.data.study.session import Session
from ppg2abp.errors import Note, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.clock import parse_zone
from ppg2abp.readers.cuff import parse_reading
from ppg2abp.tables.cells import is_value
from ppg2abp.tables.decoding import check_encoding, is_encoding
from ppg2abp.tables.demographics import demographic_field
from ppg2abp.tables.people import SESSION_COLUMNS, SUBJECT_COLUMNS
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.time_column import date_column, read_times
from ppg2abp.tables.times import DAY_S, has_clock, parse_moment, parse_times
from ppg2abp.tables.units import mmhg_per, parse_time_unit, seconds_per
from ppg2abp.tables.zones import zone_in

_COLUMNS = {
    "ppg": ("ppg", "ppg_file", "ppg_path", "recording", "record", "file", "path"),
    "subject": SUBJECT_COLUMNS,
    "session": SESSION_COLUMNS,
    "split": ("split",),
    "fs": ("fs", "sampling_rate", "sample_rate"),
    "column": ("column", "channel"),
    "polarity": ("polarity",),
    "time_column": ("time_column",),
    "time_unit": ("time_unit",),
    "encoding": ("encoding",),
    "timezone": ("timezone", "tz"),
    "start": ("start", "start_time", "start_datetime", "started", "recording_start", "start_utc"),
    "sleep": ("sleep", "sleep_time", "sleep_start", "sleep_onset", "bedtime", "bed", "asleep"),
    "wake": ("wake", "wake_time", "wake_up", "wake_up_time", "sleep_end", "rise_time", "awake"),
    "population": ("population",),
    "reference": ("reference", "reference_file", "reference_path", "ref"),
    "reference_fs": ("reference_fs",),
    "reference_offset_s": ("reference_offset_s", "reference_offset", "offset"),
    "cuff": ("cuff", "cuff_file", "cuff_path"),
    "sbp": ("sbp", "sys", "systolic"),
    "dbp": ("dbp", "dia", "diastolic"),
}
_POPULATIONS = ("awake", "bedside")
_NUMERIC_TIME = re.compile(
    r"\d{10}(\d{3}|[.,]\d*)?|[4-6]\d{4}[.,]\d{3,}"
)  # Unix, or a sheet's days
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_MAX_BYTES = 20_000_000  # a larger table is taken for a recording
# Studies use these names for other things too, such as a cuff's size or the hours slept. Such a
# column is a setting only if one of its cells looks like one.
_LOOKS_LIKE_SETTING: dict[str, Callable[[str], object]] = {
    "start": lambda cell: has_clock(cell) or _NUMERIC_TIME.fullmatch(cell),
    "sleep": has_clock,
    "wake": has_clock,
    "encoding": lambda cell: is_encoding(cell) and not cell.isdecimal(),
    "population": lambda cell: cell.lower() in _POPULATIONS,
    "cuff": lambda cell: cell.lower().endswith(_TABLES) or parse_reading(cell),
}


def _find_columns(table: Table) -> dict[str, str]:
    found = {field: table.find(*names) for field, names in _COLUMNS.items()}
    return {
        field: column
        for field, column in found.items()
        if column and any(map(_LOOKS_LIKE_SETTING.get(field, bool), table.text(column)))
    }


def _numbers(table: Table, column: str | None) -> list[float | None]:
    if column is None:
        return [None] * len(table)
    values = table.numbers(column) * (seconds_per(column) or 1.0) * mmhg_per(column)
    return [float(value) if np.isfinite(value) else None for value in values]


def _starts(table: Table, column: str | None) -> list[datetime | None]:
    """A cell that is a whole time keeps its own zone; others are read with the whole column."""
    if column is None:
        return [None] * len(table)
    times = cache(lambda: read_times(table, column, moments=True).settled(None))

    def start(row: int, cell: str) -> datetime | None:
        try:
            moment = parse_moment(cell, "")
        except UserError:
            return times().moment(times().seconds[row])
        return moment if moment.tzinfo else moment.replace(tzinfo=zone_in(column))

    return [start(row, cell) if cell else None for row, cell in enumerate(optional(table, column))]


def _time_of_day(cell: str) -> time:
    times = parse_times([cell], lambda _: "sleep or wake")
    return (datetime.min + timedelta(seconds=times.seconds[0] % DAY_S)).time()


def _locate(folder: Path, cell: str) -> Path:
    """A manifest typed on Windows or macOS may have another letter case than the files."""
    written = folder / user_path(portable(cell))
    if written.exists():
        return written
    found = Path(written.anchor)
    for name in written.parts[1:]:
        exact = found / name
        found = exact if exact.exists() or not found.is_dir() else find_file(found, name) or exact
    return found if found.exists() else written


def _settings(folder: Path, cells: dict[str, str], numbers: dict[str, Any]) -> dict[str, Any]:
    """The fields of a row's `Session` that its own cells give."""
    way, population = cells["polarity"].lower() or "auto", cells["population"].lower() or "awake"
    pair = parse_reading(cells["cuff"])
    reading = pair if numbers["sbp"] is None else (numbers["sbp"], numbers["dbp"])
    faults = {
        f"'{way}' is no polarity. Write up, down or auto": way not in ("up", "down", "auto"),
        f"'{population}' is no population. Write awake or bedside": population not in _POPULATIONS,
        "has only one of sbp and dbp. Give both or neither": (numbers["sbp"] is None)
        != (numbers["dbp"] is None),
        "has both a reference and sbp/dbp. Keep one": cells["reference"] and reading,
        "has both sbp/dbp and a reading under cuff. Keep one": pair and pair != reading,
    }
    if fault := next((fault for fault, present in faults.items() if present), None):
        raise UserError(f"{fault}.")
    if cells["time_unit"]:
        parse_time_unit(cells["time_unit"])
    check_encoding(cells["encoding"] or None)
    ppg = _locate(folder, cells["ppg"])
    record = (ppg.relative_to(folder) if ppg.is_relative_to(folder) else ppg).as_posix()
    column, time_column, unit = (cells[f] or None for f in ("column", "time_column", "time_unit"))
    return {
        "record": f"{record}#{column}" if column else record,
        "ppg": ppg,
        "options": Options(
            numbers["fs"],
            column,
            cast(Polarity, way),
            (),
            time_column,
            unit,
            cells["encoding"] or None,
        ),
        "timezone": parse_zone(cells["timezone"] or None),
        "sleep": _time_of_day(cells["sleep"]) if cells["sleep"] else None,
        "wake": _time_of_day(cells["wake"]) if cells["wake"] else None,
        "population": population,
        "reference": _locate(folder, cells["reference"]) if cells["reference"] else None,
        "reference_fs_hz": numbers["reference_fs"],
        "reference_offset_s": numbers["reference_offset_s"],
        "reading": reading,
        "cuff_file": _locate(folder, cells["cuff"]) if cells["cuff"] and not pair else None,
    }


def _row(columns: dict[str, list], row: int) -> dict[str, Any]:
    return {name: column[row] for name, column in columns.items()}


def _open(path: Path, encoding: str | None = None) -> Table:
    return read_table(
        path, header_hint=[name for names in _COLUMNS.values() for name in names], encoding=encoding
    )


def is_manifest(path: Path) -> bool:
    """Whether a file lists people and their recordings, and is no recording itself."""
    if not path.is_file() or path.suffix.lower() not in _TABLES or path.stat().st_size > _MAX_BYTES:
        return False
    try:
        table = _open(path)
    except UserError:
        return path.stem.lower() == "manifest"
    column = table.find(*_COLUMNS["ppg"])
    cells = table.head(column) if column else []
    if path.stem.lower() == "manifest":
        return not (cells and all(map(is_value, cells)))
    listed = table.find(*SUBJECT_COLUMNS) and 2 * len(set(cells)) > len(cells)
    return bool(listed) and any(
        _locate(path.parent, cell).exists() or Path(cell).suffix[1:].isalpha()
        for cell in cells[:50]
    )


def read_manifest(path: Path, encoding: str | None = None) -> tuple[list[Session], list[str]]:
    """A session a row, and notes on the table."""
    table = _open(path, encoding)
    files, people = required(table, *_COLUMNS["ppg"]), read_people(table)
    found = _find_columns(table)
    starts = _starts(table, found.get("start"))
    if not any(starts):  # times of day, with no date
        found.pop("start", None)
    texts = {field: optional(table, *filter(None, [found.get(field)])) for field in _COLUMNS}
    texts["ppg"] = files
    if "time_column" in found:  # here `none` is no missing value
        texts["time_column"] = table.text(found["time_column"])
    numbers = {
        field: _numbers(table, found.get(field))
        for field in ("fs", "reference_fs", "reference_offset_s", "sbp", "dbp")
    }
    further = {
        name: cells
        for i, name in enumerate(table.columns)
        if name not in found.values()
        and not demographic_field(name)
        and any(cells := table.text(i))
    }
    kept = further | ({"session": texts["session"]} if "session" in found else {})
    sessions, seen = [], set()
    for row, (person, start) in enumerate(zip(people, starts, strict=True)):
        columns = _row(kept, row)
        try:
            settings = _settings(path.parent, _row(texts, row), _row(numbers, row))
        except UserError as error:
            raise UserError(f"{table.where(row)}: {error}") from None
        session = Session(person=person, start=start, columns=columns, **settings)
        if (key := (session.ppg.resolve(), session.options.column)) in seen:
            raise UserError(f"{table.where(row)}: {files[row]} is listed twice. Keep one row.")
        seen.add(key)
        sessions.append(session)
    labels = [name for name in further if not any(starts) or name != date_column(table)]
    text = f"{path.name}: these columns are only kept as labels: {', '.join(labels)}."
    return sessions, [Note("label_columns", text)] if labels else []
