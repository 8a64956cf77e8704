"""What is scored: a checkpoint, a model fitted for one fold, or another program's predictions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration import methods
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.population import Population
from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.trivial import TRIVIAL

VARIANTS = {"offset": "offset", "scaling": "scaling", "none": "uncalibrated"}


@dataclass
class Entrant:
    """`data` has the windows as a checkpoint's own settings prepare them, where those differ.

    `had_train` says whether the fold's training data counts against it in the audit. A model
    that is `partial` may leave windows out. With `variants`, the plain methods are scored too.
    """

    name: str
    estimator: Estimator
    provenance: Provenance = field(default_factory=Provenance)
    checkpoint: Checkpoint | None = None
    data: Dataset | None = None
    had_train: bool = True
    partial: bool = False
    variants: bool = False

    @classmethod
    def of(cls, checkpoint: Checkpoint, name: str | None = None, **more: Any) -> "Entrant":
        name = name or distinct(checkpoint.name, [])
        return cls(name, checkpoint.estimator, checkpoint.provenance, checkpoint, **more)

    def methods(self, cuff_method: str | None, population: str) -> dict[str, methods.Method]:
        """By the names that they are reported under. None means no calibration."""
        if self.checkpoint is not None:
            found = {self.name: self.checkpoint.method(cuff_method or "none", population)}
            for method, name in VARIANTS.items() if cuff_method and self.variants else ():
                if method != found[self.name].name:
                    found[name] = self.checkpoint.method(method, population)
            return found
        own = Population.unmet(population, Intervals(), has_change=False)
        if self.partial or cuff_method is None:
            return {self.name: methods.AsGiven(own)}
        if self.estimator.uses_cuff and cuff_method in ("auto", "model"):
            return {self.name: methods.ModelsOwn(own, self.estimator)}
        return {self.name: (methods.Scaling if cuff_method == "scaling" else methods.Offset)(own)}

    def inputs(self, shared: Windows) -> Windows:
        """The windows that it is given in place of these, without their reference."""
        if self.data is None:
            return shared.blind()
        records = self.data.records["record"].isin(shared.table["record"].unique())
        return same_times(self.name, shared, self.data.where(records).accepted()).blind()


def distinct(name: str, taken: Sequence[str]) -> str:
    """A name for a model that no other model and no trivial guess has."""
    options = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 3))
    return next(
        each for each in options if each not in (*taken, *TRIVIAL, *VARIANTS.values(), "ref")
    )


def preprocess_for(name: str, checkpoint: Checkpoint, shared: Preprocess) -> Preprocess:
    """The checkpoint's own settings, on the signal and the window times that the others get."""
    own = checkpoint.preprocess
    if abs(own.window_s - shared.window_s) > 1e-9:
        raise UserError(
            f"{name}: takes windows of {own.window_s:g} s and this comparison has "
            f"{shared.window_s:g} s, so they cannot be the same. Add "
            f"preprocess.fs_hz={own.fs_hz:g} preprocess.window_samples={own.window_samples}."
        )
    rates_hz = [rate for rate in (own.device_fs_hz, shared.device_fs_hz) if rate]
    return replace(own, device_fs_hz=min(rates_hz, default=None))


def times(table: pd.DataFrame) -> pd.MultiIndex:
    """What names a window in any table: its record, and its start to a twentieth of a second."""
    return pd.MultiIndex.from_arrays([table["record"].astype(str), np.round(table["start_s"] * 20)])


def same_times(name: str, shared: Windows, other: Windows) -> Windows:
    """The windows of `other` at the times of `shared`."""
    rows = times(other.table).get_indexer(times(shared.table))
    if (rows < 0).any():
        record, start_s = shared.table[["record", "start_s"]].iloc[rows.argmin()]
        raise UserError(
            f"{name}: its preprocess settings lose {(rows < 0).sum()} of the compared windows (the "
            f"first in {record} at {start_s:g} s). Compare with its preprocess settings."
        )
    return other.take(rows)
