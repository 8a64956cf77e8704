"""Scoring models on the folds of a data set, a piece of it at a time."""

import hashlib
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppg2abp.calibration.own_method import CuffMethod, OwnFunction
from ppg2abp.calibration.population import choose_population
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset, coverage
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.audit import People
from ppg2abp.evaluation.baselines import BaselineSet, CohortBaselines, fit_baselines, fit_hr_clock
from ppg2abp.evaluation.groups import grouped
from ppg2abp.evaluation.own_metrics import Metrics
from ppg2abp.evaluation.personal_folds import join_folds
from ppg2abp.evaluation.references import beside_reference, window_uses, with_uses
from ppg2abp.evaluation.results import FoldFacts, ScheduleResult
from ppg2abp.evaluation.scored_models import ScoredModel, Trial, audit_models
from ppg2abp.evaluation.scorer import Scorer
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.wave_baselines import AverageBeats, DrawAverageBeat, fit_average_beat
from ppg2abp.inference.estimates import estimate
from ppg2abp.inference.tensor_files import is_intact, load_tensors, save_tensors
from ppg2abp.models.estimator import Estimate, check_finite

OWN_TRAINING = "this data's train split"
CHECKPOINTS_TRAINING = "the checkpoint's training data"
OTHER_PEOPLE = "the other scored people"
SLOW_PIECE_S = 3.0  # estimates that took a model longer than this are kept for a resumed run


@dataclass(frozen=True)
class Source:
    """The other data that models were fitted on: its people, and its mean SBP, DBP and MAP.

    A fold's training part then serves only the baselines, so that they are the scored data's own.
    """

    people: People
    mean: list[float]

    @classmethod
    def of(cls, data: Dataset) -> "Source":
        """Describe the data that some models were fitted on."""
        return cls(People.of(data), fit_baselines(data, Schedule()).mean)


@dataclass(frozen=True)
class Scoring:
    """How to score. With `headline`, the figures are about the first model, beside the others.

    `metrics` are a user's own. In `resume`, a folder, a slow model's estimates outlast a crash.
    `source` is given where the models were fitted on another data set than the scored one. With
    `waves`, the Scores keep the first model's waves.
    """

    schedules: Sequence[Schedule] = (Schedule(),)
    cuff_method: CuffMethod = "auto"
    population: str = "auto"
    headline: bool = True
    metrics: Metrics = field(default_factory=dict)
    resume: Path | None = None
    source: Source | None = None
    waves: bool = False


@dataclass
class _Piece:
    """Some records: all their windows, the accepted ones, and each model's uncalibrated estimates.

    `wanted` marks the fold's own among all the windows; the others are there for their readings.
    """

    data: Dataset
    every: pd.DataFrame
    wanted: np.ndarray
    windows: Windows
    uncalibrated: list[tuple[ScoredModel, Windows, Estimate]]


def _carries_readings(data: Dataset, schedules: Iterable[Schedule]) -> bool:
    """Tell whether a cuff reading in one record may calibrate another record of the same person."""
    dated = data.records["start_unix_s"].notna().any()
    return any(each.calibrates and (dated or each.by == "subject") for each in schedules)


def _with_context(fold: Fold, test: Dataset, schedules: Sequence[Schedule]) -> Iterator[Dataset]:
    """Yield a fold's `test` records in batches, with the other windows that calibration needs.

    Where cuff readings carry between records, a person's records stay together, and their earlier
    sessions and those in another population are added. Their calibration starts in their first
    window, even if that has trained the model.
    """
    if fold.personal and any(each.calibrates for each in schedules):
        test = replace(test, mask=None)
    if not _carries_readings(test, schedules):
        return test.ordered("subject").pieces("record")
    people = fold.test.records[["source", "subject"]]
    same_people = pd.MultiIndex.from_frame(people).isin(
        pd.MultiIndex.from_frame(test.records[people.columns])
    )
    test = replace(test, records=fold.test.records[same_people])
    earlier = replace(fold, test=test).earlier()
    return (test.joined(earlier) if earlier else test).pieces("subject")


def _predicted(model: ScoredModel, windows: Windows, file: Path | None) -> Estimate:
    """Run a model on windows, and cache slow results in `file` so that a stopped run can resume.

    If `file` already holds the estimates, they are read instead. With None nothing is cached.
    """
    if file is not None and is_intact(file):
        saved = load_tensors(file, "Delete it.")
        columns = {name: values.numpy() for name, values in saved.pop("columns").items()}
        return Estimate(**{name: values.numpy() for name, values in saved.items()}, columns=columns)
    started_s = time.monotonic()
    estimates = model.estimator.predict(windows)
    if file is not None and time.monotonic() - started_s > SLOW_PIECE_S:
        arrays = {
            n: torch.tensor(v) for n, v in vars(estimates).items() if isinstance(v, np.ndarray)
        }
        columns = {name: torch.tensor(values) for name, values in estimates.columns.items()}
        save_tensors(arrays | {"columns": columns}, file)
    return estimates


def _read_piece(
    data: Dataset,
    test: Dataset,
    models: Sequence[ScoredModel],
    fold_of: int | pd.Series,
    resume: Path | None,
) -> _Piece:
    """Read the windows of a batch of records, and run each model on them without calibration.

    Only those in `test` are to be scored; the rest of `data` is there for its cuff readings.
    `fold_of` is the number of their fold, or each window's by its `row`. In the folder `resume`,
    slow estimates are cached for a run that is stopped and started again.
    """
    every = data.read()
    row = every.table["row"]
    every.table["fold"] = fold_of if isinstance(fold_of, int) else row.map(fold_of)
    windows = every.take(every.table["accepted"])
    wanted = every.table["record"].isin(test.records["record"]).to_numpy()
    if test.mask is not None:
        wanted = wanted & test.mask[row]
    uncalibrated = []
    key = hashlib.sha256(every.table[["row", "fold"]].to_numpy().tobytes()).hexdigest()[:16]
    for number, model in enumerate(models if len(windows) else []):
        inputs, file = model.inputs(windows), resume and resume / f"{key}-{number}.pt"
        uncalibrated.append((model, inputs, _predicted(model, inputs, file)))
    return _Piece(data, every.table, wanted, windows, uncalibrated)


def _keep_waves(piece: _Piece, waves: np.ndarray | None, result: ScheduleResult) -> None:
    """Add the accepted windows' estimated `waves` to a result, with the arterial ones."""
    if waves is None:
        raise UserError("The model gives pressures but no wave. Leave waves=true out.")
    assert piece.windows.abp is not None
    accepted = piece.every["accepted"].to_numpy()
    wanted = piece.wanted[accepted]
    result.add_waves(accepted[piece.wanted], waves[wanted], piece.windows.abp[wanted])


def _score_piece(
    piece: _Piece,
    baselines: BaselineSet,
    scoring: Scoring,
    population: str,
    result: ScheduleResult,
) -> None:
    """Calibrate the estimates for a batch of records, and add them to `result` to be scored.

    The result's schedule picks the cuff readings, and `scoring` says how they are applied. The
    baselines' estimates, and how each reading was used, are added too.
    """
    windows, schedule = piece.windows, result.schedule
    plan = schedule.plan(windows.table, piece.data.own_readings())
    if not len(windows):
        result.add_rejected(piece.every[piece.wanted], population)
        if scoring.waves:
            _keep_waves(piece, windows.ppg[:], result)
        result.add_readings(with_uses(plan.readings, windows.table, "") if plan else plan.readings)
        return
    calibrating, estimates = plan.calibrating, {}
    for model, inputs, uncalibrated in piece.uncalibrated:
        chosen = model.methods(scoring.cuff_method if schedule.calibrates else None, population)
        for name, method in chosen.items():
            own = estimate(
                model.estimator, method, inputs, calibrating, plan.timeline, None, uncalibrated
            )
            estimates[name] = model.as_scored(own, windows)
        if not model.partial:
            check_finite(estimates[model.name].estimate, model.name, model.estimator)
    first_model, first_inputs, _ = piece.uncalibrated[0]
    first = estimates[first_model.name]
    clock = piece.data.clock(windows.table) if baselines.hr_clock else None
    guessed = baselines.predict(first.evidence, clock, schedule.period_s)
    uses = window_uses(windows.table, first.evidence, calibrating, schedule.calibrates)
    uses = np.where(piece.wanted[piece.every["accepted"]], uses, "other_split")
    span_s = piece.data.recipe.reading_span_s
    table = beside_reference(windows, estimates, guessed, uses, span_s, baselines.average_beat)
    table = table if clock is None else pd.concat([table, clock], axis=1)
    names = [*estimates, *baselines.shown(guessed, windows.table)]
    novelty = first_model.novelty(first_inputs) if result.headline else np.nan
    result.add(piece.every[piece.wanted], table, names, first.estimate, novelty, population)
    if scoring.waves:
        _keep_waves(piece, first.estimate.abp, result)
    if first.estimate.abp is not None and result.headline:
        errors = table[f"{first_model.name}_wave_mae"][table["use"] == "scored"]
        result.scorer.add_examples(windows, first.estimate.abp, errors)
    if plan:
        # A record that is here only for its readings may have its own turn to be scored.
        is_own = plan.readings["record"].isin(piece.every["record"][piece.wanted])
        readings = plan.readings[is_own | (plan.readings["use"] != "")]
        result.add_readings(with_uses(readings, table, first_model.name))


def can_score(fold: Fold, schedule: Schedule) -> bool:
    """Tell whether a fold has a test window left to score under a schedule of cuff readings.

    It needs a reference that does not itself calibrate and, if any does, comes after one that does.
    """
    for piece in _with_context(fold, fold.test, [schedule]):
        table = piece.accepted(TIMES_AND_PRESSURES).table
        plan = schedule.plan(table, piece.own_readings())
        left = table["ref_sbp"].notna() & table["record"].isin(fold.test.records["record"])
        if schedule.calibrates:
            left &= plan.after_a_reading(table) & ~table["row"].isin(
                plan.calibrating.get("row", [])
            )
        if left.any():
            return True
    return False


def check_schedule(folds: Iterable[Fold], schedule: Schedule) -> None:
    """Refuse a schedule that would leave nothing to score, before a fit that may take hours."""
    if not any(can_score(fold, schedule) for fold in folds):
        raise UserError(
            f"calibration={schedule.name} leaves no window to score: every one with a "
            "reference is a reading. Use a longer period, first_of_subject or none."
        )


def _baseline_groups(fold: Fold) -> Iterator[Dataset]:
    """Split a fold's test into the groups of records that share their baselines.

    Those are the records of one source and population, or of one person if the fold has trained on
    their earlier sessions: a personal model must beat the person's own mean.
    """
    keys = ["source", "population", "subject"] if fold.earlier() else ["source", "population"]
    for records in fold.test.records.groupby(keys, sort=False).indices.values():
        yield fold.test.where(records)


def _baseline_training(fold: Fold, test: Dataset) -> Dataset:
    """Choose the training data most like `test`, whose baselines are the hardest to beat."""
    train, key = fold.train.having("usable"), "subject" if fold.personal else "source"
    if test.by_session and (earlier := replace(fold, test=test).earlier().having("usable")):
        return earlier
    return train.where(train.records[key].isin(test.records[key])) or train


def _cohort(fold: Fold, test: Dataset) -> Dataset:
    """Choose the scored people who give one another baselines, where nobody has trained."""
    return test if len(test.having("usable").subjects) > 1 else fold.test


def _baselines(
    trial: Trial, test: Dataset, population: str, schedules: Sequence[Schedule]
) -> tuple[list[BaselineSet], str]:
    """Return the baselines of some test records for each schedule, and where they come from.

    With no training data they are the first checkpoint's, and those of the other scored people.
    """
    fold, models = trial
    if train := _baseline_training(fold, test):
        fitted = [BaselineSet(fit_baselines(train, schedule)) for schedule in schedules]
        return fitted, OWN_TRAINING
    if not (checkpoints := [model.checkpoint for model in models if model.checkpoint]):
        raise UserError(f"{test.name}: has no train split to fit the baselines on.")
    tables = (piece.accepted(TIMES_AND_PRESSURES).table for piece in _cohort(fold, test).pieces())
    own = BaselineSet(
        checkpoints[0].every_population[population].guesses, None, CohortBaselines.fit(tables)
    )
    return [own] * len(schedules), CHECKPOINTS_TRAINING


class FoldScorer:
    """It scores fold after fold of one data set, under each of the schedules."""

    def __init__(self, data: Dataset, scoring: Scoring) -> None:
        """Start an empty result for each calibration schedule that the data is scored under."""
        self.data, self.scoring, self.facts = data, scoring, FoldFacts()
        self.facts.calibrates = any(each.calibrates for each in scoring.schedules)
        if not isinstance(scoring.cuff_method, str):
            self.facts.own_method = OwnFunction.of(scoring.cuff_method).name
        by_record = data.records.set_index("record")
        groups = grouped({name: by_record[column] for name, column in data.groups.items()})
        self.results = [
            ScheduleResult(each, Scorer(groups, scoring.metrics), scoring.headline, self.facts)
            for each in scoring.schedules
        ]
        populations = {choose_population(scoring.population, p) for p in by_record["population"]}
        self._has_hr_clock = scoring.headline and "bedside" not in populations

    @cached_property
    def _digests(self) -> pd.Series:
        """A hash of each accepted window by its `row`, to spot copies of training windows."""
        return self.data.accepted(["digest"]).table.set_index("row")["digest"]

    @cached_property
    def _source_baselines(self) -> dict[str, Any]:
        """The further baselines, as fields of a BaselineSet, for models from another data set.

        A fold's mean can be far off in a small data set, and such a model does not share that
        handicap. So it must also beat the mean of all the other people, and that of its own data.
        """
        if self.scoring.source is None:
            return {}
        tables = (piece.accepted(TIMES_AND_PRESSURES).table for piece in self.data.pieces())
        return {"cohort": CohortBaselines.fit(tables), "source_mean": self.scoring.source.mean}

    def joinable_person(self, trial: Trial) -> tuple[str, ...]:
        """Return a fold's person if it can be scored together with their other folds, or else ().

        That is quicker, and possible if the fold trains on that person and no cuff reading is used.
        """
        fold, calibrated = trial[0], any(each.calibrates for each in self.scoring.schedules)
        return tuple(fold.test.subjects) if fold.personal and not calibrated else ()

    def _population(self, test: Dataset) -> str:
        """Choose the population that test records count as, and note it for the report."""
        population = choose_population(self.scoring.population, test.records["population"].iloc[0])
        self.facts.populations[population] = None
        return population

    def score_records(
        self, trial: Trial, test: Dataset, baselines: list[BaselineSet], fold_of: int | pd.Series
    ) -> None:
        """Run a fold's models on some `test` records, and score them under each cuff schedule.

        `trial` is the fold with its models, and `baselines` has a set for each schedule. `fold_of`
        is the fold's number, or each window's by its `row`.
        """
        (fold, models), scoring, population = trial, self.scoring, self._population(test)
        self.facts.models = models
        for records in _with_context(fold, test, scoring.schedules):
            piece = _read_piece(records, test, models, fold_of, scoring.resume)
            for own, result in zip(baselines, self.results, strict=True):
                _score_piece(piece, own, scoring, population, result)

    def _average_beat(self, trial: Trial, test: Dataset) -> DrawAverageBeat:
        """Return what draws the average beat for some test records, fitting it when first used.

        It is the training data's, or else the first checkpoint's, or else the other people's.
        """
        fold, models = trial
        stored = [model.checkpoint.average_beat for model in models if model.checkpoint]

        @cache
        def chosen() -> AverageBeats | None:
            """Choose the first source that has a beat, and note it for metrics.json."""
            if beat := fit_average_beat(_baseline_training(fold, test)):
                origin, beats = OWN_TRAINING, AverageBeats([beat])
            elif beat := next(filter(None, stored), None):
                origin, beats = CHECKPOINTS_TRAINING, AverageBeats([beat])
            elif of_others := AverageBeats.of_other_people(_cohort(fold, test)):
                origin, beats = OTHER_PEOPLE, of_others
            else:
                return None
            self.facts.average_beat_from[origin] = None
            return beats

        return lambda windows, rows: beats(windows, rows) if (beats := chosen()) else None

    def fit_fold(self, trial: Trial) -> Iterator[tuple[Dataset, list[BaselineSet]]]:
        """Audit a fold, and yield each group of its test records with each schedule's baselines."""
        (fold, models), facts, hr_clock = trial, self.facts, None
        source = self.scoring.source
        trained = source.people if source else People.of(fold.train)
        facts.audits.append(audit_models(fold, models, People.of(fold.test), trained))
        if self._has_hr_clock:
            awake = fold.train.usable_of("awake").joined(fold.train.usable_of("ambulatory"))
            others = awake.where(~awake.records["subject"].isin(fold.test.subjects))
            hr_clock = fit_hr_clock(others)
            facts.hr_clock_fitted |= bool(others)
        for test in _baseline_groups(fold):
            fitted, origin = _baselines(trial, test, self._population(test), self.scoring.schedules)
            facts.baselines_from[origin] = None
            beat = self._average_beat(trial, test)
            baselines = [
                replace(each, hr_clock=hr_clock, average_beat=beat, **self._source_baselines)
                for each in fitted
            ]
            yield test, baselines

    def add_fold(self, trial: Trial) -> None:
        """Check a fold for training data in its test, fit its baselines and score its models."""
        for test, baselines in self.fit_fold(trial):
            self.score_records(trial, test, baselines, len(self.facts.audits) - 1)

    def add_personal_folds(self, trials: Iterable[Trial], subjects: Sequence[str]) -> None:
        """Score in one pass all the folds that train and test on one person, with no cuff readings.

        There may be a fold for every window, and scoring each alone would be slow.
        """
        person = self.data.where(self.data.records["subject"].isin(subjects))
        joined, facts = join_folds(trials, person, self._digests), self.facts
        fold_of = len(facts.audits) + joined.fold_of
        facts.audits += joined.audits
        facts.baselines_from[OWN_TRAINING] = None
        own = BaselineSet(joined.baselines, average_beat=joined.average_beat)
        baselines = [own] * len(self.results)
        self.score_records(joined.trial, joined.trial[0].test, baselines, fold_of)


def score(trials: Iterable[Trial], data: Dataset, part: str, scoring: Scoring) -> list[Scores]:
    """Score fitted models beside the baselines, giving Scores for each schedule of cuff readings.

    `trials` pairs each fold with its models. `data` holds all the folds' test windows, and `part`
    names them in the results, such as `test`.
    """
    scorer = FoldScorer(data, scoring)
    for person, run in groupby(trials, key=scorer.joinable_person):
        if person:
            scorer.add_personal_folds(run, person)
        else:
            for trial in run:
                scorer.add_fold(trial)
    about = {"data": data.name, "part": part, "counts": coverage(data)}
    return [result.scores(data, about) for result in scorer.results]
