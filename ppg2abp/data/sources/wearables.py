"""Any folder of recordings, with references found beside them by name."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from ppg2abp.data.sources.entry import Listing
from ppg2abp.data.sources.layout import subjects_by_layout
from ppg2abp.data.sources.sessions import session_entry
from ppg2abp.data.sources.subjects import data_root, with_subjects
from ppg2abp.data.study import Session
from ppg2abp.data.study.cohorts import COHORTS, Cohort, CuffReading
from ppg2abp.data.study.people import Person, find_file
from ppg2abp.errors import UserError, unknown
from ppg2abp.readers import find_recordings
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.clock import parse_start, parse_zone
from ppg2abp.readers.formats import embraceplus

_WORD = "(?:reference|ref|cuff|bp|abp|beats|beatscope|finapres|cnap)"
_REFERENCE = re.compile(rf"(?:(.+?)[-_. ])??{_WORD}(?:[-_. ]{_WORD})*\.(?:csv|tsv|txt|xlsx)")
_OTHER_SENSOR = re.compile(r"\d{6}_(ECG|ACC)\.hea")  # beside each PPG of BUT PPG


def _references_in(folder: Path) -> dict[str, list[Path]]:
    """By the name of the recording that they belong to; "" where they name none."""
    found: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir()):
        if match := _REFERENCE.fullmatch(file.name.lower()):
            found.setdefault(match[1] or "", []).append(file)
    return found


def _pair(paths: list[Path]) -> tuple[dict[Path, list[Path]], list[Path]]:
    """Each recording with the files named as its reference, and the references left over."""
    listed = cache(_references_in)
    neighbours = Counter(p.parent for p in paths if not _REFERENCE.fullmatch(p.name.lower()))
    found = {}
    for path in paths:
        name = (path.name if path.is_dir() else path.stem).lower()
        names = {name, re.sub(r"[-_. ](ppg|bvp)$", "", name)}
        files = [file for name in sorted(names) for file in listed(path.parent).get(name, [])]
        if path.is_dir():
            files += [file for name in ("", name) for file in listed(path).get(name, [])]
        elif neighbours[path.parent] == 1:
            files += listed(path.parent).get("", [])
        found[path] = [file for file in files if file != path]
    claimed = {file for files in found.values() for file in files}
    folders = {path if path.is_dir() else path.parent for path in paths}
    named = {file for folder in folders for files in listed(folder).values() for file in files}
    # A waveform looks like a recording; ppg_abp.csv is one, unless ppg.csv claims it.
    return {p: found[p] for p in paths if p not in claimed}, sorted(named - claimed - set(paths))


def _cohort_members(paths: list[Path], cohort: Cohort) -> dict[Path, tuple[Person, CuffReading]]:
    """A data set's table lies beside its recordings or one folder above them."""
    table_in, read = cache(partial(find_file, name=cohort.table_name)), cache(cohort.read)
    members = {}
    for path in paths:
        if match := cohort.record_name.fullmatch(path.name):
            table = table_in(path.parent) or table_in(path.parent.parent)
            if table and int(match[1]) in read(table):
                members[path] = read(table)[int(match[1])]
    return members


def _with_reference(session: Session, files: list[Path]) -> Session:
    if len(files) > 1:
        fault = (
            f"{session.ppg}: {files[0].name} and {files[1].name} may each be its reference. "
            "Rename one, or name the right one in a manifest."
        )
        return replace(session, fault=fault)
    return replace(session, reference=files[0], reading=None) if files else session


def list_recordings(
    root: str | Path,
    fs: float | None = None,
    column: str | int | None = None,
    polarity: Polarity = "auto",
    trust_reference: bool = False,
    timezone: str | float | None = None,
    start: str | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> Listing:
    if polarity not in ("auto", "up", "down"):
        raise unknown("data.polarity", polarity, ("auto", "up", "down"))
    given = data_root(root)
    folder = given if given.is_dir() else given.parent
    listed = find_recordings(given) if given.is_dir() else [given]
    references, unclaimed = _pair([p for p in listed if not _OTHER_SENSOR.fullmatch(p.name)])
    paths = list(references)
    if not paths:
        raise UserError(f"{given}: holds no recording. Check data.root.")
    if start is not None and len(paths) > 1:
        raise UserError(
            f"{given}: holds {len(paths)} recordings, and data.start is the start of one. "
            "List them in a manifest with a start column."
        )
    zone, moment = parse_zone(timezone), parse_start(start)
    options = Options(fs, column, polarity, (), time_column, time_unit, encoding)
    records = {p: p.name if p == folder else p.relative_to(folder).as_posix() for p in paths}
    members: dict[Path, tuple[Person, CuffReading]] = {}
    notes = []
    if unclaimed and given.is_dir():
        notes.append(
            f"{len(unclaimed)} file(s) are named like a reference but match no recording, such as "
            f"{unclaimed[0].relative_to(folder)}. Name each NAME_reference.csv, or use a manifest."
        )
    for cohort in COHORTS:
        known = _cohort_members(paths, cohort)
        members |= known
        notes += [cohort.note] if any(reading for _, reading in known.values()) else []
    for path in paths:
        if wearer := embraceplus.participant(path):
            members[path] = Person(wearer, None, {}), None
    subjects, guessed = subjects_by_layout([records[p] for p in paths if p not in members])

    sessions = {}
    for path, record in records.items():
        person, reading = members.get(path) or (Person(subjects[record], None, {}), None)
        session = Session(
            record, path, person, options, zone, moment, reading=reading, shared_fs=len(paths) > 1
        )
        sessions[record] = _with_reference(session, references[path])
    listing = Listing([session_entry(s, trust_reference) for s in sessions.values()], guessed)
    listing = with_subjects(folder, listing, encoding) if given.is_dir() else listing
    everyone = frozenset(entry.subject for entry in listing.entries)
    is_guessed = not (given.is_dir() and find_file(folder, "subjects.csv"))
    for i, entry in enumerate(listing.entries):
        # subjects.csv may have renamed the person, whose rows a cuff sheet is searched for.
        if found := sessions.get(entry.record):
            person = replace(found.person, subject=entry.subject)
            found = replace(
                found, person=person, study_subjects=everyone, subject_is_guessed=is_guessed
            )
            own = session_entry(found, trust_reference)
            listing.entries[i] = replace(entry, load=own.load, version=own.version)
    listing.notes += notes
    return listing
