"""The prepared store on disk. Nothing here holds more than a few thousand windows in memory.

    meta.json       format version, settings, what was skipped and checksums; written last
    records.arrow   a row a record, with its counts of windows
    windows.arrow   a row a window, rejected ones too, in batches of BATCH_ROWS
    readings.arrow  a row for each cuff reading of each record
    ppg.bin         accepted windows, float32, in the table's order
    abp.bin, abp_unaligned.bin   their reference in mmHg, float16, NaN where there is none
    ecg.bin, acc.bin, ...        the channels that meta.json lists, float16, likewise

A part of a store under preparation has the same files. Version 1 had windows.npz in place of the
Arrow files, and no readings.
"""

import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ppg2abp.data.checksums import block_checksums, check_files, mark_checked
from ppg2abp.dsp.windows import CHANNELS, Windows
from ppg2abp.errors import UserError
from ppg2abp.files import atomic, write_json

FORMAT_VERSION = 2
SIGNALS = {"ppg": "<f4", "abp": "<f2", "abp_unaligned": "<f2"}
BATCH_ROWS = 4096
SIGNAL_ROW = "signal_row"  # a window's row in the signals; for a rejected one, the next row
# What all windows of a record share, and what stands in where a table of windows lacks it.
RECORD_COLUMNS = {"start_unix_s": np.nan, "zone": "", "population": "awake"}
READINGS = pa.schema(
    dict.fromkeys(("record", "where", "reason"), pa.string())
    | dict.fromkeys(("time_s", "sbp", "dbp", "away_s", "duration_s"), pa.float64())
    | {"window": pa.int64()}
)
DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
_SAMPLED_WINDOWS = 1024


@dataclass
class Store:
    """An open store. `signals` have a row for each accepted window, and stay on disk.

    `batch(n)` gives the n-th BATCH_ROWS rows of the table of windows.
    """

    folder: Path
    meta: dict[str, Any]
    records: pd.DataFrame
    signals: dict[str, np.ndarray]
    batch: Callable[[int], pa.RecordBatch]
    readings: pa.Table

    def __reduce__(self) -> tuple[Callable[[Path], "Store"], tuple[Path]]:
        """Have another process open the same folder, so that no signal is copied to it."""
        return open_store, (self.folder,)

    def read(self, rows: np.ndarray, columns: Sequence[str] | None = None) -> pa.Table:
        """Return these rows of the table of windows, with all columns or those named."""
        batch_changes = np.flatnonzero(np.diff(rows // BATCH_ROWS)) + 1
        pieces = []
        for same_batch in np.split(rows, batch_changes):
            batch = self.batch(int(same_batch[0]) // BATCH_ROWS if len(same_batch) else 0)
            if columns is not None:
                batch = batch.select([name for name in batch.schema.names if name in columns])
            pieces.append(batch.take(same_batch % BATCH_ROWS))
        return pa.Table.from_batches(pieces)

    @property
    def table(self) -> pd.DataFrame:
        """The whole table of windows, each with its record's name. It suits a small store."""
        table = self.read(np.arange(self.records["windows"].sum())).to_pandas()
        names = self.records["record"].repeat(self.records["windows"]).to_numpy()
        return table.drop(columns=SIGNAL_ROW).assign(record=names)


def is_complete(folder: Path) -> bool:
    """Return whether a store or a part was finished: its meta.json is written last."""
    return (folder / "meta.json").is_file()


@contextmanager
def _refusing_damage(folder: Path) -> Iterator[None]:
    """Turn the errors of reading a damaged store into one line with the remedy."""
    try:
        yield
    except UserError:
        raise
    except DAMAGE as error:
        raise UserError(
            f"{folder}: the prepared store is damaged ({error}). "
            "Delete the folder, and it is prepared again."
        ) from error


def read_meta(folder: Path) -> dict[str, Any]:
    """Return the meta.json of a store or a part. Refuse one that is damaged or too new."""
    with _refusing_damage(folder):
        meta = json.loads((folder / "meta.json").read_text(encoding="utf-8"))
        if meta["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder}: store format {meta['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
    return meta


def _signal_dtypes(channels: Iterable[str]) -> dict[str, str]:
    """Return the type on disk of each signal in a store with these further channels."""
    return SIGNALS | dict.fromkeys(channels, "<f2")


def append_signals(folder: Path, windows: Windows) -> None:
    """Add the signals of the accepted windows to the ends of a part's .bin files."""
    accepted = windows.table["accepted"].to_numpy()
    for name, dtype in _signal_dtypes(windows.channels).items():
        rows = getattr(windows, name) if name in SIGNALS else windows.channels[name]
        with (folder / f"{name}.bin").open("ab") as file:
            file.write(rows[accepted].astype(dtype).tobytes())


def _records_table(windows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each record in a table of windows: its counts, and its RECORD_COLUMNS.

    A column such as `has_ecg` becomes the count of accepted windows with that channel.
    """
    accepted = windows["accepted"]
    flags = {"accepted": accepted, "usable": accepted & windows["ref_sbp"].notna()}
    flags |= {name: accepted & windows[name] for name in windows if name.startswith("has_")}
    shared = {name: windows.get(name, default) for name, default in RECORD_COLUMNS.items()}
    columns = pd.DataFrame({"record": windows["record"], **flags, **shared})
    records = columns.groupby("record", sort=False, observed=True, as_index=False).agg(
        windows=("accepted", "size"),
        **{name: (name, "sum") for name in flags},
        **{name: (name, "first") for name in shared},
    )
    return records.astype({"record": str})


def _windows_table(windows: pd.DataFrame) -> pa.Table:
    """Return a table of windows for Arrow, without the columns that its records' table has."""
    own = windows.drop(columns=["record", *RECORD_COLUMNS], errors="ignore")
    text_columns = own.select_dtypes(exclude=["number", "bool"]).columns
    own = own.astype(dict.fromkeys(text_columns, str))
    return pa.Table.from_pandas(own, preserve_index=False).replace_schema_metadata()


def _batches(tables: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    """Yield tables of windows as batches of BATCH_ROWS, with each window's SIGNAL_ROW added.

    With batches of one size, a row's number says which batch holds it.
    """
    waiting, accepted_so_far = None, 0
    for table in tables:
        accepted = table["accepted"].to_numpy()
        accepted_before = accepted_so_far + np.cumsum(accepted) - accepted
        accepted_so_far += int(accepted.sum())
        table = table.append_column(SIGNAL_ROW, [accepted_before])
        waiting = table if waiting is None else pa.concat_tables([waiting, table])
        while len(waiting) >= BATCH_ROWS:
            yield from waiting[:BATCH_ROWS].combine_chunks().to_batches()
            waiting = waiting[BATCH_ROWS:]
    if waiting is not None and len(waiting):
        yield from waiting.combine_chunks().to_batches()


def _write_arrow(path: Path, batches: Iterable[pa.RecordBatch]) -> None:
    """Write batches to an Arrow file one by one, atomically. The first gives the schema."""
    rest = iter(batches)
    first = next(rest, pa.record_batch([]))
    with (
        atomic(path) as temporary,
        temporary.open("wb") as file,
        pa.ipc.new_file(file, first.schema) as writer,
    ):
        writer.write_batch(first)
        for batch in rest:
            writer.write_batch(batch)


def _open_arrow(path: Path) -> pa.ipc.RecordBatchFileReader:
    """Open an Arrow file through a memory map, so that only what is used is read."""
    return pa.ipc.open_file(pa.py_buffer(np.memmap(path, mode="r")))


def _write_tables_and_meta(
    folder: Path,
    records: Iterable[pa.Table],
    windows: Iterable[pa.Table],
    readings: Iterable[pa.Table],
    meta: dict[str, Any],
) -> None:
    """Complete a store or a part whose signals are written.

    meta.json comes last, once all other files are safely on disk, with their sizes and checksums.
    """
    for name, tables in (("records.arrow", records), ("readings.arrow", readings)):
        _write_arrow(folder / name, (batch for each in tables for batch in each.to_batches()))
    _write_arrow(folder / "windows.arrow", _batches(windows))
    signal_files = [f"{signal}.bin" for signal in _signal_dtypes(meta.get("channels", ()))]
    sizes, checksums = {}, {}
    for name in ("records.arrow", "readings.arrow", "windows.arrow", *signal_files):
        with (folder / name).open("ab") as file:  # this also makes the files of an empty part
            os.fsync(file.fileno())
            sizes[name] = file.tell()
        checksums[name] = block_checksums(folder / name)
    mark_checked(folder, checksums)
    written = {"format_version": FORMAT_VERSION, **meta, "bytes": sizes, "crc32": checksums}
    write_json(folder / "meta.json", written)


def finish(
    folder: Path,
    tables: Sequence[pd.DataFrame],
    meta: dict[str, Any],
    readings: Sequence[pd.DataFrame] = (),
) -> None:
    """Complete a part whose signals have been appended, with its tables of windows and readings."""
    if not tables:
        _write_tables_and_meta(folder, [], [], [], meta)
        return
    windows = pd.concat(tables, ignore_index=True)
    records = pa.Table.from_pandas(_records_table(windows)).replace_schema_metadata()
    cuff = (pa.table(each.to_dict("list"), READINGS) for each in readings)
    _write_tables_and_meta(folder, [records], [_windows_table(windows)], cuff, meta)


def is_intact(part: Path) -> bool:
    """Return whether a part is complete, and none of its files has been cut or changed since."""
    try:
        meta = read_meta(part)
        check_files(part, meta["crc32"])
        return all((part / name).stat().st_size == size for name, size in meta["bytes"].items())
    except DAMAGE:
        return False


def merge(parts: Sequence[Path], folder: Path, meta: dict[str, Any]) -> None:
    """Join complete parts, in order, into a store in `folder`, holding one part at a time."""
    for name in _signal_dtypes(meta.get("channels", ())):
        with (folder / f"{name}.bin").open("wb") as whole:
            for part in parts:
                with (part / f"{name}.bin").open("rb") as piece:
                    shutil.copyfileobj(piece, whole)
    gathered: dict[str, dict[str, Any]] = {"skipped": {}, "record_notes": {}, "note_codes": {}}
    for part_meta in map(read_meta, parts):
        for key, by_record in gathered.items():
            by_record.update(part_meta.get(key, {}))

    def tables(name: str) -> Iterator[pa.Table]:
        """Yield each part's table of this name, unless it is empty and so has no schema."""
        return (table for part in parts if len(table := _open_arrow(part / name).read_all()))

    windows = (table.drop_columns(SIGNAL_ROW) for table in tables("windows.arrow"))
    records, readings = tables("records.arrow"), tables("readings.arrow")
    _write_tables_and_meta(folder, records, windows, readings, meta | gathered)


def _version_1_tables(folder: Path) -> tuple[pd.DataFrame, list[pa.RecordBatch]]:
    """Return the records and the batches of windows of a store in format 1, in today's form.

    Its windows.npz has an array for each column. Text is kept as codes, beside `NAME.names`.
    """
    with np.load(folder / "windows.npz", allow_pickle=False) as saved:
        columns = {name: saved[name] for name in saved.files if not name.endswith(".names")}
        for name in columns:
            if f"{name}.names" in saved:
                columns[name] = pd.Categorical.from_codes(columns[name], saved[f"{name}.names"])
    if not columns:
        return pd.DataFrame(), []
    windows = pd.DataFrame(columns).assign(ref_time_s=np.nan, ref_timed=True)
    return _records_table(windows), list(_batches([_windows_table(windows)]))


def _open_signals(folder: Path, meta: dict[str, Any], window_count: int) -> dict[str, np.ndarray]:
    """Return a memory map of each signal of a store, with a row for each accepted window."""
    signals: dict[str, np.ndarray] = {}
    for name, dtype in _signal_dtypes(meta.get("channels", ())).items():
        axes = () if name in SIGNALS else (CHANNELS[name],)
        shape = (window_count, *axes, meta["preprocess"]["window_samples"])
        if window_count:
            signals[name] = np.memmap(folder / f"{name}.bin", dtype, "r", shape=shape)
        else:  # an empty file cannot be mapped
            signals[name] = np.empty(shape, dtype)
    return signals


def _check_not_zeroed(ppg: np.ndarray) -> None:
    """Raise ValueError if a sample of the PPG's windows has one of zeros, as no accepted one is.

    This stands in for checksums, which releases up to 1.1.0 did not write.
    """
    sample = ppg[:: len(ppg) // _SAMPLED_WINDOWS + 1]
    if not sample.any(axis=1).all():
        raise ValueError("ppg.bin has windows of zeros")


def open_store(folder: Path) -> Store:
    """Open a complete store of any format version. Refuse one that is damaged."""
    meta = read_meta(folder)
    with _refusing_damage(folder):
        checksums = meta.pop("crc32", {})
        check_files(folder, checksums)
        readings = READINGS.empty_table()
        if meta["format_version"] == 1:
            records, batches = _version_1_tables(folder)
            batch: Callable[[int], pa.RecordBatch] = batches.__getitem__
        else:
            records = _open_arrow(folder / "records.arrow").read_pandas()
            batch = _open_arrow(folder / "windows.arrow").get_batch
            readings = _open_arrow(folder / "readings.arrow").read_all() or readings
        signals = _open_signals(folder, meta, int(records["accepted"].sum()) if len(records) else 0)
        if not checksums:
            _check_not_zeroed(signals["ppg"])
    return Store(folder, meta, records, signals, batch, readings)
