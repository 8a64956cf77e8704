"""Applying a root's subjects.csv to the records found under it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.study.people import Person, find_file, portable, read_people, required
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.formats.wfdb.tree import walk
from ppg2abp.tables.people import SUBJECT_COLUMNS
from ppg2abp.tables.text import read_table

_RECORD_COLUMNS = ("record", "record_name", "record_id", "recording", "file", "path")
_BLOCK_CHARS = 2**16  # small blocks keep a long table's parsing from setting the peak of memory


def data_root(root: str | Path | None) -> Path:
    """Return `data.root` as an absolute path. Refuse one that is not set or not there."""
    if root is None or str(root) in ("", "???"):
        raise UserError("data.root is not set. Give the data set's folder: data.root=DIR.")
    path = user_path(str(root)).absolute()
    if not path.exists():
        raise NotFoundError(f"{path}: no such folder. Check data.root.")
    return path


def data_folder(root: str | Path | None) -> Path:
    """Return `data.root` as an absolute path, for a data set that needs it to be a folder."""
    if not (path := data_root(root)).is_dir():
        raise UserError(f"{path}: is a file. Give the folder that holds the records as data.root.")
    return path


def files_under(folder: Path, *suffixes: str) -> list[Path]:
    """Return the files at any depth under `folder` that have one of these suffixes.

    Linked folders are followed, as large data sets are often kept on another disk.
    """
    return [
        here / name
        for here, names in walk(folder)
        for name in names
        if name.lower().endswith(suffixes)
    ]


def refuse(message: str, channels: Iterable[str] = ()) -> NoReturn:
    """Stand in for the `load` of a record known to be unusable, so that it is named as skipped."""
    raise UserError(message)


def _spellings(record: str) -> tuple[str, ...]:
    """Return the ways to name a record, the most exact first.

    Users drop its letter case, its suffix, its folder, or all three.
    """
    record = portable(record)
    folder, _, name = record.lower().rpartition("/")
    stem = name.rpartition(".")[0] or name
    return record, record.lower(), f"{folder}/{stem}".lstrip("/"), name, stem


def _spelling_indexes(records: Iterable[str]) -> list[dict[str, list[str]]]:
    """Return, for each of the ways to name a record, the records that each spelling may mean."""
    indexes: list[dict[str, list[str]]] = [defaultdict(list) for _ in _spellings("")]
    for record in records:
        for index, spelling in zip(indexes, _spellings(record), strict=True):
            index[spelling].append(record)
    return indexes


@dataclass
class SubjectTable:
    """A subjects.csv: the record that each row names, its person, and notes on the table."""

    path: Path
    names: list[str]
    people: list[Person]
    notes: list[str]

    @classmethod
    def of(cls, root: Path, encoding: str | None = None) -> "SubjectTable | None":
        """Read the subjects.csv in a data set's root folder, if it has one."""
        if (path := find_file(root, "subjects.csv")) is None:
            return None
        hints = (*_RECORD_COLUMNS, *SUBJECT_COLUMNS, "split")
        table = read_table(path, header_hint=hints, encoding=encoding)
        table.block_chars = _BLOCK_CHARS
        names = [portable(cell) for cell in required(table, *_RECORD_COLUMNS)]
        return cls(path, names, *read_people(table))

    def _record_meant(self, name: str, indexes: list[dict[str, list[str]]]) -> str | None:
        """Return the record that a row's inexact name means, if any. Refuse one that fits two."""
        without_wfdb_suffix = name.lower().removesuffix(".hea").removesuffix(".dat")
        for index in indexes:
            found = index.get(name) or index.get(name.lower()) or index.get(without_wfdb_suffix)
            if found and len(found) > 1:
                raise UserError(
                    f"{self.path}: '{name}' may mean {found[0]} or {found[1]}. "
                    "Write its whole path."
                )
            if found:
                return found[0]
        return None

    def _people_by_record(self, records: Collection[str]) -> dict[str, Person]:
        """Return the person of each listed record. One not among `records` keeps its row's name."""
        # The indexes are large, so they are made only if some name is inexact.
        are_exact = all(name in records for name in self.names)
        indexes = [] if are_exact else _spelling_indexes(records)
        people: dict[str, Person] = {}
        for name, person in zip(self.names, self.people, strict=True):
            record = name if name in records else self._record_meant(name, indexes) or name
            earlier = people.setdefault(record, person)
            if (earlier.subject, earlier.split) != (person.subject, person.split):
                raise UserError(
                    f"{self.path}: '{name}' is listed twice, with different subjects or splits. "
                    "Keep one row."
                )
        return people

    def applied(self, found: Listing) -> Listing:
        """Return the records `found` on disk with the table's subjects, splits and demographics.

        The table replaces guessed subjects and the notes about them. Records that it does not
        list are left out, since any could be a test subject's. To save memory, `found` is emptied.
        """
        on_disk, entries = {entry.record: entry for entry in found.entries}, []
        people = self._people_by_record(on_disk)
        if people.keys().isdisjoint(on_disk):
            raise UserError(
                f"{self.path}: none of its records is there. It lists '{next(iter(people))}', and "
                f"the folder holds '{next(iter(on_disk))}'. Write paths relative to the table."
            )
        found.entries.clear()
        for record in sorted(people):
            absent = f"{record}: listed in {self.path} but not found. Add it, or remove its row."
            entry = on_disk.pop(record, None) or Entry(record, "", partial(refuse, absent))
            person, known = people[record], entry.demographics
            known = known | person.demographics if known else person.demographics
            entries.append(
                replace(entry, subject=person.subject, split=person.split, demographics=known)
            )
        notes = list(self.notes)
        if on_disk:
            notes.append(
                f"{len(on_disk)} record(s) are not in {self.path.name} and were left out, such as "
                f"{min(on_disk)}."
            )
        return Listing(entries, notes)


def with_subjects(root: Path, found: Listing) -> Listing:
    """Return the records `found` with the root's subjects.csv applied, if there is one."""
    table = SubjectTable.of(root)
    return table.applied(replace(found, entries=list(found.entries))) if table else found
