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
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.own_method import CuffMethod, OwnMethod
from ppg2abp.calibration.population import Population
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, applying
from ppg2abp.evaluation.audit import Audit, People, audit
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.estimates import Calibrated
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.trivial import BASELINES

#: The calibration methods that are scored beside a model's own, with their names in the results.
VARIANTS = {"offset": "offset", "scaling": "scaling", "none": "uncalibrated"}


@dataclass
class ScoredModel:
    """`data` has the windows as the model's own settings prepare them, where those differ.

    `had_train` says whether the fold's training data counts against it in the audit, and
    `refitted` that it has met nothing else. A model that is `partial` may leave windows out, and
    one that `has_used_readings` is not calibrated again. With `variants`, VARIANTS are scored too.
    """

    name: str
    estimator: Estimator
    provenance: Provenance = field(default_factory=Provenance)
    checkpoint: Checkpoint | None = None
    data: Dataset | None = None
    had_train: bool = True
    refitted: bool = False
    partial: bool = False
    has_used_readings: bool = False
    variants: bool = False

    @classmethod
    def of(cls, checkpoint: Checkpoint, name: str | None = None, **more: Any) -> "ScoredModel":
        """Wrap a checkpoint as a model to be scored, by default under its own name."""
        name = name or distinct(checkpoint.name, [])
        return cls(name, checkpoint.estimator, checkpoint.provenance, checkpoint, **more)

    def methods(self, cuff_method: CuffMethod | None, population: str) -> dict[str, Method]:
        """Return the calibration methods to score it with, by their names in the results.

        A `cuff_method` of None means that there are no readings.
        """
        if self.checkpoint is None:
            return {self.name: self._unfitted_method(cuff_method, population)}
        own = self.checkpoint.method(cuff_method or "none", population)
        by_name = {self.name: own}
        if cuff_method and self.variants:
            others = {name: method for method, name in VARIANTS.items() if method != own.name}
            by_name |= {
                n: self.checkpoint.method(method, population) for n, method in others.items()
            }
        return by_name

    def _unfitted_method(self, cuff_method: CuffMethod | None, population: str) -> Method:
        """Choose the calibration method of a model that has no checkpoint, by default an offset."""
        typical = Population.unmet(population, Intervals(), has_change=False)
        if self.has_used_readings or cuff_method is None:
            return methods.AsGiven(typical)
        if not isinstance(cuff_method, str):
            return OwnMethod(typical, cuff_method)
        if self.estimator.uses_cuff and cuff_method in ("auto", "model"):
            return methods.ModelsOwn(typical)
        return methods.METHODS.get(cuff_method, methods.Offset)(typical)

    def novelty(self, windows: Windows) -> np.ndarray | float:
        """Return each window's distance from the model's training data, or NaN if unknown."""
        return np.nan if self.checkpoint is None else self.checkpoint.novelty.distance(windows)

    def notes(self, data: Dataset) -> list[str]:
        """List what must be said of this model beside any score on this data."""
        files = ", ".join(self.provenance.outside)
        text = (
            f"{self.name} started from {files}, and the leak audit cannot tell whom that has met."
        )
        return [
            *(self.checkpoint.notes if self.checkpoint else ()),
            *self.estimator.inputs.notes(self.name, data.records),
            *applying({"outside_weights": (files, text)}),
        ]

    def inputs(self, shared: Windows) -> Windows:
        """Return this model's input for the `shared` windows, on which all models are scored.

        A model with its own preprocessing gets its own windows at those times. The reference
        pressures are removed, so that it cannot see them.
        """
        if self.data is None:
            return shared.blind()
        records = self.data.records["record"].isin(shared.table["record"].unique())
        own = self.data.where(records).accepted()
        match = same_times if self._has_length_of(shared) else nearest_times
        return match(self.name, shared, own).blind()

    def as_scored(self, result: Calibrated, shared: Windows) -> Calibrated:
        """Bring this model's waves to the rate of the `shared` windows, on which all are scored.

        If its own windows last longer or shorter, the waves cannot be compared and are dropped.
        """
        if self.data is None or (abp := result.estimate.abp) is None:
            return result
        if not self._has_length_of(shared):
            abp = None
        elif (step := self.data.recipe.preprocess.fs_hz / shared.fs_hz) != 1:
            places = np.minimum(np.arange(shared.ppg[:0].shape[1]) * step, abp.shape[1] - 1)
            abp = make_interp_spline(np.arange(abp.shape[1]), abp, axis=1)(places)
        return replace(result, estimate=replace(result.estimate, abp=abp))

    def _has_length_of(self, shared: Windows) -> bool:
        """Tell whether this model's windows last as long as those that all models are scored on."""
        assert self.data is not None
        window_s = shared.ppg[:0].shape[1] / shared.fs_hz
        return math.isclose(self.data.recipe.preprocess.window_s, window_s)


#: A fold, and the models to score on it. The first is the one that windows.csv is about.
Trial = tuple[Fold, Sequence[ScoredModel]]


def audit_models(
    fold: Fold, models: Sequence[ScoredModel], scored: People, train: People
) -> dict[str, Audit]:
    """Check whether each model of a fold was trained on its test people or test windows.

    `scored` and `train` identify the people and windows of the fold's test and training parts.
    """
    if fold.personal:  # it has the person by design, and under `training` the very windows
        same_windows = np.array_equal(fold.train.mask, fold.test.mask)  # type: ignore[arg-type]
        train = People({}, train.digests[:0] if same_windows else train.digests)
    is_val = fold.val is not None and fold.val.subjects == fold.test.subjects
    audits = {}
    for model in models:
        own = scored
        if model.data is not None and not model.refitted:  # its filter gives other digests
            in_test = model.data.records["subject"].isin(fold.test.subjects)
            own = People.of(model.data.where(in_test))
        audits[model.name] = audit(
            own, train if model.had_train else None, model.provenance, is_val
        )
    return audits


def distinct(name: str, taken: Sequence[str]) -> str:
    """Return a model's name, with a number added if another model or a baseline has it."""
    options = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 3))
    return next(
        each for each in options if each not in (*taken, *BASELINES, *VARIANTS.values(), "ref")
    )


def same_length(own: Preprocess, shared: Preprocess) -> bool:
    """Tell whether two preprocessing settings give windows of the same duration."""
    return math.isclose(own.window_s, shared.window_s)


def scorable(name: str, own: Preprocess, shared: Preprocess) -> Preprocess:
    """Adapt a model's `own` preprocessing for a fair comparison on the `shared` one's windows.

    If either imitates a device's low sampling rate, the model gets the lower rate. The model `name`
    is refused unless one window length is a multiple of the other.
    """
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
    """Return a key for each window that holds in any table: its record, and its rounded start."""
    return pd.MultiIndex.from_arrays([table["record"].astype(str), np.round(table["start_s"] * 20)])


def _taken(name: str, shared: Windows, other: Windows, rows: np.ndarray) -> Windows:
    """Select a model's own windows (`other`) that match those on which all are scored (`shared`).

    `rows` has the match of each shared window. If any is -1, the model `name` lacks that window and
    is refused, since its errors could not be compared with the others'.
    """
    if (rows < 0).any():
        record, start_s = shared.table[["record", "start_s"]].iloc[rows.argmin()]
        raise UserError(
            f"{name}: its preprocess settings lose {(rows < 0).sum()} of the compared windows (the "
            f"first in {record} at {start_s:g} s). Compare with its preprocess settings."
        )
    return other.take(rows)


def same_times(name: str, shared: Windows, other: Windows) -> Windows:
    """Select a model's own windows (`other`) that start when the scored ones (`shared`) do.

    The model `name` is refused if its preprocessing has lost any of them.
    """
    return _taken(name, shared, other, times(other.table).get_indexer(times(shared.table)))


def nearest_times(name: str, shared: Windows, other: Windows) -> Windows:
    """Match each scored window (`shared`) with the nearest of a model's own windows (`other`).

    This serves a model whose windows have another length. Each match takes the scored window's
    times. The model `name` is refused if it has no window in one of the records.
    """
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
