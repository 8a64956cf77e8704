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
from ppg2abp.dsp.windows import CHANNELS
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.named_files import named_files
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.network import NetworkEstimator, Scaled
from ppg2abp.training.held_out import fit_populations
from ppg2abp.training.inherit import inherited
from ppg2abp.training.settings import Training
from ppg2abp.training.transfer import Pretrained, encoder_keys
from ppg2abp.training.trial import sample_of, try_network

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


def _scale(member: Scaled, train: Examples, crop_samples: int | None) -> None:
    """Fit the target scaling, and refuse a reference that cannot train this network."""
    outputs = try_network(member, sample_of(train), crop_samples)
    waves = train.batch(np.linspace(0, len(train) - 1, 1000).astype(int))["abp"].numpy()
    truth = train.index["pressures"][train.spaced(FITTED_WINDOWS)].astype(float)
    spread = np.maximum(truth.std(axis=0), 1.0)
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


def weighted(data: Dataset, settings: Training) -> Dataset:
    """Without the sources of weight 0, which serve only the calibration."""
    weights = data.records["source"].map(lambda source: settings.source_weights.get(source, 1.0))
    return data.where(weights > 0)


def check_channels(model: Estimator, train: Dataset) -> None:
    """Refuse to fit a model on a channel that is never there. It would only seem to use it."""
    if lacking := [name for name in model.inputs.lacking(train.records) if name in CHANNELS]:
        raise UserError(
            f"The model takes {', '.join(lacking)}, which no accepted training window of "
            f"{train.name} has. Use data with that channel, or a model without it."
        )


def fit_estimator(start: Estimator, train: Dataset) -> Estimator:
    """For a model that is fitted in one call."""
    estimator = copy.deepcopy(start)
    assert isinstance(estimator, FittedEstimator)
    check_channels(start, train)
    estimator.fit(train.having("usable").sample(FITTED_WINDOWS).accepted().labelled())
    return estimator


def load_encoder(member: Scaled, train: Examples, settings: Training, number: int) -> list[str]:
    """The keys of the member's encoder, whose weights come from `encoder_from` if that is set."""
    try_network(member, sample := sample_of(train), settings.crop_samples)
    keys = encoder_keys(member, settings.encoder, sample)
    if settings.encoder_from:
        Pretrained.load(settings.encoder_from).fill(member, keys, number, train.fs_hz)
    return keys


def _fit_one(
    start: Estimator, fold: Fold, settings: Training, loop: "Loop | None", number: int | None
) -> Estimator:
    """A fold of a cross-validation has a `number`. Its `test` is logged, and chooses nothing."""
    if not (train := weighted(fold.train, settings).having("usable")):
        raise UserError(
            "The train split has no accepted window with a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    if not isinstance(start, NetworkEstimator):
        return fit_estimator(start, train)
    assert loop is not None
    check_channels(start, train)
    estimator, watched = copy.deepcopy(start), fold.val if number is None else fold.test
    if not estimator.members[0].centre.any():
        torch.manual_seed(loop.seed + 1000 * (number or 0))
        estimator.members = [estimator.new_member()]
    elif number is not None:
        estimator.members = [estimator.members[number % len(estimator.members)]]
    examples = Examples(train, start.inputs)
    if start.uses_cuff and not examples.index["earlier"].any():
        raise UserError(
            f"The model takes cuff readings, and nobody in {train.name} has a reference after "
            "another to learn from. Give records their start times, or use a model without."
        )
    val = Examples(weighted(watched or train.part(), settings), start.inputs)
    for place, member in enumerate(estimator.members):
        _scale(member, examples, settings.crop_samples)
        tag = place if number is None and len(estimator.members) > 1 else number
        keys = []
        if settings.encoder_from or settings.freeze_encoder:
            keys = load_encoder(member, examples, settings, tag or 0)
        if settings.pretrain_epochs:
            unlabelled = Examples(weighted(fold.train, settings), start.inputs, labelled=False)
            loop.pretrain(member, unlabelled, tag, settings.pretrain_epochs)
        loop.fit(member, examples, val, tag, number is None, keys * settings.freeze_encoder)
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
    model: Mapping[str, Any],
    fitted: Fitted,
    settings: Training,
    earlier: Provenance,
    start: Checkpoint | None = None,
) -> tuple[Checkpoint, list[tuple[Fold, Checkpoint]]]:
    """Add what is learnt after the weights: to the whole model, and to each fold's own.

    `start` is the checkpoint that was fine-tuned, whose populations a small study cannot replace.
    """
    train, recipe = fitted.train, fitted.train.recipe
    if settings.encoder_from and isinstance(fitted.estimator, NetworkEstimator):
        earlier = earlier.joined(Pretrained.load(settings.encoder_from).provenance)
    held_out = fitted.folds or [(Fold(train, fitted.val or train.part()), fitted.estimator)]
    sizes = weighted(train, settings).records.groupby("population")["usable"].sum()
    populations, by_fold = fit_populations(train, held_out, str(sizes.idxmax()))
    if start is not None:
        held = train if fitted.folds else fitted.val or train.part()
        populations = inherited(populations, start.populations, fitted.estimator, train, held)
        by_fold = [
            inherited(own, start.populations, member, fold.train, fold.train)
            for (fold, member), own in zip(fitted.folds, by_fold, strict=False)
        ]
    whole = Checkpoint(
        dict(model),
        fitted.estimator,
        recipe.preprocess,
        dict(recipe.quality),
        populations,
        Novelty.fit(train.having("accepted").sample(NOVELTY_WINDOWS).accepted(["start_s"])),
        earlier.after(train, fitted.val),
        files=named_files(model),
    )
    return whole, [
        (
            fold,
            replace(whole, estimator=model, populations=own, provenance=earlier.after(fold.train)),
        )
        for (fold, model), own in zip(fitted.folds, by_fold, strict=False)
    ]
