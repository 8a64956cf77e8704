"""Preparing a data set ahead of training, and exporting its windows for another program."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import NonNegativeInt, PositiveInt

from ppg2abp.data.dataset import Dataset, coverage, sources
from ppg2abp.data.partition import Partition
from ppg2abp.data.prepare import prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.store import is_complete
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Rows
from ppg2abp.errors import UserError
from ppg2abp.experiments.folder import RunFolder, is_main_process
from ppg2abp.experiments.progress import progress
from ppg2abp.experiments.settings import Config, DataSettings
from ppg2abp.files import atomic, write_csv, write_json
from ppg2abp.validation import validated

LEADING = ["record", "subject", "split", "start_s", "end_s", "accepted", "reason"]


class Settings(DataSettings):
    preprocess: Preprocess
    quality: Config | None = None
    channels: list[str]
    shards: PositiveInt
    shard: NonNegativeInt
    export: bool

    def partition(self) -> Partition:
        """Prepare the data if needed, and draw the splits that it does not declare."""
        return Partition.draw(self.load(self.preprocess, self.quality, self.channels), self.split)


def window_tables(data: Dataset) -> Iterator[pd.DataFrame]:
    """Yield a table of all the windows in pieces, with splits, references and study columns."""
    for piece in data.pieces():
        table = piece.read().table.drop(columns=["digest", "row", "ref_timed"])
        table = table.astype(dict.fromkeys(table.select_dtypes("category"), str))
        own = piece.records.set_index("record")
        for name, column in data.groups.items():
            if name not in table:
                table[name] = table["record"].map(own[column])
        yield table[[*LEADING, *table.columns.difference(LEADING, sort=False)]]


def _write_signal(path: Path, data: Dataset, name: str) -> None:
    """Write one signal of the accepted windows as a .npy file, a piece at a time to save memory."""
    shape = (int(data.records["accepted"].sum()), *data.signals[name][0].shape[1:])
    with atomic(path) as temporary, temporary.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for piece in data.pieces():
            rows = Rows(data.signals[name], piece.accepted(["start_s"]).ppg.index)
            file.write(rows[:].astype("<f4").tobytes())


def _prepare_shard(settings: Settings) -> bool:
    """Prepare this job's share of the records, and say whether all the shares are now done."""
    shard = (settings.shard, settings.shards)
    if shard[0] >= shard[1]:
        raise UserError(f"shard={shard[0]} must be below shards={shard[1]}; it counts from 0.")
    recipe = settings.recipe(settings.preprocess, settings.quality, settings.channels)
    how = (recipe, settings.cache, settings.processes, shard)
    with progress(f"Preparing shard {shard[0]}") as update:
        folders = [
            prepare(options["name"], list_entries(**options).entries, *how, update)
            for options in sources(settings.data).values()
        ]
    return all(map(is_complete, folders))


def run(config: Config) -> dict[str, Any] | None:
    """Run `ppg2abp prepare`, and return what prepared.json holds with the data's notes.

    Return None while other jobs' shards are still missing.
    """
    settings = validated(Settings, config)
    folder = RunFolder("prepare", config) if settings.output_dir or settings.export else None
    if (settings.shard, settings.shards) != (0, 1) and not _prepare_shard(settings):
        return None
    data = settings.load(settings.preprocess, settings.quality, settings.channels)
    found = {"counts": coverage(data), "stores": [store.folder for store in data.stores]}
    found |= {"skipped": data.skipped, "notes": data.record_notes}
    if folder and is_main_process():
        with folder.claim():
            write_json(folder.file("prepared.json"), found)
            if settings.export:
                tables = window_tables(Partition.draw(data, settings.split).data)
                write_csv(folder.file("windows.csv"), (t[t["accepted"]] for t in tables))
                for name in ("ppg", "abp", *data.recipe.channels):
                    _write_signal(folder.file(f"{name}.npy"), data, name)
    return found | {"data_notes": data.notes, "folder": folder and folder.path}
