"""The UCI cuff-less set: a folder of .mat parts or of three-row CSV files, or one such file."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ppg2abp.data.sources import subject_names
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.mimic3 import list_mimic3
from ppg2abp.data.sources.subjects import data_root, files_under, refuse, with_subjects
from ppg2abp.errors import UserError
from ppg2abp.readers.formats import uci
from ppg2abp.recording import Recording


def _load(
    path: Path, index: int | None, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    """Yield the record at `index` in a .mat part, or with no index the one in a CSV file."""
    if index is None:
        yield 0.0, uci.read_csv(path, channels)
    else:
        yield 0.0, uci.read_record(path, index, channels)


def _entries(path: Path, record: str) -> list[Entry]:
    """List the records in one file, each with its block of neighbours as a stand-in subject."""
    part = re.sub(r"^part_?0*", "part", path.stem.lower())
    if path.suffix.lower() == ".csv":
        found = re.fullmatch(r"(.*?)_?(\d+)", part)
        subject = subject_names.uci_block(found[1], int(found[2])) if found else part
        return [Entry(record, subject, partial(_load, path, None), files=(path,))]
    try:
        count = uci.count_records(path)
    except UserError as error:
        return [Entry(record, part, partial(refuse, str(error)), files=(path,))]
    return [
        Entry(
            f"{record}#{i:04d}",
            subject_names.uci_block(part, i),
            partial(_load, path, i),
            files=(path,),
        )
        for i in range(count)
    ]


def list_uci(root: str | Path) -> Listing:
    """List the UCI cuff-less set's records in a folder, or in one file."""
    path = data_root(root)
    folder = path if path.is_dir() else path.parent
    entries = [
        entry
        for file in (files_under(path, ".mat", ".csv") if path.is_dir() else [path])
        if file.name.lower() != "subjects.csv"
        for entry in _entries(file, file.relative_to(folder).as_posix())
    ]
    if not entries and path.is_dir() and next(path.rglob("*.hea"), None):
        return list_mimic3(path)  # a copy that was converted to WFDB
    if not entries:
        raise UserError(f"{path}: holds no Part_N.mat and no three-row CSV. Check data.root.")
    listing = with_subjects(folder, Listing(entries)) if path.is_dir() else Listing(entries)
    return Listing(listing.entries, [subject_names.UCI_NOTE, *listing.notes], "bedside")
