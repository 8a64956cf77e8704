"""One's own study, listed in a manifest."""

from pathlib import Path

from ppg2abp.data.sources.entry import Listing
from ppg2abp.data.sources.sessions import session_entry, unstated_records
from ppg2abp.data.sources.subjects import data_root
from ppg2abp.data.study import read_study


def list_manifest(
    root: str | Path,
    trust_reference: bool = False,
    cuff: str | Path | None = None,
    timezone: str | float | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> Listing:
    """List the sessions of a study. `root` is its manifest, or a folder with manifest.csv."""
    study = read_study(
        data_root(root),
        cuff,
        timezone,
        time_column=time_column,
        time_unit=time_unit,
        encoding=encoding,
    )
    entries = [session_entry(session, trust_reference) for session in study.sessions]
    unstated = unstated_records(study.sessions)
    return Listing(entries, list(study.notes), readings=study.listed, _unstated=unstated)
