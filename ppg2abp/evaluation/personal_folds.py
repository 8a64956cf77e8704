"""Joining one person's folds, so that they are scored together.

Left-one-out has a fold for every window, and scoring each alone would take far longer than its
fits. Folds with cuff readings cannot be joined: each needs its own model's pulse at the readings.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.audit import Audit, People
from ppg2abp.evaluation.scored_models import ScoredModel, Trial, audit_models, times
from ppg2abp.evaluation.wave_baselines import AverageBeats, fit_average_beat
from ppg2abp.inference.provenance import hashes_by_subject
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.models.trivial import Baselines, reference


class _OutOfFold(Estimator):
    """It gives each window the estimate that the model of that window's fold has made."""

    def __init__(self, model: Estimator, windows: pd.DataFrame, estimates: Estimate) -> None:
        """Keep the estimates that the folds' models made for `windows`, to look up in scoring."""
        self.inputs, self._times, self._estimates = model.inputs, times(windows), estimates

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Look up the estimates of these windows."""
        return self._estimates.take(self._times.get_indexer(times(windows.table)))

    def state_dict(self) -> dict[str, Any]:
        raise TypeError("the estimates of several folds cannot be saved as a model")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise TypeError("the estimates of several folds cannot be loaded as a model")


@dataclass
class _OutOfFoldMean(Baselines):
    """The baseline of personal folds: the person's mean over each window's training windows."""

    by_window: pd.DataFrame | None = None

    def predict(
        self, table: pd.DataFrame, held: np.ndarray | None, period_s: float = np.inf
    ) -> dict[str, Estimate]:
        """Give each window the person's mean pressure over the training windows of its fold.

        That serves as both baselines, since one person's demographics add nothing to their mean.
        """
        assert self.by_window is not None
        mean = Estimate(*self.by_window.reindex(times(table)).to_numpy().T)
        return {"mean": mean, "demographics": mean}


@dataclass
class JoinedFolds:
    """One person's folds as a single trial, with each fold's audits and each window's baseline.

    `fold_of` has each scored window's fold, counted from the person's first, by the window's `row`.
    """

    trial: Trial
    audits: list[dict[str, Audit]]
    baselines: Baselines
    fold_of: pd.Series
    average_beat: AverageBeats | None


def join_folds(trials: Iterable[Trial], data: Dataset, digests: pd.Series) -> JoinedFolds:
    """Predict each fold of one person's cross-validation, and join them to be scored as one.

    Scoring many small folds one by one would be slow. `trials` pairs each fold with its fitted
    models, and `data` holds the person. `digests` are the fingerprints, by `row`, of every window
    that a fold may train on; they show whether a test window is a copy of a training one.
    """
    windows, hashes = data.accepted(), hashes_by_subject(data)
    row, truth = windows.table["row"].to_numpy(), reference(windows)
    digest_rows, digest_values = digests.index.to_numpy(), digests.to_numpy()
    inputs: dict[str, Windows] = {}
    estimates: dict[str, list[Estimate]] = {}
    tested, means, audits, beats = [], [], [], []
    models: Sequence[ScoredModel] = ()
    for fold, models in trials:
        assert fold.train.mask is not None and fold.test.mask is not None
        tested.append(test := np.flatnonzero(fold.test.mask[row]))
        means.append(np.tile(np.nanmean(truth[fold.train.mask[row]], axis=0), (len(test), 1)))
        scored = People(hashes, digest_values[fold.test.mask[digest_rows]])
        train = People({}, digest_values[fold.train.mask[digest_rows]])
        audits.append(audit_models(fold, models, scored, train))
        for model in models:
            if model.name not in inputs:
                inputs[model.name], estimates[model.name] = model.inputs(windows), []
            estimates[model.name].append(model.estimator.predict(inputs[model.name].take(test)))
        has_waves = any(each[-1].abp is not None for each in estimates.values())
        beats.append(fit_average_beat(fold.train) if has_waves else None)
    table = windows.table.iloc[np.concatenate(tested)]
    joined = [
        replace(
            each, estimator=_OutOfFold(each.estimator, table, Estimate.join(estimates[each.name]))
        )
        for each in models
    ]
    everything = data.at(table["row"].to_numpy())
    baselines = _OutOfFoldMean([], [], [], by_window=pd.DataFrame(np.vstack(means), times(table)))
    fold_of = pd.Series(np.repeat(np.arange(len(tested)), list(map(len, tested))), table["row"])
    trial = (Fold(everything, everything, personal=True), joined)
    return JoinedFolds(trial, audits, baselines, fold_of, AverageBeats.by("row", fold_of, beats))
