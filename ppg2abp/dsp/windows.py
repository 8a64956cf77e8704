"""The table of windows and their signals that every model, metric and store works on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.recording import COLOURS, DEMOGRAPHICS

PRESSURES = ["ref_sbp", "ref_dbp", "ref_map"]
#: The further signals that windows may carry, with the number of axes of each.
CHANNELS = {"ecg": 1, "acc": 3, **dict.fromkeys(COLOURS, 1)}
#: The columns that a model or a calibration may see. None of them comes from the reference.
SEEN = {"start_s", "end_s", "accepted", "reason", "hr_bpm", "skewness", "irregular", "short"}
SEEN |= {"partial", "clean_share", "beat_quality", "pulse_score", "impostor_score", "motion_g"}
SEEN |= {"colour", "amplitude", "dc", "record", "source", "subject", "session", "worn"}
SEEN |= {"start_unix_s", "digest", *DEMOGRAPHICS, *(f"has_{name}" for name in CHANNELS)}


class Rows:
    """Chosen rows of one or more stacked arrays, read only when indexed.

    Selecting windows from a memory-mapped store must not copy their signals.
    """

    def __init__(self, arrays: Sequence[np.ndarray], index: np.ndarray | None = None) -> None:
        self.arrays = list(arrays)
        self._starts = np.cumsum([0] + [len(array) for array in self.arrays])
        self.index = np.arange(self._starts[-1]) if index is None else index

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> np.ndarray:
        """Read these rows as float32, each from whichever of the stacked arrays holds it."""
        index = self.index[rows]
        flat, row_shape = np.ravel(index), self.arrays[0].shape[1:]
        if len(self.arrays) == 1:
            return np.asarray(self.arrays[0][flat], np.float32).reshape(
                *np.shape(index), *row_shape
            )
        part = np.searchsorted(self._starts, flat, side="right") - 1
        out = np.empty((flat.size, *row_shape), np.float32)
        for number in np.unique(part):
            out[part == number] = self.arrays[number][flat[part == number] - self._starts[number]]
        return out.reshape(*np.shape(index), *row_shape)

    def take(self, rows: np.ndarray) -> "Rows":
        """Choose some of the rows, without reading them."""
        return Rows(self.arrays, self.index[rows])

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Put the parts' rows one after another, without reading them."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0] + [part._starts[-1] for part in parts])
        index = [part.index + start for part, start in zip(parts, starts, strict=False)]
        return cls([array for part in parts for array in part.arrays], np.concatenate(index))


@dataclass
class Windows:
    """Windows in time order within each record; row i of `table` describes `ppg[i]`.

    `ppg[rows]` is float32, filtered and scaled to 0..1; `ppg[:]` gives all of it.
    `table` always has start_s, end_s, accepted, reason, hr_bpm, skewness, irregular, short,
    amplitude (the filtered window's range in the sensor's units) and dc (its raw mean).
    Data sets add record, subject, split, demographics and the reference: ref_sbp, ref_dbp and
    ref_map (NaN where unusable), `abp` (mmHg, aligned with the PPG) and `abp_unaligned`.
    `channels` has the CHANNELS that a model has asked for, on the PPG's samples and in its rows.
    """

    table: pd.DataFrame
    ppg: Rows
    fs_hz: float
    abp: Rows | None = None
    abp_unaligned: Rows | None = None
    channels: dict[str, Rows] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def window_s(self) -> float:
        return self.ppg.arrays[0].shape[1] / self.fs_hz

    def take(self, rows: Any) -> "Windows":
        """Return the windows at these positions, or where this mask is true."""
        index = np.arange(len(self))[np.asarray(rows)]
        return Windows(
            self.table.iloc[index].reset_index(drop=True),
            self.ppg.take(index),
            self.fs_hz,
            None if self.abp is None else self.abp.take(index),
            None if self.abp_unaligned is None else self.abp_unaligned.take(index),
            {name: rows.take(index) for name, rows in self.channels.items()},
        )

    def blind(self) -> "Windows":
        """Return the windows with only what a model may see when it predicts: no reference."""
        table = self.table[[name for name in self.table if name in SEEN]]
        channels = {name: rows for name, rows in self.channels.items() if name in CHANNELS}
        return Windows(table, self.ppg, self.fs_hz, channels=channels)

    def labelled(self) -> "Windows":
        """Return the windows that have a usable reference."""
        return self.take(self.table["ref_sbp"].notna())

    def record_numbers(self) -> np.ndarray:
        """Number the records, and return the number of each window's record."""
        if "record" not in self.table:
            return np.zeros(len(self), int)
        return pd.factorize(self.table["record"])[0]

    def records(self) -> Iterator[np.ndarray]:
        """Yield the row numbers of each record."""
        if "record" not in self.table:
            yield np.arange(len(self))
        else:
            yield from self.table.groupby("record", sort=False, observed=True).indices.values()
