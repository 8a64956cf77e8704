"""The models of a comparison, each with its own recipe, and fitting one of them in a fold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, with_val
from ppg2abp.data.schemes import Scheme
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.scored_models import ScoredModel, distinct, same_length, scorable, times
from ppg2abp.experiments.fitting import FittingSettings, checked_model
from ppg2abp.experiments.processes import local_processes
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.tensor_files import is_intact
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.regression import BestSubset
from ppg2abp.models.trivial import Trivial
from ppg2abp.training.fit import fit_estimator, fit_weights, make_checkpoints
from ppg2abp.validation import validated


def prepared_as(
    own: Preprocess, quality: Config | None, shared: Dataset, settings: FittingSettings
) -> Dataset:
    """The same stretch of each record as `shared` has, under other settings."""
    if most := settings.max_windows_per_record:
        most = math.ceil(most * shared.recipe.preprocess.window_s / own.window_s - 1e-6)
    limited = settings.model_copy(update={"max_windows_per_record": most})
    return limited.load(own, quality, shared.recipe.channels)


@dataclass
class Candidate:
    """An unfitted model, the config that built it, and the settings that it is fitted with.

    With preprocessing of its own, it is fitted on `gated`, as `train` would, and scored on
    `ungated`, since the comparison's gate chooses the scored windows.
    """

    name: str
    config: Config
    start: Estimator
    settings: FittingSettings
    gated: Dataset | None = None
    ungated: Dataset | None = None

    @property
    def is_network(self) -> bool:
        return not isinstance(self.start, FittedEstimator)

    def prepare(self, shared: Dataset) -> None:
        if (own := self.settings.preprocess) != shared.recipe.preprocess:
            self.gated = prepared_as(own, self.settings.quality, shared, self.settings)
            self.ungated = prepared_as(own, {}, shared, self.settings)

    def own(self, part: Dataset) -> Dataset:
        """The same records, or the same windows of them, as it prepares them."""
        if self.gated is None:
            return part
        own = self.gated.where(self.gated.records["record"].isin(part.records["record"]))
        if part.mask is None:
            return own
        table, wanted = (each.read(["start_s"]).table for each in (own, part))
        return own.at(table["row"][times(table).isin(times(wanted))].to_numpy())

    def with_seed(self, seed: int) -> "Candidate":
        return replace(self, settings=self.settings.model_copy(update={"seed": seed}))

    def with_hindsight(self, scheme: Scheme, person: Dataset) -> "Candidate":
        """A best-subset regression with its subset fixed on all of a person's windows."""
        if not isinstance(start := self.start, BestSubset) or start.subset is not None:
            return self
        whole = fit_estimator(start, self.own(person))
        assert isinstance(whole, BestSubset)
        # No subset fits its own training data better than all the features.
        subset = whole.linear.names if scheme.cut == "none" else whole.subsets
        return replace(self, start=BestSubset(start.basis, subset))

    def fitted(self, fold: Fold, calibrated: bool, state: Path) -> ScoredModel:
        """`state` names the files that an interrupted comparison resumes from."""
        val = None if fold.val is None else self.own(fold.val)
        fold = replace(fold, train=self.own(fold.train), val=val)
        if self.is_network or (calibrated and not fold.personal):
            checkpoint = self._checkpoint(fold, state)
            found = ScoredModel.of(checkpoint, self.name)
            found = ScoredModel(self.name, found.estimator) if fold.personal else found
        else:
            seen = Provenance() if fold.personal else Provenance().after(fold.train)
            found = ScoredModel(self.name, fit_estimator(self.start, fold.train), seen)
        return replace(found, data=self.ungated, refitted=True)

    def _checkpoint(self, fold: Fold, state: Path) -> Checkpoint:
        """As `train` makes it. A regression is then fitted again, on the val subjects too."""
        if is_intact(finished := state.with_suffix(".ckpt")):
            say(f"{self.name}, {state.name}: already trained")
            return load_checkpoint(finished)
        settings = self.settings
        loop = settings.loop(state) if self.is_network else None
        if loop:
            say(f"{self.name}, {state.name}: training")
        training = replace(settings.training, folds=0) if fold.personal else settings.training
        fitted = fit_weights(self.start, with_val(fold, settings.split), training, loop)
        checkpoint, _ = make_checkpoints(self.config, fitted, training, Provenance())
        if not self.is_network and not training.folds:
            checkpoint.estimator = fit_estimator(self.start, fold.train)
        checkpoint.save(finished)
        return checkpoint


def _checked(candidate: Candidate, shared: FittingSettings, schemes: Sequence[Scheme]) -> Candidate:
    """Refuse now what would fail only after other models have trained for hours."""
    name, own = candidate.name, candidate.settings
    preprocess = scorable(name, own.preprocess, shared.preprocess)
    for scheme in schemes:
        if candidate.is_network and scheme.cut == "window":
            raise UserError(
                f"{scheme.name} would train the network '{name}' once for every window. "
                "Use validation=blocked, or give a trained one in checkpoints=[...]."
            )
        if scheme.personal and not same_length(preprocess, shared.preprocess):
            raise UserError(
                f"{name}: its windows have another length, so under {scheme.name} those that fit "
                "it would overlap those that score it. Use validation=leave_subject_out."
            )
    if local_processes(own.trainer.model_dump(exclude_unset=True)):
        raise UserError("`ppg2abp compare` uses one device. Set trainer.devices=1.")
    if candidate.is_network:
        own.loop(Path())
    return replace(candidate, settings=own.model_copy(update={"preprocess": preprocess}))


def candidates_of(config: Config, schemes: Sequence[Scheme]) -> list[Candidate]:
    """Of a comparison's `models`, all but the trivial guesses, which are in every table anyway."""
    run = {key: value for key, value in config.items() if key in FittingSettings.model_fields}
    shared, found = validated(FittingSettings, run), list[Candidate]()
    for entry in config["models"]:
        model = {key: value for key, value in entry.items() if key != RECIPE}
        if isinstance(start := checked_model(model), Trivial):
            continue
        name = distinct(str(model["name"]), [each.name for each in found])
        try:
            settings = validated(FittingSettings, run | entry.get(RECIPE, {}))
        except UserError as error:
            raise UserError(f"{name}: {error}") from error
        found.append(_checked(Candidate(name, model, start, settings), shared, schemes))
    return found
