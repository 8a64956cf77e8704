"""A manifest: a table of one's own recordings, their subjects and their references."""

from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from ppg2abp.data.study.people import (
    SUBJECT_COLUMNS,
    Person,
    find_file,
    optional,
    portable,
    read_people,
    required,
)
from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.timing import SECONDS_IN
from ppg2abp.tables.cells import unit
from ppg2abp.tables.demographics import demographic_field
from ppg2abp.tables.text import Table, read_table
from ppg2abp.tables.units import mmhg_per

_COLUMNS = {
    "ppg": ("ppg", "ppg_file", "ppg_path", "recording", "record", "file", "path"),
    "subject": SUBJECT_COLUMNS,
    "split": ("split",),
    "fs": ("fs", "sampling_rate", "sample_rate"),
    "column": ("column", "channel"),
    "polarity": ("polarity",),
    "reference": ("reference", "reference_file", "reference_path", "ref"),
    "reference_fs": ("reference_fs",),
    "reference_offset_s": ("reference_offset_s", "reference_offset", "offset"),
    "sbp": ("sbp", "sys", "systolic"),
    "dbp": ("dbp", "dia", "diastolic"),
}


@dataclass(frozen=True)
class Session:
    """One recording and where its reference is: in a file, or a single `cuff` reading."""

    ppg: Path
    options: Options
    reference: Path | None = None
    reference_fs_hz: float | None = None
    reference_offset_s: float | None = None
    cuff: tuple[float, float] | None = None


def _numbers(table: Table, field: str) -> list[float | None]:
    if (column := table.find(*_COLUMNS[field])) is None:
        return [None] * len(table)
    values = table.numbers(column) * SECONDS_IN.get(unit(column) or "", 1.0) * mmhg_per(column)
    return [float(value) if np.isfinite(value) else None for value in values]


def _locate(folder: Path, cell: str) -> Path:
    """A manifest typed on Windows or macOS may have another letter case than the files."""
    written = folder / Path(portable(cell)).expanduser()
    if written.exists():
        return written
    found = Path(written.anchor)
    for name in written.parts[1:]:
        exact = found / name
        found = exact if exact.exists() or not found.is_dir() else find_file(found, name) or exact
    return found if found.exists() else written


def read_manifest(path: Path) -> tuple[list[tuple[Session, Person]], list[str]]:
    """The rows, and the names of the columns that were not understood."""
    table = read_table(path, header_hint=[name for names in _COLUMNS.values() for name in names])
    files, people = required(table, *_COLUMNS["ppg"]), read_people(table)
    column, polarity, reference = (
        optional(table, *_COLUMNS[field]) for field in ("column", "polarity", "reference")
    )
    fs, reference_fs, offset, sbp, dbp = (
        _numbers(table, f) for f in ("fs", "reference_fs", "reference_offset_s", "sbp", "dbp")
    )
    rows, seen = [], set()
    for row, (file, person) in enumerate(zip(files, people, strict=True)):
        high, low, way = sbp[row], dbp[row], polarity[row].lower() or "auto"
        ppg = _locate(path.parent, file)
        faults = {
            f"'{way}' is no polarity. Write up, down or auto": way not in ("up", "down", "auto"),
            "has only one of sbp and dbp. Give both or neither": (high is None) != (low is None),
            "has both a reference and sbp/dbp. Keep one": reference[row] and high is not None,
            f"{file} is listed twice. Keep one row": (ppg.resolve(), column[row]) in seen,
        }
        for fault, present in faults.items():
            if present:
                raise UserError(f"{table.where(row)}: {fault}.")
        seen.add((ppg.resolve(), column[row]))
        session = Session(
            ppg,
            Options(fs[row], column[row] or None, cast(Polarity, way)),
            _locate(path.parent, reference[row]) if reference[row] else None,
            reference_fs[row],
            offset[row],
            None if high is None or low is None else (high, low),
        )
        rows.append((session, person))
    used = {table.find(*names) for names in _COLUMNS.values()}
    return rows, [
        name for name in table.columns if name not in used and not demographic_field(name)
    ]
