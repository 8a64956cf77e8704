"""Prepared data sets as records with subjects. Their windows stay on disk until they are read."""

import hashlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ppg2abp.calibration.readings import NO_WINDOW, in_nearest_records, with_unplaced
from ppg2abp.calibration.timeline import in_time_order
from ppg2abp.data.days import Day, day_columns, hour_of
from ppg2abp.data.memory import release_freed
from ppg2abp.data.prepare import Progress, Recipe, prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.store import SIGNAL_ROW, SIGNALS, Store, open_store
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.errors import Note, UserError, codes, readable
from ppg2abp.files import user_path
from ppg2abp.recording import DEMOGRAPHICS

PIECE_WINDOWS = 1000
LABELS = ("record", "source", "subject", "split", "session")
TIMES_AND_PRESSURES = ("start_s", "end_s", *PRESSURES, "ref_time_s", "ref_timed")
GROUP = "group:"  # starts the names of a study's own columns, which may be anything


@dataclass
class Dataset:
    """`records` has a row a record: LABELS, DEMOGRAPHICS, `population`, and counts of windows.

    Windows are numbered through all the stores, from each record's `first`. Only splits within a
    record need `mask` or `window_splits`, which have an item for each such number.

    `readings` are the cuff readings of the whole data set, whichever part of it this is.
    `origins` has the options that list each source's files.
    """

    name: str
    recipe: Recipe
    records: pd.DataFrame
    stores: list[Store]
    notes: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    record_notes: dict[str, list[str]] = field(default_factory=dict)
    mask: np.ndarray | None = None
    window_splits: pd.Categorical | None = None
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)
    repeated: np.ndarray | None = None  # windows whose reading is nearer to another record
    by_session: bool = False  # it is declared that people's earlier sessions may have trained
    origins: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.records)

    @property
    def subjects(self) -> list[str]:
        return self.records["subject"].unique().tolist()

    @property
    def key(self) -> str:
        """A hash that changes with the signals and the splits, for a resumed run to check."""
        names = "".join(store.folder.name for store in self.stores)
        hashes = pd.util.hash_pandas_object(self.records, index=False).to_numpy()
        return hashlib.sha256(names.encode() + hashes.tobytes()).hexdigest()

    @property
    def signals(self) -> dict[str, list[np.ndarray]]:
        """Each store's array, by the signal's name."""
        names = (*SIGNALS, *self.recipe.channels)
        return {name: [store.signals[name] for store in self.stores] for name in names}

    def where(self, chosen: Any) -> "Dataset":
        """Select the records at these positions, or where this mask is true."""
        return replace(self, records=self.records.iloc[np.asarray(chosen)])

    def having(self, count: str) -> "Dataset":
        """Select the records with any `accepted` window, or any `usable` one: with a reference."""
        return self.where(self.records[count] > 0)

    def usable_of(self, population: str) -> "Dataset":
        """Select the records of this population that have a window to train or score on."""
        return self.where(self.records["population"] == population).having("usable")

    def at(self, rows: np.ndarray) -> "Dataset":
        """Select only the windows with these numbers, as a split within a record needs."""
        mask = np.zeros(sum(store.records["windows"].sum() for store in self.stores), bool)
        mask[rows] = True
        first = self.records["first"].to_numpy()
        low, high = np.searchsorted(np.sort(rows), [first, first + self.records["windows"]])
        return replace(self.where(high > low), mask=mask)

    def joined(self, other: "Dataset | None") -> "Dataset":
        """Return these records together with another part of the same data set."""
        if other is None:
            return self
        records = pd.concat([self.records, other.records]).drop_duplicates("first")
        mask = None if self.mask is None else self.mask | other.mask
        return replace(self, records=records.sort_values("first"), mask=mask)

    def part(self, *splits: str) -> "Dataset":
        """Select the records, or the windows, that are in any of these splits, such as `train`."""
        if self.window_splits is None:
            return self.where(self.records["split"].isin(splits))
        rows = self.rows()[0]
        return self.at(rows[self.window_splits[rows].isin(splits)])

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's number in the whole data set, and the position of its record."""
        first, counts = (self.records[name].to_numpy() for name in ("first", "windows"))
        record = np.repeat(np.arange(len(self)), counts)
        rows = np.arange(len(record)) + (first - np.cumsum(counts) + counts)[record]
        kept = slice(None) if self.mask is None else self.mask[rows]
        return rows[kept], record[kept]

    def ordered(self, by: str) -> "Dataset":
        """Put each subject's records together and in order of time, if `by` is subject."""
        return self.where(in_time_order(self.records)) if by == "subject" else self

    def own_readings(self) -> pd.DataFrame:
        """Select the rows of `readings` that are in these records."""
        if self.readings.empty:
            return self.readings
        return self.readings[self.readings["record"].isin(self.records["record"])]

    def pieces(self, by: str = "record") -> Iterator["Dataset"]:
        """Yield whole records or subjects, about a thousand windows at a time, to bound memory."""
        data = self.ordered(by)
        group = pd.factorize(data.records[by])[0]
        sizes = np.bincount(group, data.records["windows"]).astype(int)
        piece = ((np.cumsum(sizes) - sizes) // PIECE_WINDOWS)[group]
        starts = np.flatnonzero(np.diff(piece, prepend=-1))
        for first, last in pairwise([*starts, len(data)]):
            if first:
                release_freed()
            yield data.where(np.arange(first, last))

    def sample(self, most_windows: int) -> "Dataset":
        """Select evenly spaced records with about this many windows, for a fit in memory."""
        share = most_windows / max(self.records["windows"].sum(), 1)
        count = int(np.ceil(min(share, 1) * len(self)))
        return self.where(evenly_spaced(len(self), count))

    def read(self, columns: Sequence[str] | None = None) -> Windows:
        """Read the windows' table from the stores, and join each record's labels to it.

        Signals stay on disk until they are indexed, and rejected windows have none. The column
        `row` numbers the windows in the whole data set.
        """
        rows, record = self.rows()
        wanted = None if columns is None else [*columns, "accepted", SIGNAL_ROW]
        sizes = [(s.records["windows"].sum(), len(s.signals["ppg"])) for s in self.stores]
        first_rows, first_signals = (np.cumsum(sizes, axis=0) - sizes).T
        number = np.searchsorted(first_rows, rows, side="right") - 1
        tables = []
        for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(number)) + 1):
            own = number[run[0]] if len(run) else 0
            tables.append(self.stores[own].read(rows[run] - first_rows[own], wanted))
        joined = pa.concat_tables(tables, promote_options="default")
        table = joined.to_pandas(strings_to_categorical=True, use_threads=False)
        index = table.pop(SIGNAL_ROW).to_numpy() + first_signals[number]
        if self.repeated is not None:
            repeated = np.isin(rows, self.repeated)
            table.loc[repeated, table.columns.intersection([*PRESSURES, "ref_time_s"])] = np.nan
        about = {name: pd.Categorical(self.records[name])[record] for name in LABELS}
        if self.window_splits is not None:
            about["split"] = self.window_splits[rows]
        for name in (*DEMOGRAPHICS, "start_unix_s"):
            about[name] = self.records[name].to_numpy()[record]
        table = pd.concat([table, pd.DataFrame(about | {"row": rows})], axis=1)
        signals = {name: Rows(arrays, index) for name, arrays in self.signals.items()}
        ppg, abp, unaligned = map(signals.pop, SIGNALS)
        return Windows(table, ppg, self.recipe.preprocess.fs_hz, abp, unaligned, signals)

    def accepted(self, columns: Sequence[str] | None = None) -> Windows:
        """Read the windows that passed the quality gate."""
        windows = self.read(columns)
        return windows.take(windows.table["accepted"])

    def clock(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the time of day and the sleep state of some of these windows."""
        about = self.records.set_index("record").reindex(table["record"].astype(str))
        return day_columns(table, Day(*(about[name].to_numpy() for name in Day._fields)))

    @property
    def groups(self) -> dict[str, str]:
        """The study's own columns, by the names that it gave them."""
        return {c.removeprefix(GROUP): c for c in self.records if c.startswith(GROUP)}

    def digests(self, most: int, one_in: int = 1) -> np.ndarray:
        """Return the hashes of the accepted windows, by which the leak audit finds copies.

        Beyond `most`, only those divisible by a number are kept, so a kept window's copy is kept
        too.
        """
        while self.records["accepted"].sum() / one_in > most:
            one_in *= 2
        found = [np.zeros(0, np.int64)]
        for piece in self.pieces():
            digest = piece.accepted(["digest"]).table["digest"].to_numpy()
            found.append(digest[digest % one_in == 0])
        return np.concatenate(found)


def sources(data: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the settings of each data set in a `data` config, by its label."""
    if "name" not in data and "_target_" in data:
        data = {"name": data["_target_"].rpartition(".")[2], **data}
    if data["name"] != "combined":
        return {data["name"]: dict(data)}
    chosen = {label: dict(options) for label, options in data["sets"].items() if options}
    for label, options in list(chosen.items()):
        if options.pop("optional", False) and not user_path(options.get("root", "")).exists():
            del chosen[label]
    if not chosen or not all("name" in options for options in chosen.values()):
        raise UserError(
            "data=combined needs data sets, each with a name and a root, such as "
            "+data.sets.icu.name=mimic3 +data.sets.icu.root=DIR."
        )
    return chosen


def _described(records: pd.DataFrame, entries: Sequence[Entry]) -> pd.DataFrame:
    """Add each record's subject, split and demographics from today's listing of the files.

    They are not stored, so that editing subjects.csv needs no new preparation.
    """
    by_record = {readable(entry.record): entry for entry in entries}
    known = [by_record[record] for record in records["record"]]
    columns: dict[str, Any] = {
        "subject": [readable(entry.subject) for entry in known],
        "split": [entry.split or "" for entry in known],
        "session": [entry.columns.get("session", "") for entry in known],
        "aliases": [" ".join(entry.aliases) for entry in known],
        "sleep_h": [hour_of(entry.sleep) for entry in known],
        "wake_h": [hour_of(entry.wake) for entry in known],
    }
    for name in DEMOGRAPHICS:
        columns[name] = np.array([e.demographics.get(name, np.nan) for e in known], np.float32)
    for name in dict.fromkeys(name for entry in known for name in entry.columns):
        columns[GROUP + name] = [entry.columns.get(name, "") for entry in known]
    return records.assign(**columns)


def _coded(
    record_notes: Mapping[str, list[str]], by_record: Mapping[str, list[str]]
) -> dict[str, list[str]]:
    """Give stored notes their codes back. A store of version 1 kept only their words."""
    return {
        record: [*map(Note, by_record.get(record, codes(said)), said)]
        for record, said in record_notes.items()
    }


def _stored_readings(
    store: Store,
    records: pd.DataFrame,
    listing: Listing,
    skipped: Collection[str],
    notes: Mapping[str, list[str]],
) -> pd.DataFrame:
    """Return a store's readings with their people, and the listed ones that reached no record.

    `row` numbers a window within its record.
    """
    rows = store.readings.to_pandas(use_threads=False).rename(columns={"window": "row"})
    if len(rows):
        # The store keeps whether a record's reference is timed in each of its windows.
        first_windows = (records["windows"].cumsum() - records["windows"]).to_numpy()
        timed = store.read(first_windows, ["ref_timed"])["ref_timed"].to_numpy()
        about = records.assign(timed=timed).set_index("record")
        rows = rows.join(about[["subject", "session", "start_unix_s", "zone", "timed"]], "record")
        rows["timed"] |= rows["row"] == NO_WINDOW
    if listing.readings is None:
        return rows
    doubted = {record for record, said in notes.items() if "reference_implausible" in codes(said)}
    return with_unplaced(rows, listing.readings(skipped, doubted))


def _with_readings(data: Dataset, rows: pd.DataFrame) -> Dataset:
    """Give the data set its table of readings, with each one counted in its nearest record only."""
    records = data.records
    if rows.empty:
        return data
    by_record = records.set_index("record")
    first = rows["record"].map(by_record["first"])
    rows = rows.assign(
        subject=rows["record"].map(by_record["subject"]).fillna(rows["subject"]),
        row=(first + rows["row"]).where(rows["row"] != NO_WINDOW, NO_WINDOW).astype(int),
    )
    readings, repeated = in_nearest_records(rows)
    lost_labels = records["record"].map(repeated["record"].value_counts()).fillna(0).astype(int)
    return replace(
        data,
        records=records.assign(usable=records["usable"] - lost_labels),
        readings=readings,
        repeated=repeated["row"].to_numpy() if len(repeated) else None,
    )


def _title(chosen: Mapping[str, Mapping[str, Any]]) -> str:
    """Return the name that results give the data: that of its folder, or a combination's labels.

    A data set's own name, such as mimic3 or manifest, says only how the files are read.
    """
    (label, options), *others = chosen.items()
    if others or label != options["name"]:
        return "+".join(chosen)
    if options.get("pn_dir") or not options.get("root"):
        return str(options.get("pn_dir") or label)
    root = Path(os.path.normpath(user_path(options["root"]).absolute()))
    if root.is_file():
        return readable(root.parent.name if root.stem.lower() == "manifest" else root.stem)
    return readable(root.name) or label


def load_dataset(
    data: Mapping[str, Any],
    recipe: Recipe,
    cache_dir: Path,
    workers: int = 1,
    progress: Progress | None = None,
    listed: Listing | None = None,
) -> Dataset:
    """Open the data sets that a `data` config names as one, preparing them first where needed.

    A caller that has `listed` the records itself needs only a name in the config.
    """
    chosen, tables, readings = sources(data), [], []
    whole = Dataset(_title(chosen), recipe, pd.DataFrame(), [], origins=chosen)
    for source, options in chosen.items():
        listing = listed or list_entries(**options)
        store = open_store(
            prepare(options["name"], listing.entries, recipe, cache_dir, workers, progress=progress)
        )
        skipped, record_notes = (store.meta.pop(key) for key in ("skipped", "record_notes"))
        record_notes = _coded(record_notes, store.meta.pop("note_codes", {}))
        if store.records.empty:
            raise UserError(
                f"{options.get('root') or source}: none of its {len(skipped)} records can be used. "
                f"The first: {next(iter(skipped.values()), 'there is none.')}"
            )
        prefix = f"{source}/" if len(chosen) > 1 else ""
        records = _described(store.records, listing.entries)
        listing = replace(listing, entries=[])  # they take more memory than all that follows
        rows = _stored_readings(store, records, listing, skipped, record_notes)
        readings.append(
            rows.assign(record=(prefix + rows["record"]).where(rows["record"] != "", ""))
        )
        population = listing.population_of(records)
        records["record"] = prefix + records["record"]
        tables.append(records.assign(source=source, population=population))
        whole.stores.append(store)
        for note in listing.notes:
            text = f"{source}: {note}" if prefix else note
            whole.notes.append(Note(getattr(note, "code", "data"), text))
        whole.skipped |= {prefix + record: why for record, why in skipped.items()}
        whole.record_notes |= {prefix + record: said for record, said in record_notes.items()}
    records = pd.concat(tables, ignore_index=True)
    # One patient may be in two data sets, and must not land in two splits.
    alias = records["aliases"].str.replace(r" .*", "", regex=True)  # the first of them
    records["subject"] = records["subject"].mask(alias.isin(records["subject"].unique()), alias)
    whole.records = records.assign(first=records["windows"].cumsum() - records["windows"])
    return _with_readings(whole, pd.concat(readings, ignore_index=True))


def coverage(data: Dataset) -> dict[str, Any]:
    """Count the windows that were accepted and have a reference, and why others were dropped."""
    counts, reasons = np.zeros(4, int), {"reason": pd.Series(), "ref_reason": pd.Series()}
    for piece in data.pieces():
        table = piece.read([*reasons, "ref_sbp"]).table
        accepted, valid = table["accepted"], table["ref_sbp"].notna()
        counts += [len(table), accepted.sum(), valid.sum(), (accepted & valid).sum()]
        for name, found in reasons.items():
            reasons[name] = found.add(table[name].astype(str).value_counts(), fill_value=0)
    ppg, reference = (
        {why: int(n) for why, n in found.sort_values(ascending=False).items() if why}
        for found in reasons.values()
    )
    return {
        "records": len(data),
        **dict(
            zip(("total", "accepted", "valid_reference", "usable"), counts.tolist(), strict=True)
        ),
        "rejected_ppg": ppg,
        "rejected_reference": reference,
    }
