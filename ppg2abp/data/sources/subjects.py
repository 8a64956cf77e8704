"""Applying a root's subjects.csv to the records found under it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.study.people import Person, find_file, portable, read_subjects
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path
from ppg2abp.readers.wfdb_tree import walk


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


def with_subjects(root: Path, found: Listing) -> Listing:
    """`found` with the subjects and splits of the root's subjects.csv, if there is one.

    The table then replaces the layout's subjects and the notes about them. Records that it does
    not list are left out: any of them could belong to a test subject.
    """
    if (table := find_file(root, "subjects.csv")) is None:
        return found
    on_disk = {entry.record: entry for entry in found.entries}
    levels = _matcher(on_disk)
    people: dict[str, Person] = {}
    for name, person in read_subjects(table):
        record = _match(name, levels, table) or name
        earlier = people.setdefault(record, person)
        if (earlier.subject, earlier.split) != (person.subject, person.split):
            raise UserError(
                f"{table}: '{name}' is listed twice, with different subjects or splits. "
                "Keep one row."
            )
    if not people.keys() & on_disk.keys():
        raise UserError(
            f"{table}: none of its records is there. It lists '{next(iter(people))}', and the "
            f"folder holds '{next(iter(on_disk))}'. Write paths relative to the table."
        )
    entries = []
    for record, person in sorted(people.items()):
        absent = f"{record}: listed in {table} but not found. Add it, or remove its row."
        entry = on_disk.get(record) or Entry(record, "", partial(refuse, absent))
        known = entry.demographics | person.demographics
        entries.append(
            replace(entry, subject=person.subject, split=person.split, demographics=known)
        )
    notes = []
    if unlisted := sorted(on_disk.keys() - people.keys()):
        notes.append(
            f"{len(unlisted)} record(s) are not in {table.name} and were left out, such as "
            f"{unlisted[0]}."
        )
    return Listing(entries, notes)
