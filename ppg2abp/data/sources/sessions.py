"""A study's session as a record of a data set."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ppg2abp.data.sources.entry import Entry
from ppg2abp.data.study import Session, read_session
from ppg2abp.data.study.references import reference_demographics
from ppg2abp.errors import UserError, readable
from ppg2abp.readers.formats.wfdb import header_of
from ppg2abp.readers.formats.wfdb.tree import outline
from ppg2abp.recording import Recording


def _load(
    session: Session, trust_reference: bool, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    """Yield a session's recording with its reference, as a record's one piece."""
    yield 0.0, read_session(session, channels, trust_reference)


def _own_files(recording: Path) -> list[Path]:
    """Return the files that make up a recording. Side files are found when it is read."""
    if recording.is_dir():
        return sorted(file for file in recording.iterdir() if file.is_file())
    if header := header_of(recording):
        return [header, *(header.parent / name for name in outline(header).parts)]
    return [recording]


def _version(session: Session, trust_reference: bool) -> str:
    """Return text that changes with any setting that could change a session's windows or labels."""
    return repr((session, session.name, session.subject_is_guessed, trust_reference))


def session_entry(session: Session, trust_reference: bool) -> Entry:
    """Return a study's session as a data set's record."""
    if not isinstance(trust_reference, bool):
        raise UserError(f"data.trust_reference={trust_reference} is no switch. Give true or false.")
    stated = reference_demographics(session.other_reference) if session.other_reference else {}
    pressure_files = [file for file in (session.reference, session.cuff_file) if file]
    return Entry(
        session.record,
        session.subject,
        load=partial(_load, session, trust_reference),
        split=session.person.split,
        files=(*_own_files(session.ppg), *pressure_files),
        version=_version(session, trust_reference),
        demographics=stated | session.person.demographics,
        columns=session.columns,
        sleep=session.sleep,
        wake=session.wake,
    )


def unstated_records(sessions: Sequence[Session]) -> tuple[str, ...]:
    """Name the records of the sessions for which the study states no population."""
    return tuple(readable(each.record) for each in sessions if each.population == "auto")


def with_session(entry: Entry, session: Session, trust_reference: bool) -> Entry:
    """Return an entry that loads a changed session, and keeps what is listed about it."""
    load = partial(_load, session, trust_reference)
    return replace(entry, load=load, version=_version(session, trust_reference))
