"""One's own study, listed in a manifest."""

from pathlib import Path

from ppg2abp.data.sources.entry import Listing
from ppg2abp.data.sources.pairing import session_entry
from ppg2abp.data.sources.subjects import data_root
from ppg2abp.data.study.manifest import read_manifest
from ppg2abp.data.study.people import find_file
from ppg2abp.errors import NotFoundError


def list_manifest(root: str | Path, trust_reference: bool = False) -> Listing:
    """`root` is the manifest, or a folder with manifest.csv."""
    path: Path | None = (given := data_root(root))
    if given.is_dir():
        path = find_file(given, "manifest.csv") or find_file(given, "manifest.xlsx")
    if path is None:
        raise NotFoundError(
            f"{given}: holds no manifest.csv. Write one with the columns subject, ppg, fs and "
            "reference, or give its path as data.root."
        )
    rows, ignored = read_manifest(path)
    entries = []
    for session, person in rows:
        inside = session.ppg.is_relative_to(path.parent)
        record = (session.ppg.relative_to(path.parent) if inside else session.ppg).as_posix()
        if session.options.column is not None:
            record += f"#{session.options.column}"
        entries.append(session_entry(record, session, person, trust_reference))
    notes = [f"{path.name}: these columns are not used: {', '.join(ignored)}."] if ignored else []
    return Listing(entries, notes)
