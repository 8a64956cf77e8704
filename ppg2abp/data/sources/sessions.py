"""A study's session as a record of a data set."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ppg2abp.data.sources.entry import Entry
from ppg2abp.data.study import Session, read_session
from ppg2abp.data.study.references import reference_demographics
from ppg2abp.errors import UserError
from ppg2abp.readers.formats.wfdb import header_of
from ppg2abp.readers.formats.wfdb.tree import outline
from ppg2abp.recording import Recording


def _load(
    session: Session, trust_reference: bool, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    yield 0.0, read_session(session, channels, trust_reference)


def files_of(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if header := header_of(path):
        return [header, *(header.parent / name for name in outline(header).parts)]
    return [path]


def session_entry(session: Session, trust_reference: bool) -> Entry:
    if not isinstance(trust_reference, bool):
        raise UserError(f"data.trust_reference={trust_reference} is no switch. Give true or false.")
    stated = reference_demographics(session.other_reference) if session.other_reference else {}
    return Entry(
        session.record,
        session.subject,
        partial(_load, session, trust_reference),
        session.person.split,
        (*files_of(session.ppg), *filter(None, (session.reference, session.cuff_file))),
        repr((session, session.name, trust_reference)),
        stated | session.person.demographics,
        session.columns,
        sleep=session.sleep,
        wake=session.wake,
    )
