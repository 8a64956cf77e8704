"""Who each record belongs to: the columns that subjects.csv and a manifest share."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

from ppg2abp.errors import UserError
from ppg2abp.tables.cells import MISSING, words
from ppg2abp.tables.demographics import (
    demographic_field,
    demographics,
    impossible_notes,
    impossible_values,
    without_impossible,
)
from ppg2abp.tables.people import BLANK_NAMES, SUBJECT_COLUMNS, folded_name
from ppg2abp.tables.table import Table

SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class Person:
    """A subject's id, their split if a table declares one, and what is known of their body."""

    subject: str
    split: str | None
    demographics: dict[str, float]


def find_file(folder: Path, name: str) -> Path | None:
    """Return the file in `folder` that has this name, exactly or else in another letter case."""
    found = [path for path in folder.iterdir() if path.name.lower() == name.lower()]
    exact = [path for path in found if path.name == name]
    return next(iter(exact + found), None)


def required(table: Table, *aliases: str) -> list[str]:
    """Return the cells of the column that has one of these names. Refuse it if any is empty."""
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
    """Return the cells of the column that has one of these names, with "" for what is missing."""
    column = table.find(*aliases)
    cells = [""] * len(table) if column is None else table.text(column)
    return ["" if cell.lower() in MISSING else cell for cell in cells]


def numeric_ids(table: Table, column: str) -> list[int]:
    """Return a published table's column of ids as whole numbers. Refuse any other id."""
    cells = required(table, column)
    for row, cell in enumerate(cells):
        if not re.fullmatch(r"\d{1,18}(\.0*)?", cell):
            raise UserError(
                f"{table.where(row)}: the id '{cell}' is no number. Use the published table."
            )
    return [int(cell.partition(".")[0]) for cell in cells]


def portable(path: str) -> str:
    """Return a path that was typed on any system with forward slashes and composed accents."""
    return posixpath.normpath(normalize("NFC", path).replace("\\", "/"))


def read_demographics(table: Table) -> Iterator[dict[str, float]]:
    """Yield the age, sex, height and weight that each row of a table states."""
    positions = [i for i, name in enumerate(table.columns) if demographic_field(name)]
    names, columns = [table.columns[i] for i in positions], [table.text(i) for i in positions]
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


def read_people(table: Table) -> tuple[list[Person], list[str]]:
    """Return the person on each row of a manifest or a subjects.csv, and notes on them.

    A table often describes a person once, so an age, sex, height or weight that is empty or
    impossible is taken from the first of their rows that gives it.
    """
    subjects, stated = _subjects(table), list(read_demographics(table))
    faulty = {table.where(row): own for row, own in enumerate(stated) if impossible_values(own)}
    first_given: dict[str, dict[str, float]] = {}
    for subject, own in zip(subjects, stated, strict=True):
        first_given[subject] = without_impossible(own) | first_given.get(subject, {})
    people = []
    distinct: dict[str, Person] = {}  # equal rows share one object, to save memory in a long table
    for subject, split, own in zip(subjects, _splits(table, subjects), stated, strict=True):
        person = Person(subject, split, first_given[subject] | without_impossible(own))
        people.append(distinct.setdefault(repr(person), person))
    return people, impossible_notes(faulty)
