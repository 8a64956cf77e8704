"""Training batches: groups of windows from one record, drawn by subject."""

import os
import tempfile
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils import data as torch_data

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.windows import PRESSURES, Rows
from ppg2abp.recording import DEMOGRAPHICS

Batch = dict[str, Tensor]
DRAWN_AHEAD = 20
EXAMPLE = np.dtype([("signal_row", "<i8"), ("start_s", "<f8"), ("pressures", "<f4", 3)])


class Examples:
    """The accepted windows that have a reference, indexed in a temporary file."""

    def __init__(self, data: Dataset) -> None:
        data, counts = data.having("usable"), [np.zeros(0, int)]
        self.fs_hz = data.recipe.preprocess.fs_hz
        cache = data.stores[0].folder.parent  # the system's own folder may be small, or in memory
        with tempfile.TemporaryFile(dir=cache if os.access(cache, os.W_OK) else None) as file:
            for piece in data.pieces():
                windows = piece.accepted(["start_s", *PRESSURES]).labelled()
                index = np.empty(len(windows), EXAMPLE)
                index["signal_row"], index["pressures"] = (
                    windows.ppg.index,
                    windows.table[PRESSURES],
                )
                index["start_s"] = windows.table["start_s"]
                file.write(index.tobytes())
                counts.append(windows.table["record"].value_counts()[piece.records["record"]])
            file.flush()
            self.index = np.memmap(file, EXAMPLE, "r") if file.tell() else np.empty(0, EXAMPLE)
        lengths = np.concatenate(counts)
        self.records, self.lengths = data.records[lengths > 0], lengths[lengths > 0]
        self._signals = {name: [s.signals[name] for s in data.stores] for name in ("ppg", "abp")}

    def __len__(self) -> int:
        return len(self.index)

    def spaced(self, count: int) -> np.ndarray:
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(int)

    def __getitem__(self, rows: np.ndarray) -> Batch:
        chosen = self.index[rows]
        arrays = {name: Rows(own, chosen["signal_row"])[...] for name, own in self._signals.items()}
        arrays["pressures"] = np.array(chosen["pressures"])
        return {name: torch.from_numpy(values) for name, values in arrays.items()}


class RandomBatches(torch_data.Dataset[Batch]):
    """Item i is a whole batch, shaped (records, group, ...), decided by the seed and i alone.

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
        return self.examples[self._drawn[step]]


class OrderedBatches(torch_data.Dataset[Batch]):
    """Evenly spaced windows, at most `limit`, in batches shaped (windows, 1, ...)."""

    def __init__(self, examples: Examples, batch_size: int, limit: int) -> None:
        self.examples, rows = examples, np.unique(examples.spaced(limit))
        self.rows = np.array_split(rows[:, None], -(-len(rows) // batch_size))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, step: int) -> Batch:
        return self.examples[self.rows[step]]


class WindowDataset(torch_data.Dataset[dict[str, Any]]):
    """The accepted windows that have a reference, one at a time, for a user's own training loop."""

    def __init__(self, data: Dataset) -> None:
        self.examples = Examples(data)
        self.ends = np.cumsum(self.examples.lengths)
        self.records = self.examples.records[["record", "subject", *DEMOGRAPHICS]].to_dict(
            "records"
        )

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = range(len(self))[index]
        batch, record = (
            self.examples[np.array([row])],
            self.records[np.searchsorted(self.ends, row, "right")],
        )
        item = dict(zip(("sbp", "dbp", "map"), batch.pop("pressures")[0], strict=True))
        person = {name: torch.tensor(record[name], dtype=torch.float32) for name in DEMOGRAPHICS}
        return (
            record | batch | item | person | {"start_s": float(self.examples.index["start_s"][row])}
        )
