"""The prepared store on disk. Nothing here holds more than a few thousand windows in memory.

    meta.json       format version, settings and what was skipped; written last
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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ppg2abp.dsp.windows import CHANNELS, Windows
from ppg2abp.errors import UserError
from ppg2abp.files import atomic, write_json

FORMAT_VERSION = 2
SIGNALS = {"ppg": "<f4", "abp": "<f2", "abp_unaligned": "<f2"}
BATCH_ROWS = 4096
SIGNAL_ROW = "signal_row"  # a window's row in the signals; for a rejected one, the next row
READINGS = pa.schema(
    dict.fromkeys(("record", "where", "reason"), pa.string())
    | dict.fromkeys(("time_s", "sbp", "dbp", "away_s", "duration_s"), pa.float64())
    | {"window": pa.int64()}
)
DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


@dataclass
class Store:
    """`signals` have a row for each accepted window."""

    folder: Path
    meta: dict[str, Any]
    records: pd.DataFrame
    signals: dict[str, np.ndarray]
    batch: Callable[[int], pa.RecordBatch]
    readings: pa.Table

    def read(self, rows: np.ndarray, columns: Sequence[str] | None = None) -> pa.Table:
        """These rows of the table of windows."""
        numbers, batches = rows // BATCH_ROWS, []
        for run in np.split(rows, np.flatnonzero(np.diff(numbers)) + 1):
            batch = self.batch(int(run[0]) // BATCH_ROWS if len(run) else 0)
            if columns is not None:
                batch = batch.select([name for name in batch.schema.names if name in columns])
            batches.append(batch.take(run % BATCH_ROWS))
        return pa.Table.from_batches(batches)

    @property
    def table(self) -> pd.DataFrame:
        """Every window at once, for a small store."""
        table = self.read(np.arange(self.records["windows"].sum())).to_pandas()
        names = self.records["record"].repeat(self.records["windows"]).to_numpy()
        return table.drop(columns=SIGNAL_ROW).assign(record=names)


def is_complete(folder: Path) -> bool:
    return (folder / "meta.json").is_file()


def read_meta(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "meta.json").read_text(encoding="utf-8"))


def _signals(channels: Iterable[str]) -> dict[str, str]:
    return SIGNALS | dict.fromkeys(channels, "<f2")


def append_signals(folder: Path, windows: Windows) -> None:
    accepted = windows.table["accepted"].to_numpy()
    for name, dtype in _signals(windows.channels).items():
        rows = getattr(windows, name) if name in SIGNALS else windows.channels[name]
        with (folder / f"{name}.bin").open("ab") as file:
            file.write(rows[accepted].astype(dtype).tobytes())


def _split(table: pd.DataFrame) -> tuple[pd.DataFrame, pa.Table]:
    """A table of windows as its records, and its columns that differ within a record."""
    table = table.assign(
        usable=table["accepted"] & table["ref_sbp"].notna(),
        start_unix_s=table.get("start_unix_s", np.nan),
        zone=table.get("zone", ""),
    )
    known = {name: table[name] & table["accepted"] for name in table if name.startswith("has_")}
    by_record = table.assign(**known).groupby("record", sort=False, observed=True, as_index=False)
    records = by_record.agg(
        windows=("accepted", "size"),
        accepted=("accepted", "sum"),
        usable=("usable", "sum"),
        start_unix_s=("start_unix_s", "first"),
        zone=("zone", "first"),
        **{name: (name, "sum") for name in known},
    )
    own = table.drop(columns=["record", "usable", "start_unix_s", "zone"])
    text = own.select_dtypes(exclude=["number", "bool"]).columns
    windows = pa.Table.from_pandas(own.astype(dict.fromkeys(text, str)), preserve_index=False)
    return records.astype({"record": str}), windows.replace_schema_metadata()


def _batches(tables: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    """Batches of BATCH_ROWS, so that a row's number says which one holds it."""
    waiting, accepted = None, 0
    for table in tables:
        flags = table["accepted"].to_numpy()
        table = table.append_column(SIGNAL_ROW, [accepted + np.cumsum(flags) - flags])
        accepted += int(flags.sum())
        waiting = table if waiting is None else pa.concat_tables([waiting, table])
        while len(waiting) >= BATCH_ROWS:
            yield from waiting[:BATCH_ROWS].combine_chunks().to_batches()
            waiting = waiting[BATCH_ROWS:]
    if waiting is not None and len(waiting):
        yield from waiting.combine_chunks().to_batches()


def _write_arrow(path: Path, batches: Iterable[pa.RecordBatch]) -> None:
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
    return pa.ipc.open_file(pa.py_buffer(np.memmap(path, mode="r")))


def _finish(
    folder: Path,
    records: Iterable[pa.Table],
    windows: Iterable[pa.Table],
    readings: Iterable[pa.Table],
    meta: dict[str, Any],
) -> None:
    for name, tables in (("records.arrow", records), ("readings.arrow", readings)):
        _write_arrow(folder / name, (batch for each in tables for batch in each.to_batches()))
    _write_arrow(folder / "windows.arrow", _batches(windows))
    sizes, signals = {}, _signals(meta.get("channels", ()))
    arrows = ("records.arrow", "readings.arrow", "windows.arrow")
    for name in (*arrows, *(f"{signal}.bin" for signal in signals)):
        with (folder / name).open("ab") as file:
            os.fsync(file.fileno())
            sizes[name] = file.tell()
    write_json(folder / "meta.json", {"format_version": FORMAT_VERSION, **meta, "bytes": sizes})


def finish(
    folder: Path,
    tables: Sequence[pd.DataFrame],
    meta: dict[str, Any],
    readings: Sequence[pd.DataFrame] = (),
) -> None:
    """Complete a part whose signals have been appended."""
    if not tables:
        _finish(folder, [], [], [], meta)
        return
    records, windows = _split(pd.concat(tables, ignore_index=True))
    own = [pa.Table.from_pandas(records).replace_schema_metadata()]
    cuff = (pa.table(each.to_dict("list"), READINGS) for each in readings)
    _finish(folder, own, [windows], cuff, meta)


def is_sound(part: Path) -> bool:
    """Whether a part is complete, and none of its files has been cut since."""
    try:
        sizes = read_meta(part)["bytes"]
        return all((part / name).stat().st_size == size for name, size in sizes.items())
    except DAMAGE:
        return False


def merge(parts: Sequence[Path], folder: Path, meta: dict[str, Any]) -> None:
    for name in _signals(meta.get("channels", ())):
        with (folder / f"{name}.bin").open("wb") as whole:
            for part in parts:
                with (part / f"{name}.bin").open("rb") as piece:
                    shutil.copyfileobj(piece, whole)
    gathered: dict[str, dict[str, Any]] = {"skipped": {}, "record_notes": {}, "note_codes": {}}
    for own in map(read_meta, parts):
        for key, by_record in gathered.items():
            by_record |= own.get(key, {})

    def tables(name: str) -> Iterator[pa.Table]:
        return (table for part in parts if len(table := _open_arrow(part / name).read_all()))

    windows = (table.drop_columns(SIGNAL_ROW) for table in tables("windows.arrow"))
    _finish(folder, tables("records.arrow"), windows, tables("readings.arrow"), meta | gathered)


def _version_1(folder: Path) -> tuple[pd.DataFrame, Callable[[int], pa.RecordBatch]]:
    with np.load(folder / "windows.npz", allow_pickle=False) as saved:
        columns = {
            name: pd.Categorical.from_codes(saved[name], saved[f"{name}.names"])
            if f"{name}.names" in saved
            else saved[name]
            for name in saved.files
            if not name.endswith(".names")
        }
    if not columns:
        return pd.DataFrame(), list[pa.RecordBatch]().__getitem__
    records, windows = _split(pd.DataFrame(columns).assign(ref_time_s=np.nan, ref_timed=True))
    return records, list(_batches([windows])).__getitem__


def open_store(folder: Path) -> Store:
    try:
        meta = read_meta(folder)
        if meta["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder}: store format {meta['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
        readings = READINGS.empty_table()
        if meta["format_version"] == 1:
            records, batch = _version_1(folder)
        else:
            records = _open_arrow(folder / "records.arrow").read_pandas()
            batch = _open_arrow(folder / "windows.arrow").get_batch
            readings = _open_arrow(folder / "readings.arrow").read_all() or readings
        accepted = int(records["accepted"].sum()) if len(records) else 0
        signals = {}
        for name, dtype in _signals(meta.get("channels", ())).items():
            axes = () if name in SIGNALS else (CHANNELS[name],)
            shape = (accepted, *axes, meta["preprocess"]["window_samples"])
            signals[name] = (
                np.memmap(folder / f"{name}.bin", dtype, "r", shape=shape)
                if accepted
                else np.empty(shape, dtype)
            )
    except UserError:
        raise
    except DAMAGE as error:
        raise UserError(
            f"{folder}: the prepared store is damaged ({error}). "
            "Delete the folder, and it is prepared again."
        ) from error
    return Store(folder, meta, records, signals, batch, readings)
