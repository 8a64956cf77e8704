"""Fitting and scoring the models of a comparison, fold by fold."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Folds, with_fewer
from ppg2abp.evaluation.comparison import curve_points, mean_coefficients, over_seeds
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, Trial, score
from ppg2abp.experiments.candidates import Candidate
from ppg2abp.experiments.progress import progress, say
from ppg2abp.models.regression import Regression

#: By the key of a result, such as blocked+first, its Scores for each seed.
Runs = dict[str, dict[int, Scores]]


@dataclass
class CrossValidation:
    """`frozen` are checkpoints, scored as they are. `state` is a folder for resuming."""

    candidates: list[Candidate]
    frozen: list[ScoredModel]
    data: Dataset
    part: str
    scoring: Scoring
    state: Path

    def _trials(self, folds: Folds, seed: int) -> Iterator[Trial]:
        scheme, person = folds.scheme, None
        starts = seeded = [each.with_seed(seed) for each in self.candidates]
        # The seed does not move a regression, so one fit of it serves them all.
        labels = [f"model{n}" + f"-seed{seed}" * each.is_network for n, each in enumerate(starts)]
        calibrated = any(each.period_s for each in self.scoring.schedules)
        with progress(scheme.name) as update:
            for number, fold in enumerate(folds, 1):
                if scheme.optimism and fold.test.subjects != person:
                    person, whole = fold.test.subjects, fold.train.joined(fold.test)
                    starts = [each.with_hindsight(scheme, whole) for each in seeded]
                entrants = [
                    each.fitted(fold, calibrated, self.state / f"{label}-{scheme.name}-{number}")
                    for label, each in zip(labels, starts, strict=True)
                ]
                yield fold, [*entrants, *self.frozen]
                update(number, len(folds))

    def results(self, folds: Folds, seed: int) -> dict[str, Scores]:
        """A result for each calibration, all from the same fits."""
        scheme, coefficients, results = folds.scheme, defaultdict(list), {}

        def noted(trial: Trial) -> Trial:
            for each in trial[1]:
                if isinstance(each.estimator, Regression):
                    coefficients[each.name].append(each.estimator.coefficients())
            return trial

        found = score(map(noted, self._trials(folds, seed)), self.data, self.part, self.scoring)
        for schedule, scores in zip(self.scoring.schedules, found, strict=True):
            leaks = [note for note in scores.notes if getattr(note, "code", "") == "leak"]
            scores._update(
                folds.notes,
                validation=scheme.name,
                folds=len(folds),
                personal=scheme.personal,
                optimistic=bool(scheme.optimism),
                cautions=[*folds.notes, *leaks],
                coefficients={
                    each.name: mean_coefficients(coefficients[each.name])
                    for each in self.candidates
                    # A calibrated regression's are those of the change since a reading.
                    if each.name in coefficients and (schedule.period_s or not each.start.uses_cuff)
                },
            )
            results[scheme.name + f"+{schedule.name}" * bool(schedule.period_s)] = scores
        return results

    def by_seed(self, folds: Folds, seeds: Sequence[int]) -> Runs:
        say(f"{folds.scheme.name}: {len(folds)} fold(s) of {self.data.name}")
        return _by_key({seed: self.results(folds, seed) for seed in seeds})

    def learning_curve(
        self, folds: Folds, sizes: Sequence[int], seeds: Sequence[int]
    ) -> dict[str, list[dict[str, Any]]]:
        """Each result's points. A seed also draws the subjects, since who they are matters too."""
        points: dict[str, list[dict[str, Any]]] = defaultdict(list)
        names = [each.name for each in self.candidates]
        for size in sizes:
            say(f"Learning curve: {size} subjects")
            found = {}
            for seed in seeds:
                own = replace(self, frozen=[], state=self.state / f"subjects{size}-seed{seed}")
                found[seed] = own.results(with_fewer(folds, size, seed), seed)
            for key, runs in _by_key(found).items():
                points[key] += curve_points(size, over_seeds(list(runs.values())), names)
        return points


def _by_key(by_seed: dict[int, dict[str, Scores]]) -> Runs:
    keys = next(iter(by_seed.values()))
    return {key: {seed: results[key] for seed, results in by_seed.items()} for key in keys}
