"""The models of a comparison, each with its own recipe, and fitting one of them in a fold."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, with_val
from ppg2abp.data.schemes import Scheme
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.scored_models import ScoredModel, distinct, same_length, scorable, times
from ppg2abp.evaluation.scoring import Scoring
from ppg2abp.experiments.fitting import FittingSettings, checked_model
from ppg2abp.experiments.processes import local_processes
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.tensor_files import is_intact, load_tensors, save_tensors
from ppg2abp.models.estimator import Estimator, FittedEstimator
from ppg2abp.models.regression import BestSubset
from ppg2abp.models.trivial import Trivial
from ppg2abp.training.fit import check_channels, fit_on_windows, fit_regression
from ppg2abp.training.folds import FoldRunner
from ppg2abp.validation import validated

REGRESSION_FILE = "regression.pt"


def prepared_as(
    own: Preprocess, quality: Config | None, shared: Dataset, settings: FittingSettings
) -> Dataset:
    """Prepare the records of `shared` again, with a model's own preprocessing and this gate.

    `max_windows_per_record` is converted, so that each record keeps the same stretch of time.
    """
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
        """Whether the model needs a training loop, unlike a regression."""
        return not isinstance(self.start, FittedEstimator)

    def prepare(self, shared: Dataset) -> None:
        """Prepare the data a second time, if this model's preprocessing differs from the rest's."""
        if (own := self.settings.preprocess) != shared.recipe.preprocess:
            self.gated = prepared_as(own, self.settings.quality, shared, self.settings)
            self.ungated = prepared_as(own, {}, shared, self.settings)

    def as_prepared(self, part: Dataset) -> Dataset:
        """Return the records or windows of `part` under this model's own preprocessing."""
        if self.gated is None:
            return part
        own = self.gated.where(self.gated.records["record"].isin(part.records["record"]))
        if part.mask is None:
            return own
        table, wanted = (each.read(["start_s"]).table for each in (own, part))
        return own.at(table["row"][times(table).isin(times(wanted))].to_numpy())

    def with_seed(self, seed: int) -> "Candidate":
        """Return the same candidate, to be trained with another seed."""
        return replace(self, settings=self.settings.model_copy(update={"seed": seed}))

    def with_hindsight(self, scheme: Scheme, person: Dataset) -> "Candidate":
        """Fix a best-subset regression's features on all of a person's windows.

        The scored windows are among those, as in the paper whose optimistic schemes this repeats.
        Any other model is returned as it is.
        """
        if not isinstance(start := self.start, BestSubset) or start.subset is not None:
            return self
        whole = fit_regression(start, self.as_prepared(person))
        assert isinstance(whole, BestSubset)
        # No subset fits its own training data better than all the features.
        subset = whole.linear.names if scheme.cut == "none" else whole.subsets
        return replace(self, start=BestSubset(start.basis, subset))

    def checkpoint(self, fold: Fold, folder: Path) -> Checkpoint:
        """Fit a calibrated checkpoint as `train` would, resuming from `folder`."""
        settings = self.settings
        training = replace(settings.training, folds=0) if fold.personal else settings.training
        runner = FoldRunner(self.config, self.start, training, trust=settings.trust)
        loop = None
        if self.is_network:
            say(f"{self.name}: {folder.name}")
            runner, loop = replace(runner, say=say), settings.loop(folder)
        return runner.run(with_val(fold, settings.split), folder, loop).checkpoint


@dataclass
class FoldFitter:
    """Fits candidates on the folds that are cut from `data`, ready to be scored under `scoring`.

    With `keeps_regressions`, even those quick fits are saved in their folders and read back.
    """

    data: Dataset
    scoring: Scoring
    keeps_regressions: bool = False

    @property
    def is_calibrated(self) -> bool:
        """Say whether any of the scored schedules gives cuff readings."""
        return any(schedule.period_s for schedule in self.scoring.schedules)

    def fit(self, candidate: Candidate, fold: Fold, folder: Path) -> ScoredModel:
        """Fit one candidate on one fold. An interrupted comparison resumes from `folder`."""
        val = None if fold.val is None else candidate.as_prepared(fold.val)
        fold = replace(fold, train=candidate.as_prepared(fold.train), val=val)
        if fold.personal:
            model = self._personal(candidate, fold, folder)
        elif candidate.is_network or self.is_calibrated:
            checkpoint = candidate.checkpoint(fold, folder)
            if not candidate.is_network and not candidate.settings.training.folds:
                # The val subjects have served their purpose, and may now be fitted on too.
                checkpoint.estimator = self._regression(candidate, fold.train, folder)
            model = ScoredModel.of(checkpoint, candidate.name)
        else:
            estimator = self._regression(candidate, fold.train, folder)
            model = ScoredModel(candidate.name, estimator, Provenance().after(fold.train))
        return replace(model, data=candidate.ungated, refitted=True)

    def _regression(self, candidate: Candidate, train: Dataset, folder: Path) -> Estimator:
        """Fit a regression on all of `train`, unless `folder` has kept that fit."""
        file = folder / REGRESSION_FILE
        if self.keeps_regressions and is_intact(file):
            estimator = copy.deepcopy(candidate.start)
            estimator.load_state_dict(load_tensors(file, "Delete it."))
            return estimator
        estimator = fit_regression(candidate.start, train)
        if self.keeps_regressions:
            save_tensors(estimator.state_dict(), file)
        return estimator

    def _personal(self, candidate: Candidate, fold: Fold, folder: Path) -> ScoredModel:
        """Fit a model on the very person that it is scored on.

        It gets an empty provenance, since meeting that person is the design and no leak. Nobody is
        held out to calibrate on, so only a tracker that was asked for by name keeps a checkpoint.
        """
        if self.is_calibrated and self.scoring.cuff_method == "tracker":
            checkpoint = replace(candidate.checkpoint(fold, folder), provenance=Provenance())
            return ScoredModel.of(checkpoint, candidate.name)
        if candidate.is_network:
            return ScoredModel(candidate.name, candidate.checkpoint(fold, folder).estimator)
        if candidate.gated is not None:
            return ScoredModel(candidate.name, fit_regression(candidate.start, fold.train))
        if candidate.start.inputs.channels:
            check_channels(candidate.start, fold.train)
        assert fold.train.mask is not None
        windows = self._labelled.take(fold.train.mask[self._labelled.table["row"].to_numpy()])
        return ScoredModel(candidate.name, fit_on_windows(candidate.start, windows))

    @cached_property
    def _labelled(self) -> Windows:
        """Read every window with a reference once: left-one-out would do so for each window."""
        return self.data.accepted().labelled()


def _checked(candidate: Candidate, shared: FittingSettings, schemes: Sequence[Scheme]) -> Candidate:
    """Refuse now what would fail only after other models have trained for hours.

    Return the candidate with the preprocessing that it will be scored with.
    """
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
    if local_processes(own.trainer.arguments):
        raise UserError("`ppg2abp compare` uses one device. Set trainer.devices=1.")
    if candidate.is_network:
        own.loop(Path())  # making a loop checks its recipe
    return replace(candidate, settings=own.model_copy(update={"preprocess": preprocess}))


def candidates_of(config: Config, schemes: Sequence[Scheme]) -> list[Candidate]:
    """Build and check a comparison's `models`. Baselines are skipped: every table has them."""
    run = {key: value for key, value in config.items() if key in FittingSettings.model_fields}
    shared = validated(FittingSettings, run)
    candidates: list[Candidate] = []
    for entry in config["models"]:
        model = {key: value for key, value in entry.items() if key != RECIPE}
        start = checked_model(model)
        if isinstance(start, Trivial):
            continue
        name = distinct(str(model["name"]), [each.name for each in candidates])
        try:
            settings = validated(FittingSettings, run | entry.get(RECIPE, {}))
        except UserError as error:
            raise UserError(f"{name}: {error}") from error
        candidates.append(_checked(Candidate(name, model, start, settings), shared, schemes))
    return candidates
