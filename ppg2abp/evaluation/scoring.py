"""Scoring models on the folds of a data set, a piece of it at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.population import choose_population
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset, coverage
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.audit import People, audit
from ppg2abp.evaluation.baselines import BaselineSet, CohortBaselines, fit_baselines, fit_hr_clock
from ppg2abp.evaluation.groups import grouped
from ppg2abp.evaluation.references import beside_reference, window_uses, with_uses
from ppg2abp.evaluation.results import FoldFacts, ScheduleResult
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scores import Scores
from ppg2abp.inference.estimates import estimate
from ppg2abp.models.estimator import Estimate, check_finite

#: A fold, and the models to score on it. The first is the one that windows.csv is about.
Trial = tuple[Fold, Sequence[ScoredModel]]


@dataclass(frozen=True)
class Scoring:
    """How to score. With `headline`, the figures are about the first model, beside the others."""

    schedules: Sequence[Schedule] = (Schedule(),)
    cuff_method: str = "auto"
    population: str = "auto"
    headline: bool = True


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
    """Tell whether a reading of one of these records can reach another of its person's."""
    dated = data.records["start_unix_s"].notna().any()
    return any(each.calibrates and (dated or each.by == "subject") for each in schedules)


def _with_context(fold: Fold, test: Dataset, schedules: Sequence[Schedule]) -> Iterator[Dataset]:
    """Cut some of a fold's test records into pieces, with all else that their readings need.

    A person's calibration starts in their first window, even if that has trained the model.
    """
    if fold.personal and any(each.calibrates for each in schedules):
        test = replace(test, mask=None)
    if not _carries_readings(test, schedules):
        return test.ordered("subject").pieces("record")
    earlier = replace(fold, test=test).earlier()
    return (test.joined(earlier) if earlier else test).pieces("subject")


def _read_piece(data: Dataset, test: Dataset, models: Sequence[ScoredModel]) -> _Piece:
    """Read a piece's windows and run each model on them. Those that are in `test` are wanted."""
    every = data.read()
    windows = every.take(every.table["accepted"])
    if test.mask is None:
        wanted = every.table["record"].isin(test.records["record"]).to_numpy()
    else:
        wanted = test.mask[every.table["row"]]
    inputs = [(model, model.inputs(windows)) for model in models] if len(windows) else []
    uncalibrated = [(model, own, model.estimator.predict(own)) for model, own in inputs]
    return _Piece(data, every.table, wanted, windows, uncalibrated)


def _score_piece(
    piece: _Piece, baselines: BaselineSet, cuff_method: str, population: str, result: ScheduleResult
) -> None:
    """Estimate a piece's windows under one schedule, and add them to its result."""
    windows, schedule = piece.windows, result.schedule
    plan = schedule.plan(windows.table, piece.data.own_readings())
    if not len(windows):
        result.add_rejected(piece.every[piece.wanted], population)
        result.add_readings(with_uses(plan.readings, windows.table, "") if plan else plan.readings)
        return
    calibrating, estimates = plan.calibrating, {}
    for model, inputs, uncalibrated in piece.uncalibrated:
        chosen = model.methods(cuff_method if schedule.calibrates else None, population)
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
    table = beside_reference(windows, estimates, guessed, uses, piece.data.recipe.reading_span_s)
    table = table if clock is None else pd.concat([table, clock], axis=1)
    names = [*estimates, *baselines.shown(guessed, windows.table)]
    novelty = first_model.novelty(first_inputs) if result.headline else np.nan
    result.add(piece.every[piece.wanted], table, names, first.estimate, novelty, population)
    if first.estimate.abp is not None and result.headline:
        errors = table[f"{first_model.name}_wave_mae"][table["use"] == "scored"]
        result.scorer.add_examples(windows, first.estimate.abp, errors)
    if plan:
        result.add_readings(with_uses(plan.readings, table, first_model.name))


def can_score(fold: Fold, schedule: Schedule) -> bool:
    """Tell whether any reference of the fold's test is left once the schedule has its readings."""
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


def _audits(fold: Fold, models: Sequence[ScoredModel]) -> dict[str, dict[str, Any]]:
    """Run the leak audit for each model in one fold."""
    scored, train = People.of(fold.test), People.of(fold.train)
    if fold.personal:  # it has the person by design, and under `training` the very windows
        same_windows = np.array_equal(fold.train.mask, fold.test.mask)  # type: ignore[arg-type]
        train = People({}, train.digests[:0] if same_windows else train.digests)
    is_val = fold.val is not None and fold.val.subjects == fold.test.subjects
    audits = {}
    for model in models:
        own = scored
        if model.data is not None and not model.refitted:  # its filter gives other digests
            in_test = model.data.records["subject"].isin(fold.test.subjects)
            own = People.of(model.data.where(in_test))
        audits[model.name] = audit(
            own, train if model.had_train else None, model.provenance, is_val
        )
    return audits


def _baseline_groups(fold: Fold) -> Iterator[Dataset]:
    """Split a fold's test into the groups of records that share their baselines.

    Those are the records of one source and population, or of one person if the fold has trained on
    their earlier sessions: a personal model must beat the person's own mean.
    """
    if len(fold.test) == 1:
        yield fold.test
        return
    keys = ["source", "population", "subject"] if fold.earlier() else ["source", "population"]
    for records in fold.test.records.groupby(keys, sort=False).indices.values():
        yield fold.test.where(records)


def _baseline_training(fold: Fold, test: Dataset) -> Dataset:
    """Choose the training data most like `test`, whose baselines are the hardest to beat."""
    train, key = fold.train.having("usable"), "subject" if fold.personal else "source"
    if test.by_session and (earlier := replace(fold, test=test).earlier().having("usable")):
        return earlier
    return train.where(train.records[key].isin(test.records[key])) or train


def _baselines(
    trial: Trial, test: Dataset, population: str, schedules: Sequence[Schedule]
) -> tuple[list[BaselineSet], str]:
    """Return the baselines of some test records for each schedule, and where they come from.

    With no training data they are the first checkpoint's, and those of the other scored people.
    """
    fold, models = trial
    if train := _baseline_training(fold, test):
        fitted = [BaselineSet(fit_baselines(train, schedule)) for schedule in schedules]
        return fitted, "this data's train split"
    if not (checkpoints := [model.checkpoint for model in models if model.checkpoint]):
        raise UserError(f"{test.name}: has no train split to fit the baselines on.")
    everyone = test if len(test.having("usable").subjects) > 1 else fold.test
    tables = (piece.accepted(TIMES_AND_PRESSURES).table for piece in everyone.pieces())
    own = BaselineSet(
        checkpoints[0].populations[population].guesses, None, CohortBaselines.fit(tables)
    )
    return [own] * len(schedules), "the checkpoint's training data"


def score(trials: Iterable[Trial], data: Dataset, part: str, scoring: Scoring) -> list[Scores]:
    """Return Scores for each schedule, all from the same fits. `data` holds the folds' tests."""
    by_record = data.records.set_index("record")
    groups = grouped({name: by_record[column] for name, column in data.groups.items()})
    schedules, facts = scoring.schedules, FoldFacts()
    results = [ScheduleResult(each, groups, scoring.headline, facts) for each in schedules]
    populations = {choose_population(scoring.population, p) for p in set(by_record["population"])}
    has_hr_clock = scoring.headline and populations == {"awake"}
    for fold, models in trials:
        facts.models, hr_clock = models, None
        facts.audits.append(_audits(fold, models))
        if has_hr_clock:
            awake = fold.train.usable_of("awake")
            others = awake.where(~awake.records["subject"].isin(fold.test.subjects))
            hr_clock = fit_hr_clock(others)
            facts.hr_clock_fitted |= bool(others)
        for test in _baseline_groups(fold):
            population = choose_population(scoring.population, test.records["population"].iloc[0])
            baselines, origin = _baselines((fold, models), test, population, schedules)
            facts.populations[population] = facts.baselines_from[origin] = None
            for records in _with_context(fold, test, schedules):
                piece = _read_piece(records, test, models)
                for own, result in zip(baselines, results, strict=True):
                    own = replace(own, hr_clock=hr_clock)
                    _score_piece(piece, own, scoring.cuff_method, population, result)
    about = {"data": data.name, "part": part, "counts": coverage(data)}
    return [result.scores(data, about) for result in results]
