"""Training batches: groups of windows from one record, drawn by subject."""

import os
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils import data as torch_data

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.inputs import CUFF, SIGNALS, Index, Inputs, at, gather
from ppg2abp.dsp.windows import PRESSURES, Rows, Windows
from ppg2abp.recording import DEMOGRAPHICS

#: A model's inputs by name, with `abp` (batch, samples) and `pressures` (batch, 3) in mmHg. Each
#: run of `group` windows is from one record.
Batch = dict[str, Any]
DRAWN_AHEAD = 20
UNCALIBRATED_SHARE = 0.15  # of training windows get no reading, so that a model can do without
PPG_ALONE = Inputs()


def cropped(batch: Batch, start: int, samples: int) -> Batch:
    """The same stretch of every signal."""
    names = [name for name in (*SIGNALS, "abp") if name in batch]
    return batch | {name: batch[name][..., start : start + samples].float() for name in names}


def _timeline(windows: Windows) -> Index:
    """For drawing readings. A person's records count as one where all of them are dated."""
    table = windows.table
    people = table["start_unix_s"].notna().groupby(table["subject"], observed=True)
    dated = people.transform("all").to_numpy(bool)
    line = np.where(dated, -1 - pd.factorize(table["subject"])[0], windows.record_numbers())
    return {
        "earlier": table.groupby(line).cumcount().to_numpy(),
        "time_s": table["start_s"].to_numpy() + np.where(dated, table["start_unix_s"], 0),
        "amplitude": table["amplitude"].to_numpy(np.float32),
    }


def _packed(index: Index) -> np.ndarray:
    fields = [(name, values.dtype, values.shape[1:]) for name, values in index.items()]
    packed = np.empty(len(index["ppg"]), fields)
    for name, values in index.items():
        packed[name] = values
    return packed


class Examples:
    """The accepted windows that have a reference, indexed in a temporary file.

    Unless `labelled`, they are all the accepted windows, and the reference is not read.
    """

    def __init__(self, data: Dataset, inputs: Inputs = PPG_ALONE, labelled: bool = True) -> None:
        self.inputs, self.labelled = inputs, labelled
        self.fs_hz, self._signals = data.recipe.preprocess.fs_hz, data.signals
        by = "subject" if inputs.among(CUFF) else "record"
        data = data.having("usable" if labelled else "accepted").ordered(by)
        counts, packed = [np.zeros(0, int)], np.empty(0)
        cache = data.stores[0].folder.parent  # the system's own folder may be small, or in memory
        with tempfile.TemporaryFile(dir=cache if os.access(cache, os.W_OK) else None) as file:
            for piece in data.pieces(by):
                packed, windows = self._indexed(piece)
                file.write(packed.tobytes())
                counts.append(windows.table["record"].value_counts()[piece.records["record"]])
            file.flush()
            self.index: Any = np.memmap(file, packed.dtype, "r") if file.tell() else packed
        lengths = np.concatenate(counts)
        self.records, self.lengths = data.records[lengths > 0], lengths[lengths > 0]

    def _indexed(self, piece: Dataset) -> tuple[np.ndarray, Windows]:
        windows = piece.accepted(["start_s", "amplitude", *PRESSURES * self.labelled])
        index = self.inputs.index(windows) | {"start_s": windows.table["start_s"].to_numpy()}
        if self.labelled:  # only now, as the windows before a labelled one need no reference
            kept = windows.table["ref_sbp"].notna().to_numpy()
            windows, index = windows.take(kept), {name: own[kept] for name, own in index.items()}
            index["pressures"] = windows.table[PRESSURES].to_numpy(np.float32)
        if self.inputs.among(CUFF):
            index |= _timeline(windows)
        return _packed(index), windows

    def __len__(self) -> int:
        return len(self.index)

    def spaced(self, count: int) -> np.ndarray:
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)

    def _readings(self, rows: np.ndarray, rng: np.random.Generator) -> Index:
        """Earlier references as cuff readings. Half the gaps are even, half even in their log."""
        shape = (len(rows), self.inputs.cuff_readings)
        earlier = self.index["earlier"][rows, None] * self.labelled
        share, even = rng.random(shape), rng.random(shape) < 0.5
        gaps = np.sort(np.where(even, 1 + share * earlier, (earlier + 1) ** share).astype(int))
        # A person has fewer readings at first, and may have none.
        count = rng.integers(1, shape[1] + 1, (len(rows), 1))
        count *= rng.random(count.shape) >= UNCALIBRATED_SHARE
        taken = np.where(np.arange(shape[1]) < np.minimum(count, earlier), rows[:, None] - gaps, -1)
        found = {
            "cuff_ppg": at(self.index["ppg"], taken),
            "cuff_amplitude": at(self.index["amplitude"], taken),
            "cuff_age_s": (self.index["time_s"][rows, None] - at(self.index["time_s"], taken)),
        }
        for column, name in enumerate(("cuff_sbp", "cuff_dbp")):
            known = self.index["pressures"][:, column] if self.labelled else np.zeros(1)
            found[name] = at(known, taken)
        found["cuff_age_s"] = found["cuff_age_s"].clip(min=0)  # a person's records may overlap
        return found

    def batch(self, rows: np.ndarray, seed: Any = 0) -> Batch:
        """`rows` is (records, group), or flat for groups of one. `seed` draws the readings."""
        chosen = self.index[rows.ravel()]
        index = {name: chosen[name] for name in chosen.dtype.names}
        if self.inputs.among(CUFF):
            index |= self._readings(rows.ravel(), np.random.default_rng(seed))
        arrays = gather({name: index[name] for name in ("ppg", *self.inputs.names)}, self._signals)
        if self.labelled:
            arrays["abp"] = Rows(self._signals["abp"], chosen["ppg"])[...]
            arrays["pressures"] = np.array(chosen["pressures"])
        tensors: Batch = {name: torch.from_numpy(values) for name, values in arrays.items()}
        return tensors | {"group": rows.size // len(rows)}


class RandomBatches(torch_data.Dataset[Batch]):
    """Item i is a whole batch, decided by the seed and i alone.

    A subject's chance goes with its windows to the power `1 - balance`, and a source's with
    its subjects' chances times its weight.
    """

    def __init__(
        self,
        examples: Examples,
        batch_size: int,
        group: int,
        steps: int,
        balance: float,
        source_weights: dict[str, float],
        seed: tuple[int, ...],
    ) -> None:
        self.examples, self.steps, self.seed = examples, steps, seed
        self.shape = (max(1, batch_size // group), group)
        self.lengths = examples.lengths
        self.first = np.cumsum(self.lengths) - self.lengths
        subjects = pd.factorize(examples.records["subject"])[0]
        chance = self.lengths / np.bincount(subjects, self.lengths)[subjects] ** balance
        chance *= [source_weights.get(name, 1.0) for name in examples.records["source"]]
        self.cumulative = np.cumsum(chance) / chance.sum()
        self._drawn: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return self.steps

    def _draw(self, step: int) -> np.ndarray:
        rng = np.random.default_rng([*self.seed, step])
        records = np.searchsorted(self.cumulative[:-1], rng.random(self.shape[0]))[:, None]
        return self.first[records] + rng.integers(self.lengths[records], size=self.shape)

    def __getitem__(self, step: int) -> Batch:
        # Several steps at a time: between two steps, the network has emptied the CPU's caches.
        if step not in self._drawn:
            self._drawn = {each: self._draw(each) for each in range(step, step + DRAWN_AHEAD)}
        return self.examples.batch(self._drawn[step], [*self.seed, step, 1])


class OrderedBatches(torch_data.Dataset[Batch]):
    """Evenly spaced windows, at most `limit`, in batches."""

    def __init__(self, examples: Examples, batch_size: int, limit: int) -> None:
        self.examples, rows = examples, np.unique(examples.spaced(limit))
        self.rows = np.array_split(rows, -(-len(rows) // batch_size))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, step: int) -> Batch:
        return self.examples.batch(self.rows[step], step)


class WindowDataset(torch_data.Dataset[dict[str, Any]]):
    """The accepted windows that have a reference, one at a time, for a user's own training loop."""

    def __init__(self, data: Dataset, inputs: Inputs) -> None:
        names = tuple(dict.fromkeys((*inputs.names, *DEMOGRAPHICS)))
        self.examples = Examples(data, replace(inputs, names=names))
        self.ends = np.cumsum(self.examples.lengths)
        self.records = self.examples.records[["record", "subject"]].to_dict("records")

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = range(len(self))[index]
        batch = self.examples.batch(np.array([row]), row)
        item = {name: values[0] for name, values in batch.items() if name != "group"}
        item |= zip(("sbp", "dbp", "map"), item.pop("pressures"), strict=True)
        item |= {"abp": batch["abp"], "start_s": float(self.examples.index["start_s"][row])}
        return self.records[np.searchsorted(self.ends, row, "right")] | item
