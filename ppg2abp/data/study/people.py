"""Who each record belongs to: the columns that subjects.csv and a manifest share."""

import posixpath
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, words
from ppg2abp.tables.demographics import demographic_field, demographics
from ppg2abp.tables.people import BLANK_NAMES, SUBJECT_COLUMNS, folded_name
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
            f"Name it in the first row.{table.encoding_advice}"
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


def _subjects(table: Table) -> list[str]:
    """Return each row's subject, always spelled as on their first row.

    Kept apart, S01 and s01 could land in two splits. Joined, rows marked `-` would share readings.
    """
    first_spellings: dict[str, str] = {}
    subjects = []
    for row, name in enumerate(required(table, *SUBJECT_COLUMNS)):
        if name.lower() in BLANK_NAMES:
            raise UserError(
                f"{table.where(row)}: '{name}' names no subject. Give each person an id."
            )
        subjects.append(first_spellings.setdefault(folded_name(name), name))
    return subjects


def _splits(table: Table, subjects: list[str]) -> list[str | None]:
    """Return each row's split. An empty cell takes the subject's, if their other rows agree."""
    splits: list[str | None] = []
    declared: dict[str, set[str]] = defaultdict(set)
    for row, cell in enumerate(optional(table, "split")):
        written = " ".join(words(cell)) or cell
        if written and written not in SPLITS:
            raise UserError(
                f"{table.where(row)}: '{written}' is no split. Write train, val or test."
            )
        splits.append(SPLITS.get(written))
        if written:
            declared[subjects[row]].add(SPLITS[written])
    agreed = {subject: found.pop() for subject, found in declared.items() if len(found) == 1}
    return [split or agreed.get(subject) for subject, split in zip(subjects, splits, strict=True)]


def read_people(table: Table) -> list[Person]:
    """Return the person on each row of a manifest or a subjects.csv.

    A table often describes a person once, so an empty age, sex, height or weight is taken from
    the first of their rows that gives it.
    """
    subjects = _subjects(table)
    rows = list(zip(subjects, _splits(table, subjects), read_demographics(table), strict=True))
    first_given: dict[str, dict[str, float]] = {}
    for subject, _, given in rows:
        first_given[subject] = given | first_given.get(subject, {})
    people = (Person(who, split, first_given[who] | given) for who, split, given in rows)
    distinct: dict[str, Person] = {}  # equal rows share one object, to save memory in a long table
    return [distinct.setdefault(repr(person), person) for person in people]


def read_subjects(path: Path, encoding: str | None = None) -> tuple[list[str], list[Person]]:
    """The record and the person of each row of a subjects.csv."""
    hints = (*RECORD_COLUMNS, *SUBJECT_COLUMNS, "split")
    table = read_table(path, header_hint=hints, encoding=encoding)
    table.block_chars = 2**16
    records = [portable(cell) for cell in required(table, *RECORD_COLUMNS)]
    return records, read_people(table)
