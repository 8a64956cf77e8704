"""Batches of windows for a network: drawn at random for training, or taken in order."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch.utils import data as torch_data

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.inputs import SIGNALS, Index, Inputs, at, gather
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.recording import DEMOGRAPHICS

#: A model's inputs by name; the reference `abp` (batch, 1, samples), `sbp`, `dbp` and `map` in
#: mmHg; the person's DEMOGRAPHICS; `start_s`; the lists of text NAMES; and `labels`, which has
#: such a list for each of the study's own columns. In training, each run of `group` windows is
#: from one record.
Batch = dict[str, Any]
#: Whether a window needs a reference, gets NaN for a missing one, or is not given any.
Reference = Literal["required", "optional", "unread"]
TARGETS = ("sbp", "dbp", "map")
NAMES = ("record", "subject", "source")
UNCALIBRATED_SHARE = 0.15  # of training windows get no reading, so that a model can do without
PPG_ALONE = Inputs()


def cropped(batch: Batch, start: int, samples: int) -> Batch:
    """Cut the same stretch of `samples` out of every signal in the batch."""
    names = [name for name in (*SIGNALS, "abp") if name in batch]
    return batch | {name: batch[name][..., start : start + samples].float() for name in names}


def with_stacked_targets(batch: Batch) -> Batch:
    """Give the reference in the shapes of a network's outputs, as a loss or augmentation takes it.

    That adds `pressures` (batch, 3), and makes `abp` (batch, samples).
    """
    if "sbp" not in batch:
        return batch
    pressures = torch.stack([batch[name] for name in TARGETS], dim=1)
    return batch | {"pressures": pressures, "abp": batch["abp"].flatten(1)}


def with_separate_targets(batch: Batch) -> Batch:
    """Undo `with_stacked_targets`: split `pressures` by name, and give `abp` its channel back."""
    if "pressures" not in batch:
        return batch
    others = {name: value for name, value in batch.items() if name != "pressures"}
    targets = dict(zip(TARGETS, batch["pressures"].unbind(dim=1), strict=True))
    return others | targets | {"abp": batch["abp"].flatten(1)[:, None]}


def _timeline(windows: Windows) -> Index:
    """Return what is needed to draw an earlier window as a cuff reading for each window.

    `earlier` counts the windows before it on its timeline: its record, or all of a person's
    records where each has a start time.
    """
    table = windows.table
    people = table["start_unix_s"].notna().groupby(table["subject"], observed=True)
    dated = people.transform("all").to_numpy(bool)
    person = -1 - pd.factorize(table["subject"])[0]  # negative, unlike any record's number
    timeline = np.where(dated, person, windows.record_numbers())
    return {
        "earlier": table.groupby(timeline).cumcount().to_numpy(),
        "time_s": table["start_s"].to_numpy() + np.where(dated, table["start_unix_s"], 0),
        "amplitude": table["amplitude"].to_numpy(np.float32),
    }


def _as_structured(index: Index) -> np.ndarray:
    """Join an index's columns into one structured array, which can be written to a file."""
    fields = [(name, values.dtype, values.shape[1:]) for name, values in index.items()]
    structured = np.empty(len(index["ppg"]), fields)
    for name, values in index.items():
        structured[name] = values
    return structured


class Examples:
    """The accepted windows of a data set, from which any batch can be read.

    `index` has a row for each window, and lies in a temporary file so that memory stays flat.
    The windows of each of `records` are consecutive in it, and `lengths` counts them.
    """

    def __init__(
        self, data: Dataset, inputs: Inputs = PPG_ALONE, reference: Reference = "required"
    ) -> None:
        """Index the windows for a model with these `inputs`, a piece of the data at a time."""
        self.inputs, self.reference = inputs, reference
        self.fs_hz = data.recipe.preprocess.fs_hz
        by = "subject" if inputs.takes_readings else "record"
        self.data = data.having("usable" if reference == "required" else "accepted").ordered(by)
        counts, rows = [np.zeros(0, int)], np.empty(0)
        cache = data.stores[0].folder.parent  # the system's own folder may be small, or in memory
        with tempfile.TemporaryFile(dir=cache if os.access(cache, os.W_OK) else None) as file:
            for piece in self.data.pieces(by):
                rows, windows = self._index_of(piece)
                file.write(rows.tobytes())
                counts.append(windows.table["record"].value_counts()[piece.records["record"]])
            file.flush()
            self.index: Any = np.memmap(file, rows.dtype, "r") if file.tell() else rows
        lengths = np.concatenate(counts)
        self.records, self.lengths = self.data.records[lengths > 0], lengths[lengths > 0]
        self._ends = np.cumsum(self.lengths)
        columns = [*NAMES, *DEMOGRAPHICS, *data.groups.values()]
        self._about = {name: self.records[name].to_numpy() for name in columns}
        self._label_columns = data.groups

    def _index_of(self, piece: Dataset) -> tuple[np.ndarray, Windows]:
        """Return the index's rows for some whole records, and the windows that they stand for."""
        reference_columns = [] if self.reference == "unread" else PRESSURES
        windows = piece.accepted(["start_s", "amplitude", *reference_columns])
        index = self.inputs.index(windows) | {"start_s": windows.table["start_s"].to_numpy()}
        if self.reference == "required":  # only now, since a past window needs no reference
            kept = windows.table["ref_sbp"].notna().to_numpy()
            windows, index = windows.take(kept), {name: own[kept] for name, own in index.items()}
        if reference_columns:
            index["pressures"] = windows.table[PRESSURES].to_numpy(np.float32)
        if self.inputs.takes_readings:
            index |= _timeline(windows)
        return _as_structured(index), windows

    def __len__(self) -> int:
        return len(self.index)

    def spaced(self, count: int) -> np.ndarray:
        """Return up to `count` rows that are spread evenly over all the windows."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)

    def _draw_reading_rows(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw earlier windows to stand in for each window's cuff readings, the latest first.

        Return their rows as (windows, readings), with -1 for no reading. Half of the gaps are
        drawn evenly, and half evenly in their logarithm, so that fresh readings are common too.
        """
        shape = (len(rows), self.inputs.cuff_readings)
        if self.reference != "required":
            return np.full(shape, -1)
        earlier = self.index["earlier"][rows, None]
        share, even = rng.random(shape), rng.random(shape) < 0.5
        gaps = np.sort(np.where(even, 1 + share * earlier, (earlier + 1) ** share).astype(int))
        # A person has fewer readings at first, and may have none.
        count = rng.integers(1, shape[1] + 1, (len(rows), 1))
        count[rng.random(count.shape) < UNCALIBRATED_SHARE] = 0
        return np.where(np.arange(shape[1]) < np.minimum(count, earlier), rows[:, None] - gaps, -1)

    def _readings(self, rows: np.ndarray, rng: np.random.Generator) -> Index:
        """Return the `cuff_` inputs of these windows, with earlier references as the readings."""
        taken = self._draw_reading_rows(rows, rng)
        age_s = self.index["time_s"][rows, None] - at(self.index["time_s"], taken)
        readings = {
            "cuff_ppg": at(self.index["ppg"], taken),
            "cuff_amplitude": at(self.index["amplitude"], taken),
            "cuff_age_s": age_s.clip(min=0),  # a person's records may overlap
        }
        if self.reference == "unread":
            return readings | dict.fromkeys(("cuff_sbp", "cuff_dbp"), np.full(taken.shape, np.nan))
        sbp, dbp, _ = self.index["pressures"].T
        return readings | {"cuff_sbp": at(sbp, taken), "cuff_dbp": at(dbp, taken)}

    def batch(self, rows: np.ndarray, seed: Any = 0) -> Batch:
        """Read the windows in these rows of the index. `seed` draws their cuff readings."""
        chosen, signals = self.index[rows], self.data.signals
        index = {name: chosen[name] for name in chosen.dtype.names}
        if self.inputs.takes_readings:
            index |= self._readings(rows, np.random.default_rng(seed))
        record = np.searchsorted(self._ends, rows, side="right")
        arrays = {name: self._about[name][record].astype(np.float32) for name in DEMOGRAPHICS}
        arrays |= gather({name: index[name] for name in ("ppg", *self.inputs.names)}, signals)
        arrays["start_s"] = chosen["start_s"].copy()
        if self.reference != "unread":
            arrays["abp"] = Rows(signals["abp"], chosen["ppg"])[...][:, None]
            arrays |= zip(TARGETS, chosen["pressures"].T.copy(), strict=True)
        batch: Batch = {name: torch.from_numpy(values) for name, values in arrays.items()}
        batch |= {name: self._about[name][record].tolist() for name in NAMES}
        batch["labels"] = {
            name: self._about[column][record].tolist()
            for name, column in self._label_columns.items()
        }
        return batch


class RandomBatches(torch_data.Dataset[Batch]):
    """Training batches, each made of groups of windows from one record.

    An item is a whole batch, and its key is its random seed: a tuple of whole numbers. A subject's
    chance of being drawn is their number of windows to the power `1 - balance`, times the weight
    of their data set.
    """

    def __init__(
        self,
        examples: Examples,
        batch_size: int,
        group: int,
        balance: float,
        source_weights: Mapping[str, float],
    ) -> None:
        """Work out each record's chance of being drawn for a group."""
        self.examples, self.group = examples, group
        self.groups_per_batch = max(1, batch_size // group)
        lengths = examples.lengths
        self.first_rows = np.cumsum(lengths) - lengths
        subjects = pd.factorize(examples.records["subject"])[0]
        chance = lengths / np.bincount(subjects, lengths)[subjects] ** balance
        chance *= [source_weights.get(name, 1.0) for name in examples.records["source"]]
        self.cumulative_chance = np.cumsum(chance) / chance.sum()

    def __getitem__(self, seed: tuple[int, ...]) -> Batch:
        """Draw a record for each group, and then that group's windows from the record."""
        rng = np.random.default_rng(seed)
        draws = rng.random((self.groups_per_batch, 1))
        records = np.searchsorted(self.cumulative_chance[:-1], draws)
        within = rng.integers(self.examples.lengths[records], size=(len(records), self.group))
        rows = (self.first_rows[records] + within).ravel()
        return self.examples.batch(rows, [*seed, 1]) | {"group": self.group}


class OrderedBatches(torch_data.Dataset[Batch]):
    """Fixed batches: item i is the batch of the windows in `rows[i]`."""

    def __init__(self, examples: Examples, rows: Sequence[np.ndarray]) -> None:
        self.examples, self.rows = examples, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, step: int) -> Batch:
        """Read one batch. Its number seeds any cuff readings, so that each pass gets the same."""
        return self.examples.batch(self.rows[step], step)


class WindowDataset(torch_data.Dataset[dict[str, Any]]):
    """The accepted windows that have a reference, one at a time, for a user's own training loop."""

    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> dict[str, Any]:
        """Read one window, as a Batch without its first axis."""
        row = range(len(self))[index]
        batch = self.examples.batch(np.array([row]), row)
        labels = {name: values[0] for name, values in batch.pop("labels").items()}
        item = {name: values[0] for name, values in batch.items()}
        return item | {"start_s": float(item["start_s"]), "labels": labels}
