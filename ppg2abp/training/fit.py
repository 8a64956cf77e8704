"""From a fold's training data to a checkpoint, for any kind of model."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ppg2abp.data.batches import Examples
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, subject_folds
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.network import NetworkEstimator, Scaled
from ppg2abp.training.held_out import fit_populations
from ppg2abp.training.settings import Training

if TYPE_CHECKING:  # Lightning is slow to import, and regressions do without it
    from ppg2abp.training.loop import Loop

FITTED_WINDOWS = 100_000  # the most that a regression, or a network's scaling, is fitted on
NOVELTY_WINDOWS = 30_000


@dataclass
class Fitted:
    """A model with the data that it saw. Each of `folds` has a model that left its `test` out."""

    estimator: Estimator
    train: Dataset
    val: Dataset | None
    folds: list[tuple[Fold, Estimator]]


def _scale(member: Scaled, train: Examples) -> None:
    """Fit the target scaling, and refuse a reference that cannot train this network."""
    sample = train[np.linspace(0, len(train) - 1, 1000).astype(int)]
    try:
        with torch.no_grad():
            outputs = member.eval().unit(sample["ppg"][:2])
    except RuntimeError as error:
        raise UserError(
            f"{type(member.network).__name__} fails on windows of shape (batch, 1, samples): "
            f"{error}. Check the model's settings."
        ) from error
    truth = train.index["pressures"][train.spaced(FITTED_WINDOWS)].astype(float)
    spread, waves = np.maximum(truth.std(axis=0), 1.0), sample["abp"].numpy()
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


def _weighted(data: Dataset, settings: Training) -> Dataset:
    """Without the sources of weight 0, which serve only the calibration."""
    weights = data.records["source"].map(lambda source: settings.source_weights.get(source, 1.0))
    return data.where(weights > 0)


def fit_estimator(start: Estimator, train: Dataset) -> Estimator:
    """For a model that is fitted in one call."""
    estimator = copy.deepcopy(start)
    assert isinstance(estimator, FittedEstimator)
    estimator.fit(train.having("usable").sample(FITTED_WINDOWS).accepted().labelled())
    return estimator


def _fit_one(
    start: Estimator, fold: Fold, settings: Training, loop: "Loop | None", number: int | None
) -> Estimator:
    """A fold of a cross-validation has a `number`. Its `test` is logged, and chooses nothing."""
    if not (train := _weighted(fold.train, settings).having("usable")):
        raise UserError(
            "The train split has no accepted window with a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    if not isinstance(start, NetworkEstimator):
        return fit_estimator(start, train)
    assert loop is not None
    estimator, watched = copy.deepcopy(start), fold.val if number is None else fold.test
    if not estimator.members[0].centre.any():
        torch.manual_seed(loop.seed + 1000 * (number or 0))
        estimator.members = [Scaled(estimator.build())]
    elif number is not None:
        estimator.members = [estimator.members[number % len(estimator.members)]]
    examples = Examples(train)
    val = Examples(_weighted(watched or train.part(), settings))
    for place, member in enumerate(estimator.members):
        _scale(member, examples)
        tag = place if number is None and len(estimator.members) > 1 else number
        loop.fit(member, examples, val, tag, selects=number is None)
    return estimator


def fit_weights(start: Estimator, fold: Fold, settings: Training, loop: "Loop | None") -> Fitted:
    """Train on `fold.train` and `fold.val`. Every process of a distributed run takes part.

    With `training.folds`, a network is the ensemble of one member a fold of those two.
    """
    if not settings.folds:
        estimator = _fit_one(start, fold, settings, loop, None)
        return Fitted(estimator, fold.train, fold.val, [])
    pool = fold.train.joined(fold.val).having("accepted")
    folds = subject_folds(pool, settings.folds)
    members = [_fit_one(start, each, settings, loop, number) for number, each in enumerate(folds)]
    if isinstance(whole := copy.deepcopy(start), NetworkEstimator):
        whole.members = [each.members[0] for each in members if isinstance(each, NetworkEstimator)]
    else:
        whole = _fit_one(start, replace(fold, train=pool), settings, None, None)
    return Fitted(whole, pool, None, list(zip(folds, members, strict=True)))


def make_checkpoints(
    model: Mapping[str, Any], fitted: Fitted, settings: Training, earlier: Provenance
) -> tuple[Checkpoint, list[tuple[Fold, Checkpoint]]]:
    """Add what is learnt after the weights: to the whole model, and to each fold's own."""
    train, recipe = fitted.train, fitted.train.recipe
    held_out = fitted.folds or [(Fold(train, fitted.val or train.part()), fitted.estimator)]
    sizes = _weighted(train, settings).records.groupby("population")["usable"].sum()
    populations, by_fold = fit_populations(train, held_out, str(sizes.idxmax()))
    whole = Checkpoint(
        dict(model),
        fitted.estimator,
        recipe.preprocess,
        dict(recipe.quality),
        populations,
        Novelty.fit(train.having("accepted").sample(NOVELTY_WINDOWS).accepted(["start_s"])),
        earlier.after(train, fitted.val),
    )
    return whole, [
        (
            fold,
            replace(whole, estimator=model, populations=own, provenance=earlier.after(fold.train)),
        )
        for (fold, model), own in zip(fitted.folds, by_fold, strict=False)
    ]
