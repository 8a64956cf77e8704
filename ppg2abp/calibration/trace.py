"""What the pulse showed in each window, with its running means. They look only at the past."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import people_of

SIGNALS = ("sbp", "dbp", "sbp_change", "dbp_change", "amplitude", "heart_rate")
LOG_SCALE = 30.0  # amplitude and heart rate are logarithms, scaled to vary about as mmHg do
MEMORY_S = {"recent": 40.0, "usual": 7200.0, "unrest": 7200.0}  # of each running mean
UNKNOWN_PULSE = {"amplitude": 1.0, "hr_bpm": 70.0}


def span_means(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return the mean of `values` over each span of rows, which is given as (first, last + 1)."""
    means = values[spans[:, 0]].astype(float)
    for number in np.flatnonzero(spans[:, 1] - spans[:, 0] > 1):
        first, end = spans[number]
        means[number] = values[first:end].mean(axis=0)
    return means


def _running_mean(
    values: np.ndarray, gap_s: np.ndarray, memory_s: float, first_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's exponentially weighted mean of the past, and that mean's total weight.

    `gap_s` is the time since the row before, and the first row counts `first_weight` times.
    """
    decay = np.exp(-gap_s / memory_s)
    sums = np.column_stack([values, np.ones(len(values))])
    sums[:1] *= first_weight
    shift = 1
    while shift < len(sums):  # a prefix scan of sum[i] = value[i] + decay[i] * sum[i - 1]
        sums[shift:] += decay[shift:, None] * sums[:-shift]
        decay[shift:] = decay[shift:] * decay[:-shift]
        shift *= 2
    return sums[:, :-1] / sums[:, -1:], sums[:, -1]


def _signals(table: pd.DataFrame, uncalibrated: Estimate, wear: np.ndarray) -> np.ndarray:
    """Return for each window the signals of the pulse that calibration follows over time.

    They are the model's SBP and DBP, its outputs for their change (or the same two again), and
    scaled logs of amplitude and heart rate. An unknown amplitude or heart rate takes the last value
    with the same `wear`, a stretch in which the sensor stayed on, or else a default.
    """
    pulse = np.column_stack([table[name].to_numpy(float) for name in UNKNOWN_PULSE])
    if np.isnan(pulse).any():
        filled = pd.DataFrame(pulse, columns=list(UNKNOWN_PULSE)).groupby(wear).ffill()
        pulse = filled.fillna(UNKNOWN_PULSE).to_numpy()
    change = uncalibrated.pressures if uncalibrated.change is None else uncalibrated.change
    logs = LOG_SCALE * np.log(np.maximum(pulse, 1e-30))
    return np.column_stack([uncalibrated.pressures, change, logs])


@dataclass
class Trace:
    """The pulse's SIGNALS over time, with a row a window.

    `now` is the window's own, `recent` and `usual` are its running means, and `unrest` is the
    running mean of |now - usual|. The means start anew with each `wear` of the sensor. `weights`
    has the total weight of each mean, so that it can go on in later windows.
    """

    start_s: np.ndarray
    end_s: np.ndarray
    wear: np.ndarray
    person: np.ndarray
    now: np.ndarray
    recent: np.ndarray
    usual: np.ndarray
    unrest: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, table: pd.DataFrame, uncalibrated: Estimate, wear: np.ndarray, before: "Trace | None"
    ) -> "Trace":
        """Compute each window's pulse signals and their running means, which use only the past.

        The signals are the model's `uncalibrated` estimates, the amplitude and the heart rate. The
        means restart where `wear` changes, as the sensor was put on anew. Otherwise they go on from
        the last row of `before`, if given.
        """
        start_s, end_s = table["start_s"].to_numpy(float), table["end_s"].to_numpy(float)
        last = before[-1:] if before else None
        times_s = np.append(last.start_s, start_s) if last else start_s
        wears = np.append(last.wear, wear) if last else wear
        gap_s = np.append(0.0, np.where(np.diff(wears) == 0, np.diff(times_s), np.inf))
        weights: list[np.ndarray] = []

        def running(name: str, values: np.ndarray) -> np.ndarray:
            """Return the exponential running mean of `values`, at the time scale `name`.

            It goes on from any earlier windows, and keeps its total weights so that later ones can
            too.
            """
            first_weight = 1.0
            if last:
                values = np.vstack([getattr(last, name), values])
                first_weight = float(last.weights[0, list(MEMORY_S).index(name)])
            means, weight = _running_mean(values, gap_s, MEMORY_S[name], first_weight)
            weights.append(weight[-len(table) :])
            return means[-len(table) :]

        now = _signals(table, uncalibrated, wear)
        recent, usual = running("recent", now), running("usual", now)
        unrest = running("unrest", np.abs(now - usual))
        person = people_of(table)
        return cls(start_s, end_s, wear, person, now, recent, usual, unrest, np.array(weights).T)

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, rows: Any) -> "Trace":
        return Trace(*(values[rows] for values in vars(self).values()))

    def __add__(self, later: "Trace") -> "Trace":
        """Append the rows of another trace."""
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Trace(*(np.concatenate(pair) for pair in pairs))

    def over(self, spans: np.ndarray) -> "Trace":
        """Average the pulse's signals over each span of windows, given as (first, last + 1)."""
        return Trace(*(span_means(values, spans) for values in vars(self).values()))

    @property
    def departures(self) -> np.ndarray:
        """How far each of the pulse's signals has moved from its running means, quickly and slowly.

        The first columns are its present value minus its short mean, and the rest its short mean
        minus its long one.
        """
        return np.hstack([self.now - self.recent, self.recent - self.usual])
