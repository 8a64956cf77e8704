"""Fitting and scoring the models of a comparison, fold by fold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold, Folds, with_fewer
from ppg2abp.errors import Note
from ppg2abp.evaluation.comparison import curve_points, mean_coefficients, over_seeds
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, Trial, score
from ppg2abp.experiments.candidates import Candidate, FoldFitter
from ppg2abp.experiments.fit_cache import FitCache
from ppg2abp.experiments.progress import progress, say
from ppg2abp.experiments.robustness import Corruptions
from ppg2abp.models.regression import Regression
from ppg2abp.training.folds import FINISHED_FILE

#: By the key of a result, such as blocked+first, its Scores for each seed.
Runs = dict[str, dict[int, Scores]]
#: By the name of a regression, its coefficients in each fold.
Coefficients = dict[str, list[pd.DataFrame]]
PERSONAL_METHODS = {
    "tracker": "Personal folds hold nobody out to fit a tracker on, so it keeps its starting "
    "settings.",
    "offset": "Personal folds hold nobody out to fit a tracker on, so the models that were fitted "
    "here use each reading as an offset. cuff_method=tracker uses an unfitted tracker instead.",
}


@dataclass
class CrossValidation:
    """`frozen` are checkpoints, scored as they are. `state` is a folder for resuming.

    `networks` collects the checkpoint of each trained network there, by a name that says which
    model, scheme, fold and seed it is of. With a `cache`, the fits are kept there instead.
    `corruptions` are scored on folds of subjects, with the first seed's models.
    """

    candidates: list[Candidate]
    frozen: list[ScoredModel]
    data: Dataset
    part: str
    scoring: Scoring
    state: Path
    networks: dict[str, Path] = field(default_factory=dict)
    cache: FitCache | None = None
    corruptions: Corruptions | None = None

    def _fit(
        self, fitter: FoldFitter, candidate: Candidate, fold: Fold, label: str
    ) -> tuple[ScoredModel, Path]:
        """Fit a candidate on a fold, in the cache or else under `label`. Return its folder too."""
        if self.cache:
            return self.cache.fit(fitter, candidate, fold)
        return fitter.fit(candidate, fold, self.state / label), self.state / label

    def _trials(self, folds: Folds, seed: int, coefficients: Coefficients) -> Iterator[Trial]:
        """Fit every candidate on each fold in turn, and yield the fold with its models.

        The regressions' `coefficients` are collected on the way, as the models are not kept.
        """
        scheme, person = folds.scheme, None
        fitter = FoldFitter(folds.data, self.scoring)
        candidates = seeded = [each.with_seed(seed) for each in self.candidates]
        with progress(scheme.name) as update:
            for number, fold in enumerate(folds, 1):
                if scheme.optimism and fold.test.subjects != person:
                    person, whole = fold.test.subjects, fold.train.joined(fold.test)
                    candidates = [each.with_hindsight(scheme, whole) for each in seeded]
                models = []
                for place, candidate in enumerate(candidates):
                    # The seed does not move a regression, so one fit of it serves them all.
                    label = f"model{place}-seed{seed}" if candidate.is_network else f"model{place}"
                    label += f"-{scheme.name}-{number}"
                    model, folder = self._fit(fitter, candidate, fold, label)
                    models.append(model)
                    if candidate.is_network:
                        name = f"{candidate.name}-{scheme.name}-fold{number}-seed{seed}"
                        self.networks[name] = folder / FINISHED_FILE
                    if isinstance(model.estimator, Regression):
                        coefficients[model.name].append(model.estimator.coefficients())
                yield fold, [*models, *self.frozen]
                update(number, len(folds))

    def _method_notes(self, folds: Folds, schedule: Schedule) -> list[str]:
        """Say how personal models use readings, where that differs from a trained checkpoint."""
        cuff_method = self.scoring.cuff_method
        if not (folds.scheme.personal and schedule.period_s and self.candidates):
            return []
        if cuff_method == "tracker":
            return [Note("personal_calibration", PERSONAL_METHODS["tracker"])]
        all_take_readings = all(each.start.uses_cuff for each in self.candidates)
        if cuff_method in ("auto", "model") and not all_take_readings:
            return [Note("personal_calibration", PERSONAL_METHODS["offset"])]
        return []

    def _mean_coefficients(self, coefficients: Coefficients, schedule: Schedule) -> dict[str, Any]:
        """Average each regression's coefficients over the folds.

        Those of a regression that takes readings describe the change since a reading, so they are
        left out where the schedule gives none.
        """
        return {
            each.name: mean_coefficients(coefficients[each.name])
            for each in self.candidates
            if each.name in coefficients and (schedule.period_s or not each.start.uses_cuff)
        }

    def _scores(self, trials: Iterator[Trial], with_curves: bool) -> list[Scores]:
        """Score the trials under each schedule, and then on corrupted signals if that is asked."""
        if not (with_curves and self.corruptions):
            return score(trials, self.data, self.part, self.scoring)
        kept = list(trials)
        found = score(kept, self.data, self.part, self.scoring)
        # Corruptions act on whole records, also where only some of their windows were scored.
        whole = [(replace(fold, test=replace(fold.test, mask=None)), own) for fold, own in kept]
        self.corruptions.add_curves(found, whole, self.data, self.scoring)
        return found

    def results(self, folds: Folds, seed: int, with_curves: bool = False) -> dict[str, Scores]:
        """Fit on each fold once, and return the Scores under each calibration schedule.

        The keys are the scheme's name, with the schedule's where it has readings: blocked+first.
        `with_curves` adds those of the corruptions, unless the folds are personal.
        """
        scheme, results = folds.scheme, {}
        coefficients: Coefficients = defaultdict(list)
        trials = self._trials(folds, seed, coefficients)
        found = self._scores(trials, with_curves and not scheme.personal)
        for schedule, scores in zip(self.scoring.schedules, found, strict=True):
            notes = [*folds.notes, *self._method_notes(folds, schedule)]
            leaks = [note for note in scores.notes if getattr(note, "code", "") == "leak"]
            scores._update(
                notes,
                validation=scheme.name,
                folds=len(folds),
                personal=scheme.personal,
                optimistic=bool(scheme.optimism),
                cautions=[*notes, *leaks],
                coefficients=self._mean_coefficients(coefficients, schedule),
            )
            key = f"{scheme.name}+{schedule.name}" if schedule.period_s else scheme.name
            results[key] = scores
        return results

    def by_seed(self, folds: Folds, seeds: Sequence[int]) -> Runs:
        """Repeat the whole cross-validation with each seed."""
        say(f"{folds.scheme.name}: {len(folds)} fold(s) of {self.data.name}")
        return _by_key({seed: self.results(folds, seed, seed == seeds[0]) for seed in seeds})

    def learning_curve(
        self, folds: Folds, sizes: Sequence[int], seeds: Sequence[int]
    ) -> dict[str, list[dict[str, Any]]]:
        """Cross-validate with only so many training subjects, and return each result's points.

        A seed also draws the subjects, since who they are matters too.
        """
        points: dict[str, list[dict[str, Any]]] = defaultdict(list)
        names = [each.name for each in self.candidates]
        for size in sizes:
            say(f"Learning curve: {size} subjects")
            by_seed = {}
            for seed in seeds:
                state = self.state / f"subjects{size}-seed{seed}"
                smaller = replace(self, frozen=[], state=state, networks={})
                by_seed[seed] = smaller.results(with_fewer(folds, size, seed), seed)
            for key, runs in _by_key(by_seed).items():
                points[key] += curve_points(size, over_seeds(list(runs.values())), names)
        return points


def _by_key(by_seed: dict[int, dict[str, Scores]]) -> Runs:
    """Turn results by seed and then by key into results by key and then by seed."""
    keys = next(iter(by_seed.values()))
    return {key: {seed: results[key] for seed, results in by_seed.items()} for key in keys}
