"""Who each record belongs to: the columns that subjects.csv and a manifest share."""

import posixpath
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, words
from ppg2abp.tables.demographics import demographic_field, demographics
from ppg2abp.tables.people import SUBJECT_COLUMNS, same_name
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table

RECORD_COLUMNS = ("record", "record_name", "record_id", "recording", "file", "path")
SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class Person:
    subject: str
    split: str | None
    demographics: dict[str, float]


def find_file(folder: Path, name: str) -> Path | None:
    """The file in `folder` with this name in any letter case."""
    found = [path for path in folder.iterdir() if path.name.lower() == name.lower()]
    return min(found, key=lambda path: path.name != name, default=None)


def required(table: Table, *aliases: str) -> list[str]:
    """A column that every row must fill."""
    if (column := table.find(*aliases)) is None:
        raise UserError(
            f"{table.name}: has no '{aliases[0]}' column, only {', '.join(table.columns[:12])}. "
            "Name it in the first row."
        )
    cells = table.text(column)
    if not cells:
        raise UserError(f"{table.name}: has no rows. List one record a row.")
    if "" in cells:
        raise UserError(f"{table.where(cells.index(''))}: '{column}' is empty. Fill it in.")
    return cells


def optional(table: Table, *aliases: str) -> list[str]:
    column = table.find(*aliases)
    cells = [""] * len(table) if column is None else table.text(column)
    return ["" if cell.lower() in MISSING else cell for cell in cells]


def portable(path: str) -> str:
    """A path as typed on any system, with forward slashes."""
    return posixpath.normpath(normalize("NFC", path).replace("\\", "/"))


def read_demographics(table: Table) -> Iterator[dict[str, float]]:
    found = [index for index, name in enumerate(table.columns) if demographic_field(name)]
    names, columns = [table.columns[i] for i in found], [table.text(i) for i in found]
    for row in range(len(table)):
        yield demographics(names, [column[row] for column in columns], table.where(row))


def read_people(table: Table) -> list[Person]:
    """One a row. A row without a split takes its subject's, if the other rows agree on one."""
    spellings: dict[str, str] = {}
    # S01 and s01 are one person typed twice; kept apart, they could land in two splits.
    subjects = [
        spellings.setdefault(same_name(cell), cell) for cell in required(table, *SUBJECT_COLUMNS)
    ]
    splits = [sys.intern(" ".join(words(cell)) or cell) for cell in optional(table, "split")]
    declared: dict[str, set[str]] = {subject: set() for subject in subjects}
    for row, (subject, split) in enumerate(zip(subjects, splits, strict=True)):
        if split and split not in SPLITS:
            raise UserError(f"{table.where(row)}: '{split}' is no split. Write train, val or test.")
        if split:
            declared[subject].add(SPLITS[split])
    agreed = {subject: min(found) for subject, found in declared.items() if len(found) == 1}
    people = (
        Person(subject, SPLITS.get(split, agreed.get(subject)), known)
        for subject, split, known in zip(subjects, splits, read_demographics(table), strict=True)
    )
    distinct: dict[str, Person] = {}  # one object for all of a person's equal rows
    return [distinct.setdefault(repr(each), each) for each in people]


def read_subjects(path: Path) -> tuple[list[str], list[Person]]:
    """The record and the person of each row of a subjects.csv."""
    table = read_table(path, header_hint=(*RECORD_COLUMNS, *SUBJECT_COLUMNS, "split"))
    table.block_chars = 2**16
    records = [portable(cell) for cell in required(table, *RECORD_COLUMNS)]
    return records, read_people(table)
