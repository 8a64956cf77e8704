"""What is scored: a checkpoint, a model fitted for one fold, or another program's predictions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from ppg2abp.calibration import methods
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.population import Population
from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import Note, UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.estimates import Calibrated
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.trivial import BASELINES

VARIANTS = {"offset": "offset", "scaling": "scaling", "none": "uncalibrated"}


@dataclass
class ScoredModel:
    """`data` has the windows as the model's own settings prepare them, where those differ.

    `had_train` says whether the fold's training data counts against it in the audit, and
    `refitted` that it has met nothing else. A model that is `partial` may leave windows out.
    With `variants`, the plain methods are scored too.
    """

    name: str
    estimator: Estimator
    provenance: Provenance = field(default_factory=Provenance)
    checkpoint: Checkpoint | None = None
    data: Dataset | None = None
    had_train: bool = True
    refitted: bool = False
    partial: bool = False
    variants: bool = False

    @classmethod
    def of(cls, checkpoint: Checkpoint, name: str | None = None, **more: Any) -> "ScoredModel":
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
            return {self.name: methods.ModelsOwn(own)}
        return {self.name: methods.METHODS.get(cuff_method, methods.Offset)(own)}

    def novelty(self, windows: Windows) -> np.ndarray | float:
        """Return each window's distance from the model's training data, or NaN if unknown."""
        return np.nan if self.checkpoint is None else self.checkpoint.novelty.distance(windows)

    def notes(self, data: Dataset) -> list[str]:
        """What must be said of this model beside any score on this data."""
        files = ", ".join(self.provenance.outside)
        text = (
            f"{self.name} started from {files}, and the leak audit cannot tell whom that has met."
        )
        return [
            *(self.checkpoint.notes if self.checkpoint else ()),
            *self.estimator.inputs.notes(self.name, data.records),
            *[Note("outside_weights", text)] * bool(files),
        ]

    def inputs(self, shared: Windows) -> Windows:
        """The windows that it is given in place of these, without their reference."""
        if self.data is None:
            return shared.blind()
        records = self.data.records["record"].isin(shared.table["record"].unique())
        own = self.data.where(records).accepted()
        match = same_times if self._has_length_of(shared) else nearest_times
        return match(self.name, shared, own).blind()

    def as_scored(self, result: Calibrated, shared: Windows) -> Calibrated:
        """With its waveform at the rate of these windows, or none if it spans another time."""
        if self.data is None or (abp := result.estimate.abp) is None:
            return result
        if not self._has_length_of(shared):
            abp = None
        elif (step := self.data.recipe.preprocess.fs_hz / shared.fs_hz) != 1:
            places = np.minimum(np.arange(shared.ppg[:0].shape[1]) * step, abp.shape[1] - 1)
            abp = make_interp_spline(np.arange(abp.shape[1]), abp, axis=1)(places)
        return replace(result, estimate=replace(result.estimate, abp=abp))

    def _has_length_of(self, shared: Windows) -> bool:
        assert self.data is not None
        window_s = shared.ppg[:0].shape[1] / shared.fs_hz
        return math.isclose(self.data.recipe.preprocess.window_s, window_s)


def distinct(name: str, taken: Sequence[str]) -> str:
    """A name for a model that no other model and no trivial guess has."""
    options = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 3))
    return next(
        each for each in options if each not in (*taken, *BASELINES, *VARIANTS.values(), "ref")
    )


def same_length(own: Preprocess, shared: Preprocess) -> bool:
    return math.isclose(own.window_s, shared.window_s)


def scorable(name: str, own: Preprocess, shared: Preprocess) -> Preprocess:
    """A model's own settings, on the signal that the others get and on windows that nest."""
    ratio = max(own.window_s / shared.window_s, shared.window_s / own.window_s)
    if not math.isclose(ratio, round(ratio)):
        raise UserError(
            f"{name}: takes windows of {own.window_s:g} s and this comparison has "
            f"{shared.window_s:g} s, and neither is a multiple of the other. Add "
            f"preprocess.fs_hz={own.fs_hz:g} preprocess.window_samples={own.window_samples}."
        )
    rates_hz = [rate for rate in (own.device_fs_hz, shared.device_fs_hz) if rate]
    return replace(own, device_fs_hz=min(rates_hz, default=None))


def times(table: pd.DataFrame) -> pd.MultiIndex:
    """What names a window in any table: its record, and its start to a twentieth of a second."""
    return pd.MultiIndex.from_arrays([table["record"].astype(str), np.round(table["start_s"] * 20)])


def _taken(name: str, shared: Windows, other: Windows, rows: np.ndarray) -> Windows:
    if (rows < 0).any():
        record, start_s = shared.table[["record", "start_s"]].iloc[rows.argmin()]
        raise UserError(
            f"{name}: its preprocess settings lose {(rows < 0).sum()} of the compared windows (the "
            f"first in {record} at {start_s:g} s). Compare with its preprocess settings."
        )
    return other.take(rows)


def same_times(name: str, shared: Windows, other: Windows) -> Windows:
    """The windows of `other` at the times of `shared`."""
    return _taken(name, shared, other, times(other.table).get_indexer(times(shared.table)))


def nearest_times(name: str, shared: Windows, other: Windows) -> Windows:
    """For each of `shared`, the nearest window of `other` in its record, under the same times."""
    wanted, found = (
        pd.DataFrame(
            {
                "record": each.table["record"].astype(str),
                "middle_s": (each.table["start_s"] + each.table["end_s"]) / 2,
                label: np.arange(len(each)),
            }
        ).sort_values("middle_s")
        for label, each in (("place", shared), ("row", other))
    )
    matched = pd.merge_asof(wanted, found, on="middle_s", by="record", direction="nearest")
    rows = matched.sort_values("place")["row"].fillna(-1).to_numpy(int)
    own = _taken(name, shared, other, rows)
    return replace(own, table=own.table.assign(**shared.table[["start_s", "end_s"]]))
