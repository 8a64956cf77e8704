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
from ppg2abp.readers.side_files import TABLE_SUFFIXES, named_as_side_file
from ppg2abp.readers.signals import columns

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
    """Tell whether a table found in a folder may hold a PPG, and so counts as a recording.

    In a folder of this program's own results (`among_outputs`), it must have a column named as a
    PPG. Elsewhere a broken table counts, so that the user is told of it, unless it is named as a
    file that only accompanies a recording.
    """
    try:
        export = open_export(path)
        if export.ppg_columns:
            return True
        if other_content(export.table, path):
            return False
        return bool(columns.ppg_columns(export.table)) or not among_outputs
    except UserError:
        return not among_outputs and not named_as_side_file(path)


def _reader_of(path: Path, readers: Sequence[Reader]) -> Reader | None:
    """Return the first reader that knows a file or a folder, if any does."""
    return next((reader for reader in readers if reader.detect(path)), None)


def _is_recording(path: Path, readers: Sequence[Reader], among_outputs: bool) -> bool:
    """Tell whether a file is a recording, even a broken one, rather than labels, notes or results.

    `among_outputs` says that its folder holds this program's own results, so the test is stricter.
    """
    suffix = path.suffix.lower()
    try:
        reader = _reader_of(path, readers)
        if reader in _HOLDS_SIGNAL:
            is_side_file = among_outputs or named_as_side_file(path)
            return not is_side_file and _HOLDS_SIGNAL[reader](path)
    except UserError:  # a known format, but damaged or in need of an extra
        return True
    except OSError:
        return suffix in TABLE_SUFFIXES + _OTHERS
    if reader is e4.READER and suffix != ".zip":
        return suffix in TABLE_SUFFIXES and e4.is_bvp(path)
    if reader not in (None, table.READER, unreadable.READER):
        return True
    if suffix in TABLE_SUFFIXES:
        return _table_is_recording(path, among_outputs)
    return suffix in _OTHERS


def _files_left_by(reader: Reader, files: list[Path]) -> list[Path] | None:
    """Return a folder's files that are no part of the one recording that `reader` makes of it.

    Returns None if the reader owns all of the folder and what is below it, as a plug-in's does.
    """
    if reader is e4.READER:
        return [path for path in files if path.name.lower() != "bvp.csv"]
    if reader is embraceplus.READER:
        return [path for path in files if path.suffix.lower() != ".avro"]
    return None


def recordings_under(folder: Path, readers: Sequence[Reader]) -> list[Path]:
    """Return the recordings in a tree: WFDB records, devices' folders, and single files."""
    found = [path for path in wfdb.master_headers(folder) if not named_as_side_file(path)]
    visited, output_folders = set(), set()
    for place, subfolders, names in os.walk(folder, followlinks=True):
        here = Path(place)
        if here.resolve() in visited:  # a link leads back here
            subfolders.clear()
            continue
        visited.add(here.resolve())
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "__")))
        if here.parent in output_folders or (here != folder and _OUR_OUTPUTS & set(names)):
            output_folders.add(here)
        files = [here / name for name in names if not name.startswith((".", "~$"))]
        if reader := _reader_of(here, readers):
            found.append(here)
            files_left = _files_left_by(reader, files)
            if files_left is None:
                subfolders.clear()
            files = files_left or []
        for path in files:
            is_own_file = path.is_file() and wfdb.header_of(path) is None
            if is_own_file and _is_recording(path, readers, here in output_folders):
                found.append(path)
    return sorted(found)
