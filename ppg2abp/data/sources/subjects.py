"""Applying a root's subjects.csv to the records found under it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.study.people import Person, find_file, portable, read_subjects
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.formats.wfdb.tree import walk


def data_root(root: str | Path | None) -> Path:
    if root is None or str(root) in ("", "???"):
        raise UserError("data.root is not set. Give the data set's folder: data.root=DIR.")
    path = user_path(str(root)).absolute()
    if not path.exists():
        raise NotFoundError(f"{path}: no such folder. Check data.root.")
    return path


def data_folder(root: str | Path | None) -> Path:
    if not (path := data_root(root)).is_dir():
        raise UserError(f"{path}: is a file. Give the folder that holds the records as data.root.")
    return path


def files_under(folder: Path, *suffixes: str) -> list[Path]:
    """Linked folders are followed, as large data sets are often kept on another disk."""
    return [
        here / name
        for here, names in walk(folder)
        for name in names
        if name.lower().endswith(suffixes)
    ]


def refuse(message: str, channels: Iterable[str] = ()) -> NoReturn:
    """The `load` of a record that is known to be unusable, so that it is named with the rest."""
    raise UserError(message)


def _spellings(record: str) -> tuple[str, ...]:
    """Ways to name a record, from the most exact: users drop its suffix, its case or its folder."""
    record = portable(record)
    folder, _, name = record.lower().rpartition("/")
    stem = name.rpartition(".")[0] or name
    return record, record.lower(), f"{folder}/{stem}".lstrip("/"), name, stem


def _matcher(records: Iterable[str]) -> list[dict[str, list[str]]]:
    levels: list[dict[str, list[str]]] = [defaultdict(list) for _ in range(5)]
    for record in records:
        for level, spelling in zip(levels, _spellings(record), strict=True):
            level[spelling].append(record)
    return levels


def _match(name: str, levels: list[dict[str, list[str]]], table: Path) -> str | None:
    bare = name.lower().removesuffix(".hea").removesuffix(".dat")
    for level in levels:
        if found := level.get(name) or level.get(name.lower()) or level.get(bare):
            if len(found) > 1:
                raise UserError(
                    f"{table}: '{name}' may mean {found[0]} or {found[1]}. Write its whole path."
                )
            return found[0]
    return None


@dataclass
class SubjectTable:
    """A subjects.csv: the record that each row names, and its person."""

    path: Path
    names: list[str]
    people: list[Person]

    @classmethod
    def of(cls, root: Path, encoding: str | None = None) -> "SubjectTable | None":
        path = find_file(root, "subjects.csv")
        return cls(path, *read_subjects(path, encoding)) if path else None

    def _by_record(self, records: Collection[str]) -> dict[str, Person]:
        levels: list[dict[str, list[str]]] = []  # large, so made only where a name is inexact
        people: dict[str, Person] = {}
        for name, person in zip(self.names, self.people, strict=True):
            record = name
            if name not in records:
                record = _match(name, levels := levels or _matcher(records), self.path) or name
            earlier = people.setdefault(record, person)
            if (earlier.subject, earlier.split) != (person.subject, person.split):
                raise UserError(
                    f"{self.path}: '{name}' is listed twice, with different subjects or splits. "
                    "Keep one row."
                )
        return people

    def applied(self, found: Listing) -> Listing:
        """`found` with the table's subjects and splits. Its list of entries is used up.

        The table replaces the layout's subjects and the notes about them. Records that it does
        not list are left out: any of them could belong to a test subject.
        """
        on_disk, entries = {entry.record: entry for entry in found.entries}, []
        people = self._by_record(on_disk)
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
        unlisted = (
            f"{len(on_disk)} record(s) are not in {self.path.name} and were left out, such as "
            f"{min(on_disk, default='')}."
        )
        return Listing(entries, [unlisted] if on_disk else [])


def with_subjects(root: Path, found: Listing, encoding: str | None = None) -> Listing:
    """`found` with the root's subjects.csv applied, if there is one."""
    table = SubjectTable.of(root, encoding)
    return table.applied(replace(found, entries=list(found.entries))) if table else found
