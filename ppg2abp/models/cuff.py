"""Cuff readings among windows, and those that a study would take from a reference."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.windows import Windows

#: Columns that count the windows before and after a reference reading's own that stand for it.
SPAN = ["ref_before", "ref_after"]


def span_means(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The mean of `values` over each span of rows, given as (first, last + 1)."""
    means = values[spans[:, 0]].astype(float)
    for number in np.flatnonzero(spans[:, 1] - spans[:, 0] > 1):
        means[number] = values[slice(*spans[number])].mean(axis=0)
    return means


def reference_spans(windows: Windows) -> np.ndarray:
    """For each window, the span of rows that its reference is compared with."""
    around = windows.table.reindex(columns=SPAN, fill_value=0).to_numpy(int)
    return np.arange(len(windows))[:, None] + around * [-1, 1] + [0, 1]


@dataclass(frozen=True)
class Cuff:
    """Readings in time order. Each may be used from its `row` of the windows on.

    `span` has the rows whose pulse stands for each reading, by default that row alone. `away_s`
    is the reading's time less that of the nearest moment of those rows.
    """

    row: np.ndarray
    sbp: np.ndarray
    dbp: np.ndarray
    span: np.ndarray | None = None
    away_s: np.ndarray | float = 0.0

    @classmethod
    def from_reference(cls, windows: Windows, every_s: float) -> "Cuff":
        """The reference at each record's first usable window, and again when a period is up."""
        table = windows.table
        start_s, usable = table["start_s"].to_numpy(), table["ref_sbp"].notna().to_numpy()
        chosen = []
        for record in windows.records():
            rows = record[usable[record]]
            times_s, place = start_s[rows], 0
            while place < len(rows):
                chosen.append(rows[place])
                place = max(place + 1, int(np.searchsorted(times_s, times_s[place] + every_s)))
        row = np.array(chosen, dtype=int)
        sbp, dbp = table[["ref_sbp", "ref_dbp"]].to_numpy()[row].T
        return cls(row, sbp, dbp, reference_spans(windows)[row])

    def __len__(self) -> int:
        return len(self.row)

    @property
    def pressures(self) -> np.ndarray:
        return np.column_stack([self.sbp, self.dbp])

    @property
    def spans(self) -> np.ndarray:
        return self.row[:, None] + [0, 1] if self.span is None else self.span

    @property
    def pulse_row(self) -> np.ndarray:
        """The one row that a network is shown for each reading."""
        return np.minimum(self.row, self.spans[:, 1] - 1)

    def take(self, chosen: np.ndarray) -> "Cuff":
        away_s = np.broadcast_to(self.away_s, self.row.shape)[chosen]
        sbp, dbp = self.pressures[chosen].T
        return Cuff(self.row[chosen], sbp, dbp, self.spans[chosen], away_s)

    def merged(self) -> "Cuff":
        """With the readings that one window stands for averaged into one."""
        keys = np.column_stack([self.row, self.spans[:, 0]])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        sbp, dbp = (np.bincount(group, each) / np.bincount(group) for each in self.pressures.T)
        one = self.take(first)
        return Cuff(one.row, sbp, dbp, one.span, one.away_s)

    def latest(self, windows: Windows) -> np.ndarray:
        """Each window's latest reading in its own record, by position; -1 before the first."""
        marks = np.full(len(windows) + 1, -1)  # a reading may come after the last window
        marks[self.row] = np.arange(len(self.row))
        for rows in windows.records():
            marks[rows] = np.maximum.accumulate(marks[rows])
        return marks[:-1]

    def period_s(self, windows: Windows) -> float:
        """The usual time between readings; infinity where no record has two."""
        gaps_s = np.diff(windows.table["start_s"].to_numpy()[self.row[self.row < len(windows)]])
        return float(np.median(gaps_s[gaps_s > 0])) if (gaps_s > 0).any() else np.inf


def scored_rows(windows: Windows, cuff: Cuff | None) -> np.ndarray:
    """Windows with a reference and, when calibrated, after a reading and no part of one."""
    scored = windows.table["ref_sbp"].notna().to_numpy(copy=True)
    if cuff is not None:
        scored &= cuff.latest(windows) >= 0
        for first, last in cuff.spans:
            scored[first:last] = False
    return np.flatnonzero(scored)
