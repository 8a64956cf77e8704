"""A person's readings so far, each with what the pulse showed when it was taken."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppg2abp.calibration.trace import Trace
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import held_pressures


@dataclass
class History:
    """Readings of one or more people. `previous` is the same person's reading before, or -1.

    `away_s` is how far in time a reading's `pulse` is from it. `cache` is for a method to keep what
    it has worked out for the first readings, so that a long stream does not slow down.
    """

    time_s: np.ndarray
    pressures: np.ndarray
    pulse: Trace
    away_s: np.ndarray
    previous: np.ndarray
    cache: dict[int, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.time_s)

    def take(self, chosen: Any) -> "History":
        """Some of one person's readings."""
        time_s, previous = self.time_s[chosen], np.arange(len(self.time_s[chosen])) - 1
        return History(
            time_s, self.pressures[chosen], self.pulse[chosen], self.away_s[chosen], previous
        )

    def __add__(self, later: "History") -> "History":
        """One person's readings, followed by more."""
        time_s = np.append(self.time_s, later.time_s)
        return History(
            time_s,
            np.vstack([self.pressures, later.pressures]),
            self.pulse + later.pulse,
            np.append(self.away_s, later.away_s),
            np.arange(len(time_s)) - 1,
            dict(self.cache),
        )


@dataclass
class Observed:
    """All that a method may use: windows without their reference, and the readings until each.

    `latest` is each window's latest reading in `history`, or -1. With `last_use` a method may
    overwrite the waves of `plain`, which for a long recording are large.
    """

    windows: Windows
    plain: Estimate
    trace: Trace
    cuff: Cuff
    history: History
    latest: np.ndarray
    last_use: bool = False

    @classmethod
    def of(
        cls, windows: Windows, plain: Estimate, cuff: Cuff | None, before: Trace | None = None
    ) -> "Observed":
        """`before` has earlier windows of the same session, which negative spans point into."""
        windows, trace = windows.blind(), Trace.of(windows.blind(), plain, before)
        cuff = Cuff(np.zeros(0, int), np.zeros(0), np.zeros(0)) if cuff is None else cuff
        pulse = (
            (before + trace).over(cuff.spans + len(before)) if before else trace.over(cuff.spans)
        )
        away_s = np.broadcast_to(cuff.away_s, cuff.row.shape)
        within_s = np.append(trace.start_s, np.inf)[cuff.row]
        time_s = np.where(away_s > 0, pulse.end_s, np.minimum(pulse.start_s, within_s)) + away_s
        record = np.zeros(len(windows), int)
        for number, rows in enumerate(windows.records()):
            record[rows] = number
        same = np.diff(record[np.minimum(cuff.row, len(windows) - 1)], prepend=-1) == 0
        previous = np.where(same, np.arange(len(same)) - 1, -1)
        history = History(time_s, cuff.pressures, pulse, np.abs(away_s), previous)
        return cls(windows, plain, trace, cuff, history, cuff.latest(windows))

    def after(self, earlier: History | None) -> "Observed":
        """One person's windows, with the readings that they had before."""
        if not earlier:
            return self
        history = earlier + self.history if self.history else earlier
        return replace(self, history=history, latest=self.latest + len(earlier))

    @property
    def age_s(self) -> np.ndarray:
        """Seconds since each window's latest reading; NaN before the first."""
        taken_s = np.append(self.history.time_s, np.nan)[self.latest]
        return np.maximum(self.trace.start_s - taken_s, 0)

    @property
    def held(self) -> np.ndarray:
        return held_pressures(self.history.pressures, self.latest)
