"""The UCI cuff-less set: a folder of .mat parts or of three-row CSV files, or one such file."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ppg2abp.data.sources import layout
from ppg2abp.data.sources.bedside import list_wfdb
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import data_root, files_under, refuse, with_subjects
from ppg2abp.errors import UserError
from ppg2abp.readers.formats import uci
from ppg2abp.recording import Recording


def _load(
    path: Path, index: int | None, channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    if index is None:
        yield 0.0, uci.read_csv(path, channels)
    else:
        yield 0.0, uci.read_record(path, index, channels)


def _entries(path: Path, record: str) -> list[Entry]:
    part = re.sub(r"^part_?0*", "part", path.stem.lower())
    if path.suffix.lower() == ".csv":
        found = re.fullmatch(r"(.*?)_?(\d+)", part)
        subject = layout.uci_block(found[1], int(found[2])) if found else part
        return [Entry(record, subject, partial(_load, path, None), files=(path,))]
    try:
        count = uci.count_records(path)
    except UserError as error:
        return [Entry(record, part, partial(refuse, str(error)), files=(path,))]
    return [
        Entry(
            f"{record}#{i:04d}", layout.uci_block(part, i), partial(_load, path, i), None, (path,)
        )
        for i in range(count)
    ]


def list_uci(root: str | Path) -> Listing:
    path = data_root(root)
    folder = path if path.is_dir() else path.parent
    entries = [
        entry
        for file in (files_under(path, ".mat", ".csv") if path.is_dir() else [path])
        if file.name.lower() != "subjects.csv"
        for entry in _entries(file, file.relative_to(folder).as_posix())
    ]
    if not entries and path.is_dir() and next(path.rglob("*.hea"), None):
        return list_wfdb(path)  # a copy that was converted to WFDB
    if not entries:
        raise UserError(f"{path}: holds no Part_N.mat and no three-row CSV. Check data.root.")
    listing = with_subjects(folder, Listing(entries)) if path.is_dir() else Listing(entries)
    return Listing(listing.entries, [layout.UCI_NOTE, *listing.notes], "bedside")
