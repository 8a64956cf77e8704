"""Giving each session its own person's rows of a cuff sheet, which is parsed once."""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from ppg2abp.data.study.people import find_file
from ppg2abp.data.study.references import reference_sheet
from ppg2abp.data.study.session import Session
from ppg2abp.errors import Note, UserError
from ppg2abp.readers.cuff import CuffSheet, read_sheet
from ppg2abp.tables.people import matching

_BESIDE = ("cuff.csv", "cuff.tsv", "cuff.xlsx")


def _is_keyed(sheet: CuffSheet, subjects: set[str]) -> bool:
    """A monitor's export may name its one user in its own way, such as `User 1`."""
    return len(sheet.subjects) > 1 or any(matching(name, subjects) for name in sheet.subjects)


def _with_rows(session: Session, sheet: CuffSheet, several_visits: bool) -> Session:
    """`sheet` is the person's own. Without dates, only a session's name can place a reading."""
    if sheet.times.kind == "dated" or sheet.rows.empty:
        return replace(session, cuff=sheet)
    if "session" in sheet.rows and "session" in session.columns:
        return replace(session, cuff=sheet.select("session", session.name))
    if several_visits and (session.other_reference or session.reading):
        return session
    if several_visits:
        fault = (
            f"{sheet.name}: its times have no dates, and {session.subject} has several sessions. "
            "Add dates, format a spreadsheet's numbers as dates, or give both tables a session "
            "column."
        )
        return replace(session, fault=fault)
    return replace(session, cuff=sheet)


def _share_out(
    sheet: CuffSheet, sessions: list[Session], subjects: set[str], notes: list[str]
) -> list[Session]:
    """The `sessions` that use a sheet, each with its rows."""
    files: dict[str, set[Path]] = defaultdict(set)
    for session in sessions:
        files[session.subject].add(session.ppg)
    name, keyed = Path(sheet.name).name, _is_keyed(sheet, subjects)
    own = {who: sheet.select("subject", who) if keyed else sheet for who in files}
    if not keyed and len(files) > 1:
        text = f"{name}: names no people, but is given to {len(files)}. Add a subject column."
        notes.append(Note("cuff_shared", text))
    if absent := [who for who, rows in own.items() if rows.rows.empty]:
        text = f"{name}: has no readings of {len(absent)} subject(s): {', '.join(absent[:8])}."
        notes.append(Note("cuff_lacks_subjects", text))
    claimed = {label for rows in own.values() for label in rows.subjects}
    if others := [label for label in sheet.subjects if label not in claimed]:
        count = sheet.rows["subject"].isin(others).sum()
        text = f"{name}: {count} reading(s) are of people with no session: {', '.join(others[:8])}."
        notes.append(Note("cuff_other_subjects", text))
    return [_with_rows(s, own[s.subject], keyed and len(files[s.subject]) > 1) for s in sessions]


def _study_sheet(path: Path, subjects: set[str]) -> CuffSheet:
    sheet = read_sheet(path)
    if len(subjects) > 1 and sheet.subject_column is None:
        raise UserError(
            f"{path}: does not say whose readings it holds, and the study has {len(subjects)} "
            "people. Add a subject column."
        )
    several = len(subjects) > 1 or len(sheet.subjects) > 1
    if several and not any(matching(who, sheet.subjects) for who in subjects):
        raise UserError(
            f"{path}: its people ({', '.join(sheet.subjects[:4])}) are not the manifest's "
            f"({', '.join(sorted(subjects)[:4])}). Spell them alike."
        )
    return sheet


def _sheet_beside(folder: Path, sessions: list[Session]) -> Path | None:
    """A cuff.csv that some row names is that row's, not the whole study's."""
    beside = next(filter(None, (find_file(folder, name) for name in _BESIDE)), None)
    return None if any(beside in (s.reference, s.cuff_file) for s in sessions) else beside


def with_cuff_sheets(
    sessions: list[Session], folder: Path, cuff: Path | None
) -> tuple[list[Session], list[str], list[CuffSheet]]:
    """A row's own cuff file comes first, then `cuff`, then a cuff.csv in `folder`.

    Also returns notes, and the sheets that were read.
    """
    subjects, notes = {session.subject for session in sessions}, list[str]()
    sheets: dict[Path, CuffSheet] = {}
    if cuff:
        sheets[cuff] = _study_sheet(cuff, subjects)
    elif beside := _sheet_beside(folder, sessions):
        try:
            cuff, sheets[beside] = beside, _study_sheet(beside, subjects)
        except UserError as error:
            notes.append(Note("cuff_unused", f"{beside.name} was not used. {error}"))
    named = Counter(session.reference for session in sessions if session.reference)
    for path in (path for path, count in named.items() if count > 1 and path not in sheets):
        try:
            if sheet := reference_sheet(path):
                sheets[path] = sheet
        except UserError:
            continue  # each session that has it names the cause when it is read

    users: dict[Path, list[int]] = defaultdict(list)
    sessions = list(sessions)
    for i, session in enumerate(sessions):
        if session.reference in sheets and session.cuff_file in (None, session.reference):
            session = replace(session, cuff_file=session.reference)
        sessions[i] = session = replace(session, cuff_file=session.cuff_file or cuff)
        if session.cuff_file:
            users[session.cuff_file].append(i)
    for path, rows in users.items():
        using = [sessions[i] for i in rows]
        try:
            sheets[path] = sheets.get(path) or read_sheet(path)
            using = _share_out(sheets[path], using, subjects, notes)
        except UserError as error:
            using = [replace(session, fault=str(error)) for session in using]
        for i, session in zip(rows, using, strict=True):
            sessions[i] = session
    return sessions, notes, list(sheets.values())
