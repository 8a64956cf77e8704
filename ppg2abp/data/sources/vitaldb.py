"""VitalDB (Lee et al.): cases as .vital files or WFDB records, and their clinical table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from ppg2abp.data.sources import subject_names, wfdb_tree
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import data_root, files_under, with_subjects
from ppg2abp.data.study.people import Person, find_file, numeric_ids, read_demographics
from ppg2abp.errors import UserError
from ppg2abp.readers import read
from ppg2abp.recording import Recording
from ppg2abp.tables.text import read_table

# As PhysioNet names it, and as vitaldb.net does.
_TABLES = ("clinical_data.csv", "clinical_information.csv", "cases.csv", "cases")


def _load(path: Path, channels: Sequence[str] = ()) -> Iterator[tuple[float, Recording]]:
    """Yield a .vital file as a record's one piece. Refuse a case without an arterial line."""
    recording = read(path, channels=channels)
    if recording.abp is None:
        raise UserError(f"{path}: has no arterial line (ART or ABP, in mmHg). Leave it out.")
    yield 0.0, recording


def _clinical_table(folder: Path) -> Path | None:
    """Find VitalDB's clinical table, with the cases or one folder above them as on PhysioNet."""
    for place, name in product((folder, folder.parent), _TABLES):
        with suppress(OSError, UserError):  # a table of that name need not be VitalDB's
            if (path := find_file(place, name)) and read_table(path).find("subjectid"):
                return path
    return None


def _patients(path: Path) -> dict[int, Person]:
    """Return the patient of each case in the clinical table. Some had several operations."""
    table = read_table(path, header_hint=("caseid", "subjectid"))
    cases, subjects = numeric_ids(table, "caseid"), numeric_ids(table, "subjectid")
    return {
        case: Person(subject_names.vitaldb_patient(subject), None, known)
        for case, subject, known in zip(cases, subjects, read_demographics(table), strict=True)
    }


def _with_patients(entries: list[Entry], table: Path | None) -> list[Entry]:
    """Give each entry that is named as a case, like 0001.vital, its patient and demographics."""
    patients = _patients(table) if table else {}
    named = []
    for entry in entries:
        case = re.fullmatch(r"(?i)(?:case)?[-_ ]?(\d+)(\.vital)?", entry.record.rpartition("/")[2])
        if case and (person := patients.get(int(case[1]))):
            subject, known = person.subject, person.demographics
            entry = replace(entry, subject=subject, demographics=known, aliases=(subject,))
        named.append(entry)
    return named


def list_vitaldb(root: str | Path, max_records: int | None = None) -> Listing:
    """List VitalDB's cases in a folder, or one .vital file, with their patients."""
    wfdb_tree.check_max_records(max_records)
    given = data_root(root)
    folder = given if given.is_dir() else given.parent
    entries = [
        Entry(path.relative_to(folder).as_posix(), "", partial(_load, path), files=(path,))
        for path in (files_under(given, ".vital") if given.is_dir() else [given])
    ]
    converted = wfdb_tree.local_records(folder) if given.is_dir() else Listing([])
    if not (entries := entries + converted.entries):
        raise UserError(
            f"{given}: holds no .vital file and no WFDB waveform record. Check data.root."
        )
    table = _clinical_table(folder)
    listing = wfdb_tree.with_stand_in_subjects(_with_patients(entries, table))
    if listing.notes and table is None:
        listing.notes.append(
            "VitalDB's clinical_data.csv is not here, or cannot be read. Without it, one "
            "patient's cases count as several people, and the leak audit cannot tell whether a "
            "checkpoint has seen them."
        )
    listing = with_subjects(folder, listing) if given.is_dir() else listing
    return wfdb_tree.bedside_listing(listing, max_records, converted.notes)
