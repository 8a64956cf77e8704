"""Fitting and scoring the models of a comparison, fold by fold."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Folds
from ppg2abp.evaluation.comparison import mean_coefficients
from ppg2abp.evaluation.entrants import Entrant
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring, Trial, score
from ppg2abp.experiments.candidates import Candidate
from ppg2abp.experiments.progress import progress, say
from ppg2abp.models.regression import Regression


@dataclass
class CrossValidation:
    """`frozen` are checkpoints, scored as they are. `state` is a folder for resuming."""

    candidates: list[Candidate]
    frozen: list[Entrant]
    data: Dataset
    part: str
    scoring: Scoring
    state: Path

    def _trials(self, folds: Folds) -> Iterator[Trial]:
        scheme, person, starts = folds.scheme, None, self.candidates
        calibrated = any(each.period_s for each in self.scoring.schedules)
        with progress(scheme.name) as update:
            for number, fold in enumerate(folds, 1):
                if scheme.optimism and fold.test.subjects != person:
                    person, whole = fold.test.subjects, fold.train.joined(fold.test)
                    starts = [each.with_hindsight(scheme, whole) for each in self.candidates]
                entrants = [
                    each.fitted(fold, calibrated, self.state / f"model{n}-{scheme.name}-{number}")
                    for n, each in enumerate(starts)
                ]
                yield fold, [*entrants, *self.frozen]
                update(number, len(folds))

    def results(self, folds: Folds) -> dict[str, Scores]:
        """A result for each calibration, all from the same fits."""
        scheme, coefficients, results = folds.scheme, defaultdict(list), {}

        def noted(trial: Trial) -> Trial:
            for each in trial[1]:
                if isinstance(each.estimator, Regression):
                    coefficients[each.name].append(each.estimator.coefficients())
            return trial

        say(f"{scheme.name}: {len(folds)} fold(s) of {self.data.name}")
        found = score(map(noted, self._trials(folds)), self.data, self.part, self.scoring)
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
