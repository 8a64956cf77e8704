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
from collections.abc import Sequence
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
    """`table` has every window; `windows` the accepted ones, with their signals."""

    meta: dict[str, Any]
    table: pd.DataFrame
    windows: Windows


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


def finish(folder: Path, tables: Sequence[pd.DataFrame], meta: dict[str, Any]) -> None:
    """Write the table, then the file that marks the folder complete."""
    table = join_tables(tables)
    columns: dict[str, Any] = {}
    for name in table:
        if name in TEXT_COLUMNS:
            columns[name] = table[name].cat.codes.to_numpy()
            columns[f"{name}.names"] = np.array(list(table[name].cat.categories), dtype=str)
        else:
            columns[name] = table[name].to_numpy()
    with atomic(folder / "windows.npz") as temporary, temporary.open("wb") as file:
        np.savez(file, **columns)
    for name in SIGNALS:
        with (folder / f"{name}.bin").open("ab") as file:
            os.fsync(file.fileno())
    write_json(folder / "meta.json", {"format_version": FORMAT_VERSION, **meta})


def _read_meta(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "meta.json").read_text(encoding="utf-8"))


def _read_table(folder: Path) -> pd.DataFrame:
    with np.load(folder / "windows.npz", allow_pickle=False) as saved:
        return pd.DataFrame(
            {
                name: pd.Categorical.from_codes(saved[name], saved[f"{name}.names"])
                if name in TEXT_COLUMNS
                else saved[name]
                for name in saved.files
                if not name.endswith(".names")
            }
        )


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
    finish(folder, [_read_table(part) for part in parts], {**meta, **gathered})


def open_store(folder: Path) -> Store:
    try:
        meta = _read_meta(folder)
        if meta["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder}: store format {meta['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
        table = _read_table(folder)
        accepted = table[table["accepted"]].reset_index(drop=True) if len(table) else table
        shape = (len(accepted), meta["preprocess"]["window_samples"])
        ppg, abp, unaligned = (
            Rows([np.memmap(folder / f"{name}.bin", dtype, "r", shape=shape)])
            if len(accepted)
            else Rows([np.empty(shape, dtype)])
            for name, dtype in SIGNALS.items()
        )
    except UserError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise UserError(
            f"{folder}: the prepared store is damaged ({error}). "
            "Delete the folder, and it is prepared again."
        ) from error
    return Store(meta, table, Windows(accepted, ppg, meta["preprocess"]["fs_hz"], abp, unaligned))
