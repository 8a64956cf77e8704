"""The subject tables of BUT PPG and PPG-BP, which give ids, demographics and a cuff reading."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from ppg2abp.data.study.people import Person, find_file, numeric_ids, optional, read_demographics
from ppg2abp.data.study.session import CuffReading
from ppg2abp.errors import UserError
from ppg2abp.tables.text import read_table


class RecordingOwner(NamedTuple):
    """Whose a recording is, and their one cuff reading if there is one."""

    person: Person
    reading: CuffReading | None = None


def _read_but_ppg(path: Path) -> dict[int, RecordingOwner]:
    """Read BUT PPG's subject-info.csv, which has a row for each recording's six-digit id."""
    table = read_table(path, header_hint=("id", "gender", "age", "blood pressure"))
    ids, pressures = numeric_ids(table, "id"), optional(table, "blood pressure")
    participants = {}
    for row, known in enumerate(read_demographics(table)):
        found = re.fullmatch(r"(\d+) ?/ ?(\d+)", pressures[row])
        if pressures[row] and not found:
            raise UserError(f"{table.where(row)}: '{pressures[row]}' is no pressure. Write 120/80.")
        person = Person(f"but_{ids[row] // 1000}", None, known)  # the id's first three digits
        reading = (float(found[1]), float(found[2])) if found else None
        participants[ids[row]] = RecordingOwner(person, reading)
    return participants


def _read_ppg_bp(path: Path) -> dict[int, RecordingOwner]:
    """Read PPG-BP's workbook, which has a row for each subject's id."""
    columns = ("subject_id", "systolic blood pressure", "diastolic blood pressure")
    table = read_table(path, header_hint=columns)
    ids = numeric_ids(table, columns[0])
    sbps, dbps = (table.numbers(column).tolist() for column in columns[1:])
    participants = {}
    for number, known, sbp, dbp in zip(ids, read_demographics(table), sbps, dbps, strict=True):
        reading = (sbp, dbp) if sbp > 0 and dbp > 0 else None
        participants[number] = RecordingOwner(Person(f"ppgbp_{number}", None, known), reading)
    return participants


@dataclass(frozen=True)
class PublishedTable:
    """A data set's table of people: its file's name, how to read it, and its caveat."""

    file_name: str
    record_name: re.Pattern[str]  # its group is the row's id in the table
    read: Callable[[Path], dict[int, RecordingOwner]]
    note: str

    def participants(self, recordings: list[Path]) -> dict[Path, RecordingOwner]:
        """Return whose each recording is, for those that such a table lists.

        The table lies beside a recording, or one folder above it.
        """
        table_in, read = cache(partial(find_file, name=self.file_name)), cache(self.read)
        found = {}
        for path in recordings:
            if match := self.record_name.fullmatch(path.name):
                table = table_in(path.parent) or table_in(path.parent.parent)
                if table and (participant := read(table).get(int(match[1]))):
                    found[path] = participant
        return found


PUBLISHED_TABLES = (
    PublishedTable(
        "subject-info.csv",
        re.compile(r"(\d{6})_PPG(?:\.hea|\.dat)?"),
        _read_but_ppg,
        "In BUT PPG, a person's recordings share one cuff reading.",
    ),
    PublishedTable(
        "PPG-BP dataset.xlsx",
        re.compile(r"(\d+)_\d\.txt"),
        _read_ppg_bp,
        "PPG-BP has one cuff reading a person, which stands for all three of their recordings.",
    ),
)
