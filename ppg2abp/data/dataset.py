"""One or more prepared data sets as windows with subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.prepare import Progress, Recipe, prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.sources.entry import DEMOGRAPHICS, Entry
from ppg2abp.data.store import join_tables, open_store
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError

COVERAGE_COLUMNS = ("record", "accepted", "reason", "ref_sbp", "ref_reason")


@dataclass
class Dataset:
    """`windows` are the accepted ones; `table` has the rejected too.

    Both have the columns source, record, subject and split (empty until declared or assigned).
    """

    name: str
    table: pd.DataFrame
    windows: Windows
    notes: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    record_notes: dict[str, list[str]] = field(default_factory=dict)
    stores: list[Path] = field(default_factory=list)

    def where(self, mask: Any) -> "Dataset":
        """The part where a mask over `table` is true."""
        mask = np.asarray(mask)
        windows = self.windows.take(mask[self.table["accepted"].to_numpy()])
        return replace(self, table=self.table[mask].reset_index(drop=True), windows=windows)

    def part(self, *splits: str) -> "Dataset":
        return self.where(self.table["split"].isin(splits))

    def with_splits(self, splits: Any) -> "Dataset":
        copy = self.where(np.ones(len(self.table), dtype=bool))
        copy.table["split"] = pd.Categorical(splits)
        copy.windows.table["split"] = copy.table["split"].array[copy.table["accepted"].to_numpy()]
        return copy


def sources(data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The settings of each data set in a `data` config, by its label."""
    if "name" not in data and "_target_" in data:
        data = {"name": data["_target_"].rpartition(".")[2], **data}
    if data["name"] != "combined":
        return {data["name"]: dict(data)}
    chosen = {label: dict(options) for label, options in data["sets"].items() if options}
    if not chosen or not all("name" in options for options in chosen.values()):
        raise UserError(
            "data=combined needs data sets, each with a name and a root, such as "
            "+data.sets.icu.name=mimic3 +data.sets.icu.root=DIR."
        )
    return chosen


def _annotate(
    table: pd.DataFrame, entries: Sequence[Entry], source: str, prefix: str, whole: bool
) -> None:
    # Taken from today's listing, so that editing subjects.csv needs no new store.
    by_record = {entry.record: entry for entry in entries}
    known = [by_record[record] for record in table["record"].cat.categories]
    codes = table["record"].cat.codes.to_numpy()
    table["source"] = pd.Categorical([source] * len(known))[codes]
    table["subject"] = pd.Categorical([entry.subject for entry in known])[codes]
    table["split"] = pd.Categorical([entry.split or "" for entry in known])[codes]
    table["record"] = pd.Categorical([prefix + entry.record for entry in known])[codes]
    for name in DEMOGRAPHICS if whole else ():
        table[name] = np.array([e.demographics.get(name, np.nan) for e in known], np.float32)[codes]


def load_dataset(
    data: Mapping[str, Any],
    recipe: Recipe,
    cache_dir: Path,
    workers: int = 1,
    progress: Progress | None = None,
    columns: Sequence[str] | None = None,
) -> Dataset:
    """The data that a `data` config names, prepared first where needed; or only some `columns`."""
    chosen = sources(data)
    stores, folders, notes = [], [], []
    skipped: dict[str, str] = {}
    record_notes: dict[str, list[str]] = {}
    for source, options in chosen.items():
        listing = list_entries(**options)
        folders.append(
            prepare(options["name"], listing.entries, recipe, cache_dir, workers, progress=progress)
        )
        store = open_store(folders[-1], columns)
        if store.table.empty:
            causes = list(store.meta["skipped"].values())
            raise UserError(
                f"{options.get('root') or source}: none of its {len(causes)} records can be used. "
                f"The first: {causes[0] if causes else 'there is none.'}"
            )
        prefix = f"{source}/" if len(chosen) > 1 else ""
        _annotate(store.table, listing.entries, source, prefix, columns is None)
        stores.append(store)
        notes += [f"{source}: {note}" if prefix else note for note in listing.notes]
        skipped |= {prefix + record: why for record, why in store.meta["skipped"].items()}
        record_notes |= {prefix + r: said for r, said in store.meta["record_notes"].items()}
    table = join_tables([store.table for store in stores]) if len(stores) > 1 else stores[0].table
    ppg, abp, unaligned = (
        Rows.join([store.signals[signal] for store in stores])
        for signal in ("ppg", "abp", "abp_unaligned")
    )
    del listing  # tens of thousands of entries, whose memory the copy below can use
    accepted = table[table["accepted"]].reset_index(drop=True)
    windows = Windows(accepted, ppg, recipe.preprocess.fs_hz, abp, unaligned)
    return Dataset("+".join(chosen), table, windows, notes, skipped, record_notes, folders)


def coverage(table: pd.DataFrame) -> dict[str, Any]:
    """What became of a table's windows: how many were dropped, and why."""

    def reasons(column: str) -> dict[str, int]:
        return {str(why): int(n) for why, n in table[column].value_counts().items() if why and n}

    valid = table["ref_sbp"].notna()
    return {
        "records": int(table["record"].nunique()),
        "total": len(table),
        "accepted": int(table["accepted"].sum()),
        "valid_reference": int(valid.sum()),
        "usable": int((valid & table["accepted"]).sum()),
        "rejected_ppg": reasons("reason"),
        "rejected_reference": reasons("ref_reason"),
    }
