"""A manifest: a table of one's own recordings, their subjects and their references."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import cache
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

from ppg2abp.data.study.people import Person, find_file, optional, portable, read_people, required
from ppg2abp.data.study.session import CuffReading, Session
from ppg2abp.errors import Note, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.clock import parse_zone
from ppg2abp.readers.cuff import parse_reading
from ppg2abp.readers.formats.table.other_content import other_content
from ppg2abp.recording import POPULATIONS
from ppg2abp.tables.cells import is_value, keys
from ppg2abp.tables.decoding import check_encoding, is_encoding
from ppg2abp.tables.demographics import demographic_field
from ppg2abp.tables.people import SESSION_COLUMNS, SUBJECT_COLUMNS
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.time_column import date_column, read_times
from ppg2abp.tables.times import DAY_S, Times, has_clock, parse_moment, parse_times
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
_NUMBER_FIELDS = ("fs", "reference_fs", "reference_offset_s", "sbp", "dbp")
_UNIX_TIME = r"\d{10}(\d{3}|[.,]\d*)?"
_SPREADSHEET_DAYS = r"[4-6]\d{4}[.,]\d{3,}"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_MAX_BYTES = 20_000_000  # a larger table is taken for a recording
_FEW_ROWS = 50  # fewer are no recording
# Studies use these names for other things too, such as a cuff's size or the hours slept. Such a
# column is a setting only if one of its cells looks like one.
_LOOKS_LIKE_SETTING: dict[str, Callable[[str], object]] = {
    "start": lambda cell: (
        has_clock(cell) or re.fullmatch(f"{_UNIX_TIME}|{_SPREADSHEET_DAYS}", cell)
    ),
    "sleep": has_clock,
    "wake": has_clock,
    "encoding": lambda cell: is_encoding(cell) and not cell.isdecimal(),
    "population": lambda cell: cell.lower() in ("awake", "bedside"),
    "cuff": lambda cell: cell.lower().endswith(_TABLE_SUFFIXES) or parse_reading(cell),
}


def _open(path: Path, encoding: str | None = None) -> Table:
    """Open a manifest as a table, finding its header by the names of a manifest's columns."""
    hints = [name for names in _COLUMNS.values() for name in names]
    return read_table(path, header_hint=hints, encoding=encoding)


def _is_setting(field: str, cells: Sequence[str]) -> bool:
    """Tell whether a column with a setting's name holds that setting, and no label of the study."""
    if field == "population" and {cell.lower() for cell in cells if cell} == {"ambulatory"}:
        return True  # beside a word such as "inpatient" it is a clinical label
    return any(map(_LOOKS_LIKE_SETTING.get(field, bool), cells))


def _setting_columns(table: Table) -> dict[str, str]:
    """Return the heading of each setting that the table has a filled column for."""
    found = {}
    for field, names in _COLUMNS.items():
        if (column := table.find(*names)) and _is_setting(field, table.text(column)):
            found[field] = column
    return found


def _numbers(table: Table, column: str | None) -> list[float | None]:
    """Return a column in seconds or mmHg, by the unit in its name, with None for an empty cell."""
    if column is None:
        return [None] * len(table)
    values = table.numbers(column) * (seconds_per(column) or 1.0) * mmhg_per(column)
    return [float(value) if np.isfinite(value) else None for value in values]


def _starts(table: Table, column: str | None) -> list[datetime | None]:
    """Return the date and time at which each row's recording starts, where the table gives it.

    A cell that is clear by itself keeps its own zone. The others, such as 03/04/2025 or a time
    beside a column of dates, are read together with the whole column.
    """
    if column is None:
        return [None] * len(table)

    @cache
    def whole_column() -> Times:
        """Read all the starts together, which is needed only if one is unclear by itself."""
        times = read_times(table, column, moments=True).settled(None)
        times.check_span(table.where)
        return times

    def start(row: int, cell: str) -> datetime | None:
        """Return the start on one row whose cell is not empty."""
        try:
            moment = parse_moment(cell, "")
        except UserError:
            return whole_column().moment(whole_column().seconds[row])
        return moment if moment.tzinfo else moment.replace(tzinfo=zone_in(column))

    return [start(row, cell) if cell else None for row, cell in enumerate(optional(table, column))]


def _time_of_day(cell: str) -> time | None:
    """Return the time of day in a `sleep` or `wake` cell, or None if the cell is empty."""
    if not cell:
        return None
    times = parse_times([cell], lambda _: "sleep or wake")
    return (datetime.min + timedelta(seconds=times.seconds[0] % DAY_S)).time()


def _in_any_case(path: Path) -> Path | None:
    """Return the existing path that differs from this one in letter case at most."""
    found = Path(path.absolute().anchor)
    for name in path.absolute().parts[1:]:
        if (found / name).exists():
            found /= name
        elif found.is_dir() and (other_case := find_file(found, name)):
            found = other_case
        else:
            return None
    return found


def _locate(folder: Path, cell: str) -> Path:
    """Return the file that a manifest's cell names, relative to the manifest's `folder`.

    A manifest typed on Windows or macOS may have another letter case than the files. A path that
    is not there in any case comes back as written.
    """
    written = folder / user_path(portable(cell))
    try:
        return written if written.exists() else _in_any_case(written) or written
    except OSError as error:  # too long for a path, or in a folder that may not be entered
        raise UserError(
            f"the path '{cell[:40]}' cannot be used ({error.strerror}). Correct it."
        ) from error


def _reader_options(cells: dict[str, str], fs_hz: float | None) -> Options:
    """Return how a row's recording is to be read. Refuse a polarity, unit or encoding unknown."""
    polarity = cells["polarity"].lower() or "auto"
    if polarity not in get_args(Polarity):
        raise UserError(f"'{polarity}' is no polarity. Write up, down or auto.")
    if cells["time_unit"]:
        parse_time_unit(cells["time_unit"])
    check_encoding(cells["encoding"] or None)
    return Options(
        fs=fs_hz,
        column=cells["column"] or None,
        polarity=cast(Polarity, polarity),
        time_column=cells["time_column"] or None,
        time_unit=cells["time_unit"] or None,
        encoding=cells["encoding"] or None,
    )


def _reading(cells: dict[str, str], sbp: float | None, dbp: float | None) -> CuffReading | None:
    """Return a row's one cuff reading, from `sbp` and `dbp` or from a `cuff` cell like 120/80."""
    if (sbp is None) != (dbp is None):
        raise UserError("has only one of sbp and dbp. Give both or neither.")
    under_cuff = parse_reading(cells["cuff"])
    reading = under_cuff if sbp is None or dbp is None else (sbp, dbp)
    if reading and cells["reference"]:
        raise UserError("has both a reference and sbp/dbp. Keep one.")
    if under_cuff and under_cuff != reading:
        raise UserError("has both sbp/dbp and a reading under cuff. Keep one.")
    return reading


def _session(
    folder: Path, person: Person, cells: dict[str, str], numbers: dict[str, float | None]
) -> Session:
    """Return the session on one row of the manifest in `folder`, without its start and labels.

    `cells` has the row's text for each setting, and `numbers` the values of the numeric ones.
    """
    population = cells["population"].lower() or "auto"
    if population not in (*POPULATIONS, "auto"):
        raise UserError(f"'{population}' is no population. Write awake, ambulatory or bedside.")
    options, ppg = _reader_options(cells, numbers["fs"]), _locate(folder, cells["ppg"])
    record = (ppg.relative_to(folder) if ppg.is_relative_to(folder) else ppg).as_posix()
    names_cuff_file = cells["cuff"] and not parse_reading(cells["cuff"])
    return Session(
        record=f"{record}#{options.column}" if options.column else record,
        ppg=ppg,
        person=person,
        options=options,
        timezone=parse_zone(cells["timezone"] or None),
        sleep=_time_of_day(cells["sleep"]),
        wake=_time_of_day(cells["wake"]),
        population=population,
        reference=_locate(folder, cells["reference"]) if cells["reference"] else None,
        reference_fs_hz=numbers["reference_fs"],
        reference_offset_s=numbers["reference_offset_s"],
        reading=_reading(cells, numbers["sbp"], numbers["dbp"]),
        cuff_file=_locate(folder, cells["cuff"]) if names_cuff_file else None,
    )


def _setting_texts(table: Table, headings: dict[str, str]) -> dict[str, list[str]]:
    """Return the cells of every setting; they are empty where `headings` has no column for it."""
    texts = {field: [""] * len(table) for field in _COLUMNS}
    for field, column in headings.items():
        # As a file's name or as the time_column, `none` is no missing value.
        is_literal = field in ("ppg", "time_column")
        texts[field] = table.text(column) if is_literal else optional(table, column)
    return texts


def _label_columns(table: Table, settings: Collection[str]) -> dict[str, list[str]]:
    """Return the study's own columns: the filled ones that are no settings or demographics."""
    columns = zip(*table.rows(), strict=True)  # `text` would parse the file for each column
    return {
        name: list(cells)
        for name, cells in zip(table.columns, columns, strict=True)
        if any(cells) and name not in settings and not demographic_field(name)
    }


def _row(columns: dict[str, list], row: int) -> dict[str, Any]:
    """Return one row of a table that is kept as a list for each column."""
    return {name: column[row] for name, column in columns.items()}


def _check_listed_once(table: Table, sessions: list[Session], files: list[str]) -> None:
    """Refuse a manifest that has one signal on two rows, where it could land in two splits."""
    seen = set()
    for row, session in enumerate(sessions):
        signal = (session.ppg.resolve(), session.options.column)
        if signal in seen:
            raise UserError(f"{table.where(row)}: {files[row]} is listed twice. Keep one row.")
        seen.add(signal)


def read_manifest(path: Path, encoding: str | None = None) -> tuple[list[Session], list[str]]:
    """Return a session for each row of a manifest, and notes on the table."""
    table = _open(path, encoding)
    files = required(table, *_COLUMNS["ppg"])
    people, notes = read_people(table)
    headings = _setting_columns(table)
    starts = _starts(table, headings.get("start"))
    if not any(starts):  # times of day without a date are only a label
        headings.pop("start", None)
    texts = _setting_texts(table, headings)
    numbers = {field: _numbers(table, headings.get(field)) for field in _NUMBER_FIELDS}
    labels = _label_columns(table, headings.values())
    kept = labels | {"session": texts["session"]} if "session" in headings else labels
    sessions = []
    for row, person in enumerate(people):
        try:
            session = _session(path.parent, person, _row(texts, row), _row(numbers, row))
        except UserError as error:
            raise UserError(f"{table.where(row)}: {error}") from None
        sessions.append(replace(session, start=starts[row], columns=_row(kept, row)))
    _check_listed_once(table, sessions, files)
    used_for_starts = date_column(table) if any(starts) else None
    if unused := [name for name in labels if name != used_for_starts]:
        text = f"{path.name}: these columns are only kept as labels: {', '.join(unused)}."
        notes.append(Note("label_columns", text))
    return sessions, notes


def _columns_named(table: Table, names: Collection[str]) -> list[str]:
    """Return the columns that have one of these names, in the order of the names."""
    return [column for name in names for column in table.columns if keys(name)[0] in keys(column)]


def _lists_files(table: Table, column: str, folder: Path) -> bool:
    """Return whether a column names files, mostly another on each row.

    A cell counts if it has a suffix or is there in `folder`. A short table may repeat its files.
    """
    cells = table.head(column)
    if len(table.layout.body) >= _FEW_ROWS and len(set(cells)) <= len(cells) / 2:
        return False
    for cell in cells[:_FEW_ROWS]:
        with suppress(UserError):  # a long remark is no path
            if Path(cell).suffix[1:].isalpha() or _locate(folder, cell).exists():
                return True
    return False


def is_manifest(path: Path) -> bool:
    """Return whether a file is meant as a list of people and recordings, and is no recording.

    A faulty manifest counts too, whatever its name, so that it gets a manifest's errors.
    """
    is_table = path.is_file() and path.suffix.lower() in _TABLE_SUFFIXES
    if not is_table or path.stat().st_size > _MAX_BYTES:
        return False
    is_named_so = path.stem.lower() == "manifest"
    try:
        table = _open(path)
    except UserError:
        return is_named_so
    ppg_column = next(iter(_columns_named(table, _COLUMNS["ppg"])), None)
    cells = table.head(ppg_column) if ppg_column else []
    if is_named_so:
        return not (cells and all(map(is_value, cells)))
    subject_columns = _columns_named(table, SUBJECT_COLUMNS)
    if subject_columns and ppg_column:
        is_short_list = len(table.layout.body) < _FEW_ROWS and not any(map(is_value, cells))
        return is_short_list or _lists_files(table, ppg_column, path.parent)
    if not (subject_columns or ppg_column) or not other_content(table, path):
        return False
    # It holds no PPG, and has one of the two columns that a manifest needs.
    worded = [column for column in table.columns if not any(map(is_value, table.head(column)))]
    return any(_lists_files(table, c, path.parent) for c in worded if c not in subject_columns)
