"""What the pulse showed in each window, with its running means. They look only at the past."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import span_means
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import people_of

SIGNALS = ("sbp", "dbp", "sbp_change", "dbp_change", "amplitude", "heart_rate")
LOG_SCALE = 30.0  # amplitude and heart rate are logarithms, scaled to vary about as mmHg do
RECENT_S, USUAL_S = 40.0, 7200.0


def _running_mean(
    values: np.ndarray, gap_s: np.ndarray, memory_s: float, first_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """An exponentially weighted mean of the past, and its total weight, on uneven times."""
    decay = np.exp(-gap_s / memory_s)
    sums = np.column_stack([values, np.ones(len(values))])
    sums[:1] *= first_weight
    shift = 1
    while shift < len(sums):  # a prefix scan of sum[i] = value[i] + decay[i] * sum[i - 1]
        sums[shift:] += decay[shift:, None] * sums[:-shift]
        decay[shift:] = decay[shift:] * decay[:-shift]
        shift *= 2
    return sums[:, :-1] / sums[:, -1:], sums[:, -1]


@dataclass
class Trace:
    """`now`, `recent` and `usual` are (windows, SIGNALS). `unrest` is the mean |now - usual|.

    A `session` lasts while the sensor stays on, and the means start anew with each. `weights` let
    them go on in a later chunk.
    """

    start_s: np.ndarray
    end_s: np.ndarray
    session: np.ndarray
    person: np.ndarray
    now: np.ndarray
    recent: np.ndarray
    usual: np.ndarray
    unrest: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, windows: Windows, plain: Estimate, before: "Trace | None" = None) -> "Trace":
        """`before` has earlier windows of the same session."""
        table = windows.table
        start_s, end_s = table[["start_s", "end_s"]].to_numpy(float).T
        starts = np.zeros(len(table), bool)
        for name in table.columns.intersection(["record", "worn"]):
            starts[1:] |= np.diff(pd.factorize(table[name])[0]) != 0
        session = np.cumsum(starts)
        raw = table[["amplitude", "hr_bpm"]].astype(float)
        if raw.isna().any(axis=None):
            raw = raw.groupby(session).ffill().fillna({"amplitude": 1.0, "hr_bpm": 70.0})
        change = plain.pressures if plain.change is None else plain.change
        logs = LOG_SCALE * np.log(np.maximum(raw.to_numpy(), 1e-30))
        now = np.column_stack([plain.pressures, change, logs])
        last = before[-1:] if before else None
        gap_s = np.diff(start_s, prepend=np.repeat(last.start_s, 2) if last else start_s[:1])
        gap_s = np.maximum(gap_s, 0)  # a person's recordings may overlap
        gap_s[len(gap_s) - len(starts) :][starts] = np.inf
        weights: list[np.ndarray] = []

        def mean(values: np.ndarray, name: str, memory_s: float) -> np.ndarray:
            first_weight = float(last.weights[0][len(weights)]) if last else 1.0
            values = np.vstack([getattr(last, name), values]) if last else values
            means, weight = _running_mean(values, gap_s, memory_s, first_weight)
            weights.append(weight[-len(table) :])
            return means[-len(table) :]

        recent, usual = mean(now, "recent", RECENT_S), mean(now, "usual", USUAL_S)
        unrest = mean(np.abs(now - usual), "unrest", USUAL_S)
        person = people_of(table)
        return cls(start_s, end_s, session, person, now, recent, usual, unrest, np.array(weights).T)

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, rows: Any) -> "Trace":
        return Trace(*(values[rows] for values in vars(self).values()))

    def __add__(self, later: "Trace") -> "Trace":
        return Trace(
            *map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True))
        )

    def over(self, spans: np.ndarray) -> "Trace":
        """The mean of each span of rows."""
        return Trace(*(span_means(values, spans) for values in vars(self).values()))

    @property
    def departures(self) -> np.ndarray:
        """(windows, 2 SIGNALS): from the recent mean to now, and from the usual to the recent."""
        return np.hstack([self.now - self.recent, self.recent - self.usual])
