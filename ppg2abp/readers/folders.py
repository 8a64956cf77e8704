"""Finding the recordings in a folder, among the files that come with them."""

import os
from collections.abc import Sequence
from pathlib import Path

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Reader
from ppg2abp.readers.formats import (
    bids,
    e4,
    embraceplus,
    mat,
    npy,
    parquet,
    table,
    unreadable,
    wfdb,
)
from ppg2abp.readers.formats.table.exports import open_export
from ppg2abp.readers.formats.table.other_content import other_content
from ppg2abp.readers.side_files import named_as_side_file
from ppg2abp.readers.signals import columns

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_VIDEOS = (".mp4", ".mov", ".m4v", ".mkv", ".webm", ".avi")
# Listed even when too broken to be recognised, so that the user is told.
_OTHERS = (".zip", ".avro", ".npy", ".edf", ".bdf", ".vital", ".acq", ".parquet", *_VIDEOS)
# These formats hold other things as often as a PPG.
_HOLDS_SIGNAL = {
    bids.READER: bids.holds_signal,
    mat.READER: mat.holds_signal,
    parquet.READER: parquet.holds_signal,
    npy.READER: lambda path: True,
}
_OUR_OUTPUTS = {"windows.csv", "metrics.json", "model.ckpt"}


def _table_is_recording(path: Path, among_outputs: bool) -> bool:
    try:
        export = open_export(path)
        found = export.table
        if export.ppg_columns:
            return True
        if other_content(found, path):
            return False
        return not among_outputs or bool(columns.ppg_columns(found))
    except UserError:
        return not among_outputs and not named_as_side_file(path)


def _is_recording(path: Path, readers: Sequence[Reader], among_outputs: bool) -> bool:
    suffix = path.suffix.lower()
    try:
        reader = next((reader for reader in readers if reader.detect(path)), None)
        if reader in _HOLDS_SIGNAL:
            side_file = among_outputs or named_as_side_file(path)
            return not side_file and _HOLDS_SIGNAL[reader](path)
    except UserError:  # a known format, but damaged or in need of an extra
        return True
    except OSError:
        return suffix in _TABLES + _OTHERS
    if reader is e4.READER and suffix != ".zip":
        return suffix in _TABLES and e4.is_bvp(path)
    if reader not in (None, table.READER, unreadable.READER):
        return True
    return _table_is_recording(path, among_outputs) if suffix in _TABLES else suffix in _OTHERS


def recordings_under(folder: Path, readers: Sequence[Reader]) -> list[Path]:
    found = [path for path in wfdb.master_headers(folder) if not named_as_side_file(path)]
    seen, outputs = set(), set()
    for place, folders, names in os.walk(folder, followlinks=True):
        here = Path(place)
        if here.resolve() in seen:
            folders.clear()
            continue
        seen.add(here.resolve())
        folders[:] = sorted(f for f in folders if not f.startswith((".", "__")))
        if here.parent in outputs or (here != folder and _OUR_OUTPUTS & set(names)):
            outputs.add(here)
        files = [here / name for name in names if not name.startswith((".", "~$"))]
        if reader := next((reader for reader in readers if reader.detect(here)), None):
            found.append(here)
            if reader is e4.READER:
                files = [path for path in files if path.name.lower() != "bvp.csv"]
            elif reader is embraceplus.READER:
                files = [path for path in files if path.suffix.lower() != ".avro"]
            else:
                folders.clear()
                continue
        found += [
            path
            for path in files
            if path.is_file()
            and wfdb.header_of(path) is None
            and _is_recording(path, readers, here in outputs)
        ]
    return sorted(found)
