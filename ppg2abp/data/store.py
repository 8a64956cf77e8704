"""The prepared store on disk.

    meta.json            format version, settings, records and what was skipped; written last
    windows.npz          a column for each property of a window, rejected windows too
    ppg.bin              accepted windows, float32, in the table's order
    abp.bin, abp_unaligned.bin   their reference in mmHg, float16, NaN where there is none

A part of a store under preparation has the same files.
"""

import json
import os
import shutil
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.files import atomic, write_json

FORMAT_VERSION = 1
SIGNALS = {"ppg": "<f4", "abp": "<f2", "abp_unaligned": "<f2"}
TEXT_COLUMNS = ("record", "reason", "ref_reason")


@dataclass
class Store:
    """`table` has every window; `signals` have a row for each accepted one."""

    meta: dict[str, Any]
    table: pd.DataFrame
    signals: dict[str, Rows]


def is_complete(folder: Path) -> bool:
    return (folder / "meta.json").is_file()


def append_signals(folder: Path, windows: Windows) -> None:
    accepted = windows.table["accepted"].to_numpy()
    for name, dtype in SIGNALS.items():
        with (folder / f"{name}.bin").open("ab") as file:
            file.write(getattr(windows, name)[accepted].astype(dtype).tobytes())


def join_tables(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables, keeping text as categories: a store has millions of rows."""
    tables = [table for table in tables if len(table)]
    if not tables:
        return pd.DataFrame()
    text = list(tables[0].select_dtypes(exclude=["number", "bool"]))
    joined = pd.concat([table.drop(columns=text) for table in tables], ignore_index=True)
    for name in text:
        joined[name] = union_categoricals([table[name].astype("category") for table in tables])
    return joined


def _finish(folder: Path, columns: Iterable[tuple[str, pd.Series]], meta: dict[str, Any]) -> None:
    """Write the table a column at a time, then the file that marks the folder complete."""
    with atomic(folder / "windows.npz") as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, column in columns:
            arrays = {name: (column.cat.codes if name in TEXT_COLUMNS else column).to_numpy()}
            if name in TEXT_COLUMNS:
                arrays[f"{name}.names"] = np.array(list(column.cat.categories), dtype=str)
            for key, array in arrays.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                    np.save(file, array, allow_pickle=False)
    for name in SIGNALS:
        with (folder / f"{name}.bin").open("ab") as file:
            os.fsync(file.fileno())
    write_json(folder / "meta.json", {"format_version": FORMAT_VERSION, **meta})


def finish(folder: Path, tables: Sequence[pd.DataFrame], meta: dict[str, Any]) -> None:
    """Complete a part whose signals have been appended."""
    _finish(folder, join_tables(tables).items(), meta)


def _read_meta(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "meta.json").read_text(encoding="utf-8"))


def _column_names(folder: Path) -> list[str]:
    with np.load(folder / "windows.npz", allow_pickle=False) as saved:
        return [name for name in saved.files if not name.endswith(".names")]


def _read_column(folder: Path, name: str) -> Any:
    with np.load(folder / "windows.npz", allow_pickle=False) as saved:
        if name in TEXT_COLUMNS:
            return pd.Categorical.from_codes(saved[name], saved[f"{name}.names"])
        return saved[name]


def _joined_columns(parts: Sequence[Path]) -> Iterator[tuple[str, pd.Series]]:
    filled = [part for part in parts if _column_names(part)]
    for name in _column_names(filled[0]) if filled else []:
        join = union_categoricals if name in TEXT_COLUMNS else np.concatenate
        yield name, pd.Series(join([_read_column(part, name) for part in filled]), copy=False)


def merge(parts: Sequence[Path], folder: Path, meta: dict[str, Any]) -> None:
    for name in SIGNALS:
        with (folder / f"{name}.bin").open("wb") as whole:
            for part in parts:
                with (part / f"{name}.bin").open("rb") as piece:
                    shutil.copyfileobj(piece, whole)
    metas = [_read_meta(part) for part in parts]
    gathered = {
        key: {record: value for each in metas for record, value in each[key].items()}
        for key in ("skipped", "record_notes")
    }
    _finish(folder, _joined_columns(parts), {**meta, **gathered})


def open_store(folder: Path, columns: Collection[str] | None = None) -> Store:
    """With `columns`, which must include `accepted`, the table has only those."""
    try:
        meta = _read_meta(folder)
        if meta["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder}: store format {meta['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
        names = [name for name in _column_names(folder) if columns is None or name in columns]
        table = pd.DataFrame({name: _read_column(folder, name) for name in names}, copy=False)
        accepted = int(table["accepted"].sum()) if len(table) else 0
        shape = (accepted, meta["preprocess"]["window_samples"])
        index = np.arange(accepted)
        signals = {
            name: Rows([np.memmap(folder / f"{name}.bin", dtype, "r", shape=shape)], index)
            if accepted
            else Rows([np.empty(shape, dtype)])
            for name, dtype in SIGNALS.items()
        }
    except UserError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise UserError(
            f"{folder}: the prepared store is damaged ({error}). "
            "Delete the folder, and it is prepared again."
        ) from error
    return Store(meta, table, signals)
