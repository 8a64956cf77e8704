"""The one interface of networks, regressions and trivial guesses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import Cuff


@dataclass
class Estimate:
    """Pressures in mmHg, one a window. `abp` is (windows, samples) from waveform models.

    `change` is a calibrated network's SBP and DBP up to an unknown offset for each person.
    """

    sbp: np.ndarray
    dbp: np.ndarray
    map: np.ndarray
    abp: np.ndarray | None = None
    change: np.ndarray | None = None

    @property
    def pressures(self) -> np.ndarray:
        return np.column_stack([self.sbp, self.dbp])

    def moved_to(self, pressures: np.ndarray) -> "Estimate":
        """The same shapes, stretched to these SBP and DBP."""
        dbp = pressures[:, 1]
        sbp = np.maximum(pressures[:, 0], dbp + 5)
        stretch = (sbp - dbp) / np.maximum(self.sbp - self.dbp, 1e-3)
        if self.abp is None:
            shift = mean_pressure(sbp, dbp) - mean_pressure(self.sbp, self.dbp)
            return Estimate(sbp, dbp, self.map + shift)
        abp = self.abp * stretch[:, None].astype(np.float32)
        abp += (dbp - self.dbp * stretch)[:, None]
        return Estimate(sbp, dbp, abp.mean(axis=1), abp)


class Estimator(ABC):
    """A model of pressure. Its constructor takes built-in types only, as a config gives them."""

    #: True if `predict` uses cuff readings itself; other models are calibrated afterwards.
    uses_cuff: bool = False

    #: The columns of DEMOGRAPHICS that it was fitted with.
    demographics_used: tuple[str, ...] = ()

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
