"""From a split data set to a checkpoint, for any kind of model."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.prepare import Recipe
from ppg2abp.data.splits import LEAKY_NOTE, subject_folds
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.network import NetworkEstimator, Scaled
from ppg2abp.models.trivial import Guesses, reference
from ppg2abp.training.held_out import HeldOut, cross_fit_trackers, fit_intervals
from ppg2abp.training.loop import Loop

#: A model, and windows of subjects that it did not train on.
Fold = tuple[Estimator, Windows]


def _scale(member: Scaled, train: Windows) -> None:
    """Fit the target scaling, and refuse a reference that cannot train this network."""
    assert train.abp is not None
    try:
        with torch.no_grad():
            outputs = member.eval().unit(torch.from_numpy(train.ppg[:2]))
    except RuntimeError as error:
        raise UserError(
            f"{type(member.network).__name__} fails on windows of shape (batch, 1, samples): "
            f"{error}. Check the model's settings."
        ) from error
    truth = reference(train)
    spread = np.maximum(truth.std(axis=0), 1.0)
    waves = train.abp[np.linspace(0, len(train) - 1, 1000).astype(int)]
    if np.isfinite(waves).any():
        spread[2] = max(np.nanstd(waves), 1.0)
    elif "pressures" not in outputs:
        raise UserError(
            "This model learns only from pressure waveforms, and the data has beat or "
            "cuff values. Use model=cascade, resnet or ridge."
        )
    if not member.centre.any():  # a fine-tuned network keeps its own
        member.centre.copy_(torch.from_numpy(truth.mean(axis=0)))
        member.spread.copy_(torch.from_numpy(spread))


def _fit_one(
    start: Estimator, train: Windows, val: Windows, loop: Loop, fold: int | None
) -> Estimator:
    estimator, train = copy.deepcopy(start), train.labelled()
    if not len(train):
        raise UserError(
            "The train split has no accepted window with a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    if isinstance(estimator, FittedEstimator):
        estimator.fit(train)
        return estimator
    assert isinstance(estimator, NetworkEstimator)
    if not estimator.members[0].centre.any():
        torch.manual_seed(loop.seed + 1000 * (fold or 0))
        estimator.members = [Scaled(estimator.build())]
    elif fold is not None:
        estimator.members = [estimator.members[fold % len(estimator.members)]]
    for number, member in enumerate(estimator.members):
        _scale(member, train)
        tag = number if fold is None and len(estimator.members) > 1 else fold
        loop.fit(member, train, val.labelled(), tag, selects=fold is None)
    return estimator


def fit_weights(start: Estimator, data: Dataset, loop: Loop) -> tuple[Estimator, list[Fold]]:
    """The trained model and its folds. Every process of a distributed run takes part in this.

    With `training.folds`, a network is the ensemble of one member a fold of train and val.
    """
    if not loop.settings.folds:
        train, val = data.part("train").windows, data.part("val").windows
        estimator = _fit_one(start, train, val, loop, None)
        return estimator, [(estimator, val)] if len(val.labelled()) else []
    pool = data.part("train", "val").windows
    fold_of, folds = subject_folds(pool.table, loop.settings.folds), []
    for fold in range(loop.settings.folds):
        held = pool.take(fold_of == fold)
        folds.append((_fit_one(start, pool.take(fold_of != fold), held, loop, fold), held))
    if not isinstance(start, NetworkEstimator):
        return _fit_one(start, pool, pool.take(np.zeros(0, int)), loop, None), folds
    whole = copy.deepcopy(start)
    whole.members = [each.members[0] for each, _ in folds if isinstance(each, NetworkEstimator)]
    return whole, folds


def make_checkpoint(
    model: Mapping[str, Any],
    estimator: Estimator,
    folds: list[Fold],
    data: Dataset,
    recipe: Recipe,
    earlier: Provenance,
) -> Checkpoint:
    """Add what is learnt after the weights. Nothing here sees the test split."""
    pooled = len(folds) > 1
    train = data.part("train", "val").windows if pooled else data.part("train").windows
    val = data.part("val").windows.table[: 0 if pooled else None]
    guesses = Guesses.fit(train)
    parts = [HeldOut.of(*fold) for fold in folds]
    if isinstance(estimator, NetworkEstimator) and estimator.uses_cuff:
        if not estimator.tracker.centre.any():
            estimator.tracker.centre.copy_(torch.tensor(guesses.mean[:2]))
        cross_fit_trackers(estimator, parts)
    return Checkpoint(
        dict(model),
        estimator,
        recipe.preprocess,
        dict(recipe.quality),
        guesses,
        fit_intervals(parts),
        Novelty.fit(train),
        earlier.after(train.table, val, LEAKY_NOTE in data.notes),
    )
