"""Any folder of recordings, with references found beside them by name."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import get_args

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.phone_tables import PUBLISHED_TABLES, RecordingOwner
from ppg2abp.data.sources.sessions import session_entry, unstated_records, with_session
from ppg2abp.data.sources.subject_names import guess_subjects
from ppg2abp.data.sources.subjects import SubjectTable, data_root
from ppg2abp.data.study import Session
from ppg2abp.data.study.people import Person
from ppg2abp.errors import UserError, unknown
from ppg2abp.readers import find_recordings
from ppg2abp.readers.base import Options, Polarity
from ppg2abp.readers.clock import parse_start, parse_zone
from ppg2abp.readers.formats import embraceplus

_WORD = "(?:reference|ref|cuff|bp|abp|beats|beatscope|finapres|cnap)"
_REFERENCE_NAME = re.compile(
    rf"(?:(?P<recording>.+?)[-_. ])??{_WORD}(?:[-_. ]{_WORD})*\.(?:csv|tsv|txt|xlsx)"
)
_OTHER_SENSOR = re.compile(r"\d{6}_(ECG|ACC)\.hea")  # beside each PPG of BUT PPG


def _references_in(folder: Path) -> dict[str, list[Path]]:
    """Return a folder's reference files, by the recording that they name; "" if they name none."""
    found: dict[str, list[Path]] = {}
    for file in sorted(folder.iterdir()):
        if match := _REFERENCE_NAME.fullmatch(file.name.lower()):
            found.setdefault(match["recording"] or "", []).append(file)
    return found


def _pair_references(paths: list[Path]) -> tuple[dict[Path, list[Path]], list[Path]]:
    """Return each recording with the files named as its reference, and the references left over.

    NAME_reference.csv belongs to NAME.csv, NAME_ppg.csv or the folder NAME. A plain reference.csv
    belongs to a recording that has its folder to itself.
    """
    references_in = cache(_references_in)
    recordings_in = Counter(
        p.parent for p in paths if not _REFERENCE_NAME.fullmatch(p.name.lower())
    )
    found = {}
    for path in paths:
        name = (path.name if path.is_dir() else path.stem).lower()
        places = [(path.parent, n) for n in sorted({name, re.sub(r"[-_. ](ppg|bvp)$", "", name)})]
        if path.is_dir():
            places += [(path, ""), (path, name)]
        elif recordings_in[path.parent] == 1:
            places.append((path.parent, ""))
        files = [file for folder, own in places for file in references_in(folder).get(own, [])]
        found[path] = [file for file in files if file != path]
    claimed = {file for files in found.values() for file in files}
    folders = {path if path.is_dir() else path.parent for path in paths}
    named = {f for folder in folders for files in references_in(folder).values() for f in files}
    # A waveform looks like a recording; ppg_abp.csv is one, unless ppg.csv claims it.
    paired = {path: files for path, files in found.items() if path not in claimed}
    return paired, sorted(named - claimed - set(paths))


def _known_participants(paths: list[Path]) -> tuple[dict[Path, RecordingOwner], list[str]]:
    """Return whose each recording is, where a published table or its own file says, and caveats."""
    known: dict[Path, RecordingOwner] = {}
    notes = []
    for table in PUBLISHED_TABLES:
        listed = table.participants(paths)
        known |= listed
        if any(participant.reading for participant in listed.values()):
            notes.append(table.note)
    for path in paths:
        if wearer := embraceplus.participant(path):
            known[path] = RecordingOwner(Person(wearer, None, {}))
    return known, notes


def _with_reference(session: Session, files: list[Path]) -> Session:
    """Return a session with the file that is named as its reference, or with a fault if two are."""
    if len(files) > 1:
        fault = (
            f"{session.ppg}: {files[0].name} and {files[1].name} may each be its reference. "
            "Rename one, or name the right one in a manifest."
        )
        return replace(session, fault=fault)
    return replace(session, reference=files[0], reading=None) if files else session


def _listing_of(
    sessions: list[Session], table: SubjectTable | None, guess_notes: list[str], trust: bool
) -> Listing:
    """List sessions as records, under the subjects of a subjects.csv if there is one.

    Each session is told its final subject and everyone else's, to pick its rows of a cuff sheet.
    `trust` is `data.trust_reference`.
    """
    listing = Listing([session_entry(session, trust) for session in sessions], guess_notes)
    if table:
        listing = table.applied(listing)
    everyone = frozenset(entry.subject for entry in listing.entries)
    by_record = {session.record: session for session in sessions}

    def with_final_subject(entry: Entry) -> Entry:
        """Return an entry whose session knows the subject that the entry has now."""
        if (session := by_record.get(entry.record)) is None:  # in the table, but not on disk
            return entry
        person = replace(session.person, subject=entry.subject)
        session = replace(
            session, person=person, study_subjects=everyone, subject_is_guessed=table is None
        )
        return with_session(entry, session, trust)

    entries = [*map(with_final_subject, listing.entries)]
    return Listing(entries, listing.notes, _unstated=unstated_records(sessions))


def list_folder(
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
    """List the recordings under `root`, or that one recording, each with its subject and reference.

    `trust_reference` also scores a constant or implausible reference. The other settings are
    those of `ppg2abp.read`, and hold for every file.
    """
    if polarity not in get_args(Polarity):
        raise unknown("data.polarity", polarity, get_args(Polarity))
    given = data_root(root)
    folder = given if given.is_dir() else given.parent
    found = find_recordings(given) if given.is_dir() else [given]
    references, strays = _pair_references([p for p in found if not _OTHER_SENSOR.fullmatch(p.name)])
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
    known, table_notes = _known_participants(paths)
    guessed, guess_notes = guess_subjects([records[path] for path in paths if path not in known])
    sessions = []
    for path, record in records.items():
        person, reading = known.get(path) or RecordingOwner(Person(guessed[record], None, {}))
        session = Session(
            record, path, person, options, zone, moment, reading=reading, shared_fs=len(paths) > 1
        )
        sessions.append(_with_reference(session, references[path]))
    table = SubjectTable.of(folder, encoding) if given.is_dir() else None
    listing = _listing_of(sessions, table, guess_notes, trust_reference)
    if strays and given.is_dir():
        listing.notes.append(
            f"{len(strays)} file(s) are named like a reference but match no recording, such as "
            f"{strays[0].relative_to(folder)}. Name each NAME_reference.csv, or use a manifest."
        )
    listing.notes += table_notes
    return listing
