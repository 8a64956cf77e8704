"""The one interface of networks, regressions and trivial guesses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.dsp.windows import Windows


@dataclass(frozen=True)
class Cuff:
    """Cuff readings in time order, each tied to the row of the window that it was taken at."""

    row: np.ndarray
    sbp: np.ndarray
    dbp: np.ndarray

    @property
    def pressures(self) -> np.ndarray:
        return np.column_stack([self.sbp, self.dbp])

    def latest(self, windows: Windows) -> np.ndarray:
        """Each window's latest reading in its own record, by position; -1 before the first."""
        marks = np.full(len(windows), -1)
        marks[self.row] = np.arange(len(self.row))
        for rows in windows.records():
            marks[rows] = np.maximum.accumulate(marks[rows])
        return marks


@dataclass
class Estimate:
    """Pressures in mmHg, one a window. `abp` is (windows, samples) from waveform models.

    `novelty` is a window's distance from the training data; above 1 is farther than 99% of it.
    """

    sbp: np.ndarray
    dbp: np.ndarray
    map: np.ndarray
    abp: np.ndarray | None = None
    novelty: np.ndarray | None = None

    @property
    def pressures(self) -> np.ndarray:
        return np.column_stack([self.sbp, self.dbp])


class Estimator(ABC):
    """A model of pressure. Its constructor takes built-in types only, as a config gives them."""

    #: True if `predict` uses cuff readings itself; other models are calibrated by an offset.
    uses_cuff: bool = False

    @abstractmethod
    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Finite estimates for accepted windows of one or more records, without a reference."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """What was learnt, as built-in types and tensors only."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class FittedEstimator(Estimator):
    """A model that is fitted in one call, with no training loop."""

    @abstractmethod
    def fit(self, windows: Windows) -> None:
        """Learn from accepted windows that all have a reference."""
