"""The one interface of networks, regressions and baselines."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff

MIN_PULSE_PRESSURE_MMHG = 5.0  # so that a calibrated wave is never flat or upside down


@dataclass
class Estimate:
    """Pressures in mmHg, one a window. `abp` is (windows, samples) from waveform models.

    `change` is a calibrated network's SBP and DBP up to an unknown offset for each person.
    `sd` is a network's own standard deviation of SBP and DBP, (windows, 2), also in `columns`.
    `embedding` is (windows, features), and `columns` are a model's further outputs by name.
    `bounds` are another program's intervals, as (windows, SBP and DBP, low and high).
    """

    sbp: np.ndarray
    dbp: np.ndarray
    map: np.ndarray
    abp: np.ndarray | None = None
    change: np.ndarray | None = None
    embedding: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    bounds: np.ndarray | None = None
    sd: np.ndarray | None = None

    @property
    def pressures(self) -> np.ndarray:
        return np.column_stack([self.sbp, self.dbp])

    def take(self, rows: Any) -> "Estimate":
        """Select the estimates of some windows."""
        found: dict[str, Any] = {n: v[rows] for n, v in vars(self).items() if np.ndim(v)}
        return Estimate(**found, columns={n: v[rows] for n, v in self.columns.items()})

    @classmethod
    def join(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Put one model's estimates for several runs of windows one after another."""
        first = parts[0]
        names = [name for name, values in vars(first).items() if isinstance(values, np.ndarray)]
        arrays: Any = {n: np.concatenate([getattr(part, n) for part in parts]) for n in names}
        columns = {n: np.concatenate([part.columns[n] for part in parts]) for n in first.columns}
        return cls(**arrays, columns=columns)

    def levels(self) -> "Estimate":
        """Keep only the pressures and their change, which take little memory."""
        return Estimate(self.sbp, self.dbp, self.map, change=self.change)

    def moved_to(self, pressures: np.ndarray, overwrite: bool = False) -> "Estimate":
        """Stretch each window's estimate, its wave too, to these rows of SBP and DBP.

        Its `bounds` then no longer hold. With `overwrite` the waves are changed in place, which
        spares a copy of them.
        """
        dbp = pressures[:, 1]
        sbp = np.maximum(pressures[:, 0], dbp + MIN_PULSE_PRESSURE_MMHG)
        stretch = (sbp - dbp) / np.maximum(self.sbp - self.dbp, 1e-3)
        if self.abp is None:
            shift = mean_pressure(sbp, dbp) - mean_pressure(self.sbp, self.dbp)
            return replace(self, sbp=sbp, dbp=dbp, map=self.map + shift, bounds=None)
        out = self.abp if overwrite and self.abp.flags.owndata else None
        abp = np.multiply(self.abp, stretch[:, None].astype(np.float32), out=out)
        abp += (dbp - self.dbp * stretch)[:, None]
        return replace(self, sbp=sbp, dbp=dbp, map=abp.mean(axis=1), abp=abp, bounds=None)


class Estimator(ABC):
    """A model of pressure. Its constructor takes built-in types only, as a config gives them."""

    #: True if `predict` uses cuff readings itself; other models are calibrated afterwards.
    uses_cuff: bool = False

    #: What it takes. Its windows then carry the channels among these.
    inputs: Inputs = Inputs()

    @abstractmethod
    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate accepted windows of one or more records, without a reference."""

    def levels(self, windows: Windows) -> Estimate:
        """Estimate the uncalibrated pressures alone, which may be faster without the waveform."""
        return self.predict(windows).levels()

    def to(self, device: Any) -> None:
        """Run on this torch device from now on. Only a network has a use for one."""
        return

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return what was learnt, as built-in types and tensors only."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class FittedEstimator(Estimator):
    """A model that is fitted in one call, with no training loop."""

    @abstractmethod
    def fit(self, windows: Windows) -> None:
        """Learn from accepted windows that all have a reference."""


def channels_of(models: Iterable[Estimator]) -> list[str]:
    """List the further signals that data must be prepared with for all of these."""
    return [name for model in models for name in model.inputs.channels]


def check_finite(estimate: Estimate, name: str, model: Estimator) -> None:
    """Refuse estimates that hold NaN or infinity, with the likely remedy for the model `name`."""
    if np.isfinite(estimate.pressures).all():
        return
    remedy = "Train it with a lower training.lr"
    if further := [each for each in model.inputs.names if each != "ppg"]:
        remedy = f"Give it {', '.join(further)}, or have it replace the NaN where one is unknown"
    raise UserError(f"{name}: some estimates are not finite. {remedy}.")
