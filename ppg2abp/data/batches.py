"""Training batches: groups of windows from one record, drawn by subject."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ppg2abp.dsp.windows import PRESSURES, Windows

Batch = dict[str, Tensor]
DRAWN_AHEAD = 20


def gather(windows: Windows, pressures: np.ndarray, rows: np.ndarray) -> Batch:
    assert windows.abp is not None
    return {
        "ppg": torch.from_numpy(windows.ppg[rows]),
        "abp": torch.from_numpy(windows.abp[rows]),
        "pressures": torch.from_numpy(pressures[rows]),
    }


class RandomBatches(Dataset[Batch]):
    """Item i is a whole batch, shaped (records, group, ...), decided by the seed and i alone.

    A subject's chance goes with its windows to the power `1 - balance`, and a source's with
    its subjects' chances times its weight.
    """

    def __init__(
        self,
        windows: Windows,
        batch_size: int,
        group: int,
        steps: int,
        balance: float,
        source_weights: dict[str, float],
        seed: tuple[int, ...],
    ) -> None:
        self.windows, self.steps, self.seed = windows, steps, seed
        self.shape = (max(1, batch_size // group), group)
        table = windows.table
        self.pressures = table[PRESSURES].to_numpy(np.float32)
        self.first = np.flatnonzero(np.diff(pd.factorize(table["record"])[0], prepend=-1))
        self.lengths = np.diff(self.first, append=len(table))
        subjects = pd.factorize(table["subject"])[0]
        chance = self.lengths / np.bincount(subjects)[subjects[self.first]] ** balance
        chance *= [source_weights.get(name, 1.0) for name in table["source"].iloc[self.first]]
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
        return gather(self.windows, self.pressures, self._drawn[step])


class OrderedBatches(Dataset[Batch]):
    """Evenly spaced windows, at most `limit`, in batches shaped (windows, 1, ...)."""

    def __init__(self, windows: Windows, batch_size: int, limit: int) -> None:
        self.windows = windows
        self.pressures = windows.table[PRESSURES].to_numpy(np.float32)
        rows = np.unique(np.linspace(0, len(windows) - 1, min(limit, len(windows))).astype(int))
        self.rows = np.array_split(rows[:, None], -(-len(rows) // batch_size))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, step: int) -> Batch:
        return gather(self.windows, self.pressures, self.rows[step])
