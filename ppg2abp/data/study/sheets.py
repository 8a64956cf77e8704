"""Giving each session its own person's rows of a cuff sheet, which is parsed once."""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppg2abp.data.study.people import find_file
from ppg2abp.data.study.references import reference_sheet
from ppg2abp.data.study.session import Session
from ppg2abp.errors import Note, UserError
from ppg2abp.readers.cuff import CuffSheet, read_sheet
from ppg2abp.tables.people import matching

_STUDY_SHEET_NAMES = ("cuff.csv", "cuff.tsv", "cuff.xlsx")


def _with_own_rows(session: Session, own: CuffSheet, covers_several_visits: bool) -> Session:
    """Return the session with those of its person's readings, `own`, that can be placed in it.

    Dated readings can be placed in any session. Others need the session's name beside them, or a
    sheet that is about this visit alone.
    """
    if own.times.kind == "dated" or own.rows.empty:
        return replace(session, cuff=own)
    if "session" in own.rows and "session" in session.columns:
        return replace(session, cuff=own.of_session(session.name))
    if not covers_several_visits:
        return replace(session, cuff=own)
    if session.other_reference or session.reading:  # it can be scored without the sheet
        return session
    fault = (
        f"{own.name}: its times have no dates, and {session.subject} has several sessions. "
        "Add dates, format a spreadsheet's numbers as dates, or give both tables a session column."
    )
    return replace(session, fault=fault)


def _unmatched_notes(sheet: CuffSheet, own: dict[str, CuffSheet]) -> list[str]:
    """Return notes on the people who have no readings, and on the readings that have no person.

    `own` has the rows of the sheet that each person was given.
    """
    name, notes = Path(sheet.name).name, list[str]()
    if absent := [subject for subject, rows in own.items() if rows.rows.empty]:
        text = f"{name}: has no readings of {len(absent)} subject(s): {', '.join(absent[:8])}."
        notes.append(Note("cuff_lacks_subjects", text))
    claimed = {label for rows in own.values() for label in rows.subjects}
    if others := [label for label in sheet.subjects if label not in claimed]:
        count = sheet.rows["subject"].isin(others).sum()
        text = (
            f"{name}: {count} reading(s) were not used, as they are of people with no session "
            f"that uses this file: {', '.join(others[:8])}. If they are yours, spell the names "
            "alike."
        )
        notes.append(Note("cuff_other_subjects", text))
    return notes


def _share_out(sheet: CuffSheet, sessions: list[Session]) -> tuple[list[Session], list[str]]:
    """Return the sessions that use one sheet, each with its own person's rows, and any notes."""
    everyone = sessions[0].study_subjects
    recordings: dict[str, set[Path]] = defaultdict(set)
    for session in sessions:
        recordings[session.subject].add(session.ppg)
    if not sheet.names_nobody(everyone):
        own = {subject: sheet.of_subject(subject, everyone) for subject in recordings}
        shared = [
            _with_own_rows(session, own[session.subject], len(recordings[session.subject]) > 1)
            for session in sessions
        ]
        return shared, _unmatched_notes(sheet, own)
    if len(recordings) == 1:
        return [_with_own_rows(session, sheet, False) for session in sessions], []
    text = (
        f"{Path(sheet.name).name} was not used: it names no people, but is given to "
        f"{len(recordings)}. Add a subject column."
    )
    no_rows = sheet.keep(np.zeros(len(sheet.rows), bool))
    return [replace(session, cuff=no_rows) for session in sessions], [Note("cuff_shared", text)]


def _read_study_sheet(path: Path, subjects: frozenset[str], encoding: str | None) -> CuffSheet:
    """Read the sheet that serves a whole study. Refuse one that names none of its people."""
    sheet = read_sheet(path, encoding)
    if sheet.names_nobody(subjects):
        if len(subjects) > 1:
            raise UserError(
                f"{path}: does not say whose readings it holds, and the study has {len(subjects)} "
                "people. Add a subject column."
            )
    elif not any(matching(subject, sheet.subjects) for subject in subjects):
        raise UserError(
            f"{path}: its people ({', '.join(sheet.subjects[:4])}) are not the manifest's "
            f"({', '.join(sorted(subjects)[:4])}). Spell them alike."
        )
    return sheet


def _study_sheet_in(folder: Path, sessions: list[Session]) -> Path | None:
    """Return the folder's cuff.csv, unless a row names it as its own."""
    found = next(filter(None, (find_file(folder, name) for name in _STUDY_SHEET_NAMES)), None)
    is_named = any(found in (session.reference, session.cuff_file) for session in sessions)
    return None if is_named else found


def _shared_reference_sheets(sessions: list[Session]) -> dict[Path, CuffSheet]:
    """Read the reference files that several rows name, where they hold cuff readings."""
    uses = Counter(session.reference for session in sessions if session.reference)
    encodings = {session.reference: session.options.encoding for session in sessions}
    sheets = {}
    for path, count in uses.items():
        with suppress(UserError):  # each session names the cause when it is read
            if count > 1 and (sheet := reference_sheet(path, encodings[path])):
                sheets[path] = sheet
    return sheets


def _with_cuff_file(
    session: Session, sheets: dict[Path, CuffSheet], study_sheet: Path | None
) -> Session:
    """Give a session without a cuff file its reference, if that is a sheet, or else the study's."""
    if session.cuff_file:
        return session
    chosen = session.reference if session.reference in sheets else study_sheet
    return replace(session, cuff_file=chosen)


def with_cuff_sheets(
    sessions: list[Session], folder: Path, study_sheet: Path | None, encoding: str | None
) -> tuple[list[Session], list[str], list[CuffSheet]]:
    """Give each session its person's cuff readings. Also return notes, and the sheets read.

    A row's own cuff file comes first, then `study_sheet`, then a cuff.csv in `folder`.
    """
    subjects, notes = frozenset(session.subject for session in sessions), list[str]()
    sheets = _shared_reference_sheets(sessions)
    if study_sheet:
        sheets[study_sheet] = _read_study_sheet(study_sheet, subjects, encoding)
    elif found := _study_sheet_in(folder, sessions):
        try:
            sheets[found] = _read_study_sheet(found, subjects, encoding)
            study_sheet = found
        except UserError as error:
            notes.append(Note("cuff_unused", f"{found.name} was not used. {error}"))

    by_record: dict[str, Session] = {}
    users: dict[Path, list[Session]] = defaultdict(list)
    for session in sessions:
        session = _with_cuff_file(replace(session, study_subjects=subjects), sheets, study_sheet)
        by_record[session.record] = session
        if session.cuff_file:
            users[session.cuff_file].append(session)
    for path, using in users.items():
        try:
            if path not in sheets:
                sheets[path] = read_sheet(path, using[0].options.encoding)
            using, sharing_notes = _share_out(sheets[path], using)
            notes += sharing_notes
        except UserError as error:
            using = [replace(session, fault=str(error)) for session in using]
        by_record.update((session.record, session) for session in using)
    return list(by_record.values()), notes, list(sheets.values())
