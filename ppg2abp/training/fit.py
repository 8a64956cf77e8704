"""From a fold's training data to a checkpoint, for any kind of model."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from ppg2abp.calibration.population import Population
from ppg2abp.data.batches import Examples
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, subject_folds
from ppg2abp.dsp.windows import CHANNELS, Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.wave_baselines import fit_average_beat
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.named_files import named_files
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.trust import remember
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.network import NetworkEstimator, Scaled
from ppg2abp.training.held_out import draws_waves, fit_populations
from ppg2abp.training.inherit import inherited
from ppg2abp.training.scaling import fit_scaling
from ppg2abp.training.settings import Training
from ppg2abp.training.transfer import Pretrained, encoder_keys
from ppg2abp.training.trial import sample_of, try_network
from ppg2abp.training.wave_checks import check_waves

if TYPE_CHECKING:  # Lightning is slow to import, and regressions do without it
    from ppg2abp.training.loop import Loop

FITTED_WINDOWS = 100_000  # the most that a regression is fitted on
NOVELTY_WINDOWS = 30_000
Populations = dict[str, Population]


@dataclass
class Fitted:
    """A model with the data that it saw. Each of `folds` has a model that left its `test` out."""

    estimator: Estimator
    train: Dataset
    val: Dataset | None
    folds: list[tuple[Fold, Estimator]]

    @property
    def held_out(self) -> list[tuple[Fold, Estimator]]:
        """Each fold with the model that left its test out; without folds, that is the val split."""
        return self.folds or [(Fold(self.train, self.val or self.train.part()), self.estimator)]


def training_sources(data: Dataset, source_weights: Mapping[str, float]) -> Dataset:
    """Leave out the data sets of weight 0, which serve only to fit the calibration."""
    weights = data.records["source"].map(lambda source: source_weights.get(source, 1.0))
    return data.where(weights > 0)


def check_channels(model: Estimator, train: Dataset) -> None:
    """Refuse to fit a model on a channel that is never there. It would only seem to use it."""
    if lacking := [name for name in model.inputs.lacking(train.records) if name in CHANNELS]:
        raise UserError(
            f"The model takes {', '.join(lacking)}, which no accepted training window of "
            f"{train.name} has. Use data with that channel, or a model without it."
        )


def fit_on_windows(start: Estimator, windows: Windows) -> Estimator:
    """Return a copy of a regression or a baseline, fitted on these labelled windows."""
    estimator = copy.deepcopy(start)
    assert isinstance(estimator, FittedEstimator)
    estimator.fit(windows)
    return estimator


def fit_regression(start: Estimator, train: Dataset) -> Estimator:
    """Return a fitted copy of a model that needs no training loop. Large data is sampled."""
    check_channels(start, train)
    windows = train.having("usable").sample(FITTED_WINDOWS).accepted().labelled()
    return fit_on_windows(start, windows)


def load_encoder(member: Scaled, train: Examples, settings: Training, number: int) -> list[str]:
    """Return the state-dict keys of a network's encoder, and load `encoder_from` into them.

    `number` chooses the member to copy, if `encoder_from` holds an ensemble.
    """
    sample = sample_of(train)
    try_network(member, sample, settings.crop_samples)
    keys = encoder_keys(member, settings.encoder, sample)
    if settings.encoder_from:
        Pretrained.load(settings.encoder_from).fill(member, keys, number, train.fs_hz)
    return keys


def _starting_members(start: NetworkEstimator, loop: "Loop", number: int | None) -> list[Scaled]:
    """Return the networks to train: a new seeded one, or copies of those being fine-tuned.

    The inner fold with this `number` fine-tunes only one member of an ensemble.
    """
    if not start.members[0].has_scaling:
        torch.manual_seed(loop.member_seed(number))
        return [start.new_member()]
    if number is None:
        return copy.deepcopy(start.members)
    return [copy.deepcopy(start.members[number % len(start.members)])]


def _train_member(
    member: Scaled, fold: Fold, settings: Training, loop: "Loop", number: int | None, selects: bool
) -> None:
    """Take one network through its steps: target scaling, encoder, pretraining and training.

    `number` tells it apart in an ensemble. If it `selects`, the val error chooses its epoch.
    """
    train = Examples(fold.train, member.inputs)
    if member.inputs.takes_readings and not train.index["earlier"].any():
        raise UserError(
            f"The model takes cuff readings, and nobody in {fold.train.name} has a reference after "
            "another to learn from. Give records their start times, or use a model without."
        )
    fit_scaling(member, train, settings.crop_samples)
    encoder = []
    if settings.encoder_from or settings.freeze_encoder:
        encoder = load_encoder(member, train, settings, number or 0)
    if settings.pretrain_epochs:
        unlabelled = Examples(fold.train, member.inputs, reference="unread")
        loop.pretrain(member, unlabelled, number, settings.pretrain_epochs)
    val = Examples(fold.val or fold.train.part(), member.inputs)
    frozen = encoder if settings.freeze_encoder else []
    loop.fit(member, train, val, number, selects, frozen)


def _fit_model(
    start: Estimator, fold: Fold, settings: Training, loop: "Loop | None", number: int | None = None
) -> Estimator:
    """Return a copy of `start` whose weights are fitted on `fold.train`.

    An inner fold of `training.folds` has a `number`. Its test subjects are logged as val, but
    must choose nothing, since they are scored later.
    """
    train = training_sources(fold.train, settings.source_weights)
    if not train.having("usable"):
        raise UserError(
            "The train split has no accepted window with a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    if not isinstance(start, NetworkEstimator):
        return fit_regression(start, train)
    assert loop is not None
    check_channels(start, train.having("usable"))
    is_inner_fold = number is not None
    watched = fold.test if is_inner_fold else fold.val
    val = training_sources(watched, settings.source_weights) if watched else None
    estimator = copy.copy(start)
    estimator.members = _starting_members(start, loop, number)
    for place, member in enumerate(estimator.members):
        own_number = place if len(estimator.members) > 1 else number
        own_fold = replace(fold, train=train, val=val)
        _train_member(member, own_fold, settings, loop, own_number, selects=not is_inner_fold)
    return estimator


def _pooled(fold: Fold) -> Dataset:
    """Return the fold's train and val records together."""
    return fold.train.joined(fold.val).having("accepted")


def member_folds(fold: Fold, settings: Training) -> list[Fold]:
    """Cut the train and val subjects into `training.folds` inner folds, if that is set."""
    return subject_folds(_pooled(fold), settings.folds) if settings.folds else []


def fit_weights(start: Estimator, fold: Fold, settings: Training, loop: "Loop | None") -> Fitted:
    """Train on `fold.train` and `fold.val`. Every process of a distributed run takes part.

    With `training.folds`, one model is fitted for each inner fold. A network is then the ensemble
    of those, and a regression is fitted once more on all the subjects.
    """
    inner_folds = member_folds(fold, settings)
    if not inner_folds:
        return Fitted(_fit_model(start, fold, settings, loop), fold.train, fold.val, [])
    models = [
        _fit_model(start, inner, settings, loop, number) for number, inner in enumerate(inner_folds)
    ]
    pool = _pooled(fold)
    whole: Estimator
    if isinstance(start, NetworkEstimator):
        whole = copy.copy(start)
        whole.members = [each.members[0] for each in models if isinstance(each, NetworkEstimator)]
    else:
        whole = _fit_model(start, replace(fold, train=pool), settings, None)
    return Fitted(whole, pool, None, list(zip(inner_folds, models, strict=True)))


def fit_calibration(
    fitted: Fitted, source_weights: Mapping[str, float], start: Checkpoint | None
) -> tuple[Populations, list[Populations]]:
    """Fit each population's tracker and intervals on held-out subjects.

    Return those of the whole model, and those of each inner fold. Where too few subjects were
    held out, a fine-tuned model keeps those of its `start`.
    """
    train = fitted.train
    val = fitted.val or train.part()
    windows = training_sources(train, source_weights).records.groupby("population")["usable"].sum()
    whole, by_fold = fit_populations(train, fitted.held_out, str(windows.idxmax()))
    if not fitted.folds:
        by_fold = []
    if start is None:
        return whole, by_fold
    held = train if fitted.folds else val
    return inherited(whole, start.populations, fitted.estimator, train, held), [
        inherited(own, start.populations, member, fold.train, fold.train)
        for (fold, member), own in zip(fitted.folds, by_fold, strict=True)
    ]


def make_checkpoint(
    config: Mapping[str, Any], fitted: Fitted, populations: Populations, seen: Provenance
) -> Checkpoint:
    """Put a fitted model together with its preprocessing, calibration and training subjects.

    `seen` is whom the weights had met before this fit.
    """
    train = fitted.train
    remember(train.recipe.quality)  # the user's own checks, which the checkpoint will name
    typical = train.having("accepted").sample(NOVELTY_WINDOWS).accepted(["start_s"])
    checkpoint = Checkpoint(
        dict(config),
        fitted.estimator,
        train.recipe.preprocess,
        dict(train.recipe.quality),
        populations,
        Novelty.fit(typical),
        seen.after(train, fitted.val),
        files=named_files(config),
    )
    if draws_waves(fitted.estimator, train):
        checkpoint.average_beat = fit_average_beat(train)
        checkpoint.wave_checks = check_waves(fitted.held_out, seen.subjects)
    return checkpoint


def make_checkpoints(
    config: Mapping[str, Any],
    fitted: Fitted,
    settings: Training,
    seen: Provenance,
    start: Checkpoint | None = None,
) -> tuple[Checkpoint, list[tuple[Fold, Checkpoint]]]:
    """Return the calibrated checkpoint of the whole model, and one for each inner fold.

    `start` is the checkpoint that was fine-tuned, and `seen` whom its weights had met.
    """
    if settings.encoder_from and isinstance(fitted.estimator, NetworkEstimator):
        seen = seen.joined(Pretrained.load(settings.encoder_from).provenance)
    populations, by_fold = fit_calibration(fitted, settings.source_weights, start)
    whole = make_checkpoint(config, fitted, populations, seen)
    if start is not None:
        whole.files = start.files
        whole.average_beat = whole.average_beat or start.average_beat
    members = []
    for (fold, model), own in zip(fitted.folds, by_fold, strict=True):
        member = replace(whole, estimator=model, populations=own, provenance=seen.after(fold.train))
        member.average_beat = member.wave_checks = None  # they have met this fold's test
        members.append((fold, member))
    return whole, members
