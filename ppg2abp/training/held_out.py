"""What is fitted on subjects that the weights never saw: the calibration and the intervals."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.calibration import methods
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.population import OWN_LEVEL, Population, start_tracker
from ppg2abp.calibration.schedules import Plan, Schedule
from ppg2abp.calibration.trace import span_means
from ppg2abp.calibration.tracker import level_features
from ppg2abp.calibration.tracker_fit import Sample, fit_tracker
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.baselines import BASELINE_WINDOWS
from ppg2abp.evaluation.references import reference_spans, window_uses
from ppg2abp.inference.estimates import Calibrated, estimate
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.models.linear import fit_ridge
from ppg2abp.models.trivial import Baselines, reference
from ppg2abp.recording import DEMOGRAPHICS

# The schedules that the calibration is fitted for, with the windows drawn from each.
SCHEDULES = {"first": 6000, "every_30min": 6000, "every_5min": 2000, "first_of_subject": 3000}
HELD_WINDOWS = 24_000  # of each fold
MIN_SUBJECTS = 5  # with a reference after a reading, to fit a tracker
MIN_LEVEL_SUBJECTS = 30
VAL_PARTS = 3  # one val split is cut into these, so that no tracker is judged on its own subjects
# A model's own level does not carry to another kind of people or device, so it is not among these.
LEVEL_FEATURES = ("age", "male", "bmi", "heart_rate")


class Errors(NamedTuple):
    """Windows' errors in multiples of their spread, their subjects, and their readings' ages."""

    scaled: np.ndarray
    subjects: np.ndarray
    age_s: np.ndarray


ErrorsByMethod = dict[str, list[Errors]]


class Scored(NamedTuple):
    """Estimates, the `rows` of them that may be scored, and those rows' spans and references."""

    result: Calibrated
    rows: np.ndarray
    spans: np.ndarray
    truth: np.ndarray


@dataclass
class HeldOut:
    """A model's uncalibrated estimates, without waveforms, for windows it did not train on."""

    estimator: Estimator
    data: Dataset
    windows: Windows
    uncalibrated: Estimate
    _plans: dict[Schedule, Plan] = field(default_factory=dict)

    @classmethod
    def of(cls, estimator: Estimator, data: Dataset) -> "HeldOut":
        """Run a model on some data, or on a sample of its records if it is large."""
        data = data.sample(HELD_WINDOWS).ordered("subject")
        pieces = (piece.accepted().blind() for piece in data.pieces())
        levels = Estimate.join([estimator.levels(each) for each in pieces if len(each)])
        # A model that takes readings itself is run again, and may need any column.
        columns = None if estimator.uses_cuff else [*TIMES_AND_PRESSURES, "amplitude", "hr_bpm"]
        return cls(estimator, data, data.accepted(columns), levels)

    @property
    def subjects(self) -> np.ndarray:
        """The subject of each window."""
        return self.windows.table["subject"].to_numpy(object)

    def split(self, count: int) -> list["HeldOut"]:
        """Deal the subjects out into so many parts, or fewer if there are fewer subjects."""
        part = pd.factorize(self.subjects)[0] % count
        parts = []
        for number in np.unique(part):
            windows, estimates = (
                self.windows.take(part == number),
                self.uncalibrated.take(part == number),
            )
            data = self.data.where(self.data.records["subject"].isin(windows.table["subject"]))
            parts.append(HeldOut(self.estimator, data, windows, estimates))
        return parts

    def scored(self, method: methods.Method, calibration: str = "none") -> Scored:
        """Estimate the windows under a schedule, and choose those that may be scored.

        Of a schedule by subject, these are only what it adds to the others: the windows of a dated
        record that follow a reading in an earlier one.
        """
        schedule, table = Schedule.parse(calibration), self.windows.table
        if schedule not in self._plans:
            self._plans[schedule] = schedule.plan(table, self.data.own_readings())
        readings, timeline = self._plans[schedule].calibrating, self._plans[schedule].timeline
        result = estimate(
            self.estimator, method, self.windows, readings, timeline, None, self.uncalibrated
        )
        evidence = result.evidence
        rows = np.flatnonzero(
            window_uses(table, evidence, readings, schedule.calibrates) == "scored"
        )
        if schedule.by == "subject":
            record = self.windows.record_numbers()
            in_later_record = record[rows] != record[evidence.cuff.row[evidence.latest[rows]]]
            rows = rows[in_later_record & table["start_unix_s"].notna().to_numpy()[rows]]
        spans = reference_spans(self.windows, evidence.latest, self.data.recipe.reading_span_s)
        return Scored(result, rows, spans[rows], reference(self.windows)[rows, :2])

    def errors(self, method: methods.Method, calibration: str = "none") -> Errors:
        """Return a method's errors on the windows that a schedule lets it be scored on."""
        result, rows, spans, truth = self.scored(method, calibration)
        error = span_means(result.estimate.pressures, spans) - truth
        return Errors(error / result.spread[rows], self.subjects[rows], result.evidence.age_s[rows])


def _samples(parts: Sequence[HeldOut], start: Population) -> Iterator[tuple[Sample, set[str]]]:
    """Draw windows that follow a reading under each of SCHEDULES, and name their subjects."""
    rng = np.random.default_rng(0)
    for calibration, most in SCHEDULES.items():
        by_part = [part.scored(methods.Tracked(start), calibration) for part in parts]
        share = most / max(sum(len(each.rows) for each in by_part), 1)
        for part, (result, rows, spans, truth) in zip(parts, by_part, strict=True):
            if (drawn := rng.random(len(rows)) < share).any():
                evidence = result.evidence
                trace, latest = evidence.trace.over(spans[drawn]), evidence.latest[rows[drawn]]
                sample = Sample(trace, evidence.history, latest, truth[drawn])
                yield sample, set(part.subjects[rows[drawn]])


def _people(parts: Sequence[HeldOut], start: Population) -> pd.DataFrame:
    """Return each subject's mean reference, and the means of the features for their level."""
    tables = []
    for part in parts:
        result, rows, _, truth = part.scored(methods.Uncalibrated(start))
        table = pd.DataFrame(level_features(result.evidence.trace[rows]), part.subjects[rows])
        table[["ref_sbp", "ref_dbp"]] = truth
        tables.append(table)
    return pd.concat(tables).groupby(level=0).mean()


def _start(name: str, train: Dataset, has_change: bool, own: bool) -> Population:
    """Make a population with baselines from the training data, and an unfitted tracker.

    `own` says whether these are the people whose level the model itself has learnt.
    """
    baselines = Baselines.fit(train.sample(BASELINE_WINDOWS).accepted(TIMES_AND_PRESSURES))
    tracker = start_tracker(name, baselines.mean, OWN_LEVEL if own else 0.0, has_change)
    return Population(name, baselines, tracker, subjects=len(train.subjects))


def _fit(start: Population, parts: Sequence[HeldOut], own: bool) -> Population:
    """Fit a population's tracker on held-out people, as far as there are enough of them.

    Its level is fitted too, unless these are the model's `own` people.
    """
    population = copy.deepcopy(start)
    if parts and not own and len(people := _people(parts, start)) >= MIN_LEVEL_SUBJECTS:
        features = {feature: people[feature].to_numpy() for feature in LEVEL_FEATURES}
        level = fit_ridge(features, people[["ref_sbp", "ref_dbp"]].to_numpy())
        population.tracker.level, population.sets_level = level.to_state(), True
    drawn = list(_samples(parts, population))
    count = len(set().union(*(subjects for _, subjects in drawn)))
    if count >= MIN_SUBJECTS:
        population.tracker = fit_tracker(population.tracker, [sample for sample, _ in drawn], count)
    return population


def _one_window_a_person(errors: Errors) -> Errors:
    """Keep only each subject's first error."""
    first = np.unique(errors.subjects, return_index=True)[1]
    return Errors(*(values[first] for values in errors))


def _errors(part: HeldOut, population: Population) -> ErrorsByMethod:
    """Return the errors on held-out people, by the key that each has in Intervals."""
    errors: ErrorsByMethod = defaultdict(list)
    uncalibrated, table = methods.Uncalibrated(population), part.windows.table
    if population.sets_level:  # it is fitted on a row a person, and so are its errors
        unknown = replace(part.windows, table=table.assign(**dict.fromkeys(DEMOGRAPHICS, np.nan)))
        errors["none"].append(
            _one_window_a_person(replace(part, windows=unknown).errors(uncalibrated))
        )
        known = _one_window_a_person(part.errors(uncalibrated))
        has_age = np.isin(known.subjects, part.subjects[table["age"].notna()])
        errors["demographics"].append(Errors(*(values[has_age] for values in known)))
    else:
        errors["none"].append(part.errors(uncalibrated))
    kinds: list[type[methods.Method]] = [methods.Offset, methods.Scaling, methods.Tracked]
    if part.estimator.uses_cuff:
        kinds.append(methods.ModelsOwn)
    for kind in kinds:
        errors[kind.name] = [part.errors(kind(population), each) for each in SCHEDULES]
    return errors


def _with_intervals(population: Population, errors: Sequence[ErrorsByMethod]) -> Population:
    """Return a copy of a population with intervals fitted to these errors."""
    population = copy.deepcopy(population)
    keys = {key for each in errors for key in each}
    for key in sorted(keys, key=lambda key: key != "none"):  # the others may fall back on `none`
        parts = [part for each in errors for part in each.get(key, [])]
        scaled, subjects, age_s = (np.concatenate(values) for values in zip(*parts, strict=True))
        if len(scaled):
            population.intervals.fit(
                key, scaled, subjects, None if np.isnan(age_s).all() else age_s
            )
    return population


def _completed(fitted: dict[str, Population], has_change: bool) -> dict[str, Population]:
    """Add the populations and the intervals that are missing, from the first, the model's own."""
    own = next(iter(fitted.values()), None)
    intervals = own.intervals if own else Intervals()
    # Awake and ambulatory people are derived from each other, so one of the two is enough.
    needed = ["bedside"] if "ambulatory" in fitted else ["awake", "bedside"]
    for name in dict.fromkeys([*fitted, *needed]):
        unmet = Population.unmet(name, intervals, has_change)
        widths = fitted.setdefault(name, unmet).intervals
        widths.half_widths = unmet.intervals.half_widths | widths.half_widths
    return fitted


def _crossed_errors(
    start: Population, whole: Population, part: HeldOut, own: bool
) -> list[ErrorsByMethod]:
    """Return errors on one val split, each part's under a tracker that was fitted on the others.

    `whole` was fitted on all of it. Errors on a tracker's own subjects would make the intervals
    too narrow.
    """
    if whole.tracker == start.tracker:
        return [_errors(part, start)]
    parts, errors = part.split(VAL_PARTS), []
    for left_out in parts:
        population = _fit(start, [each for each in parts if each is not left_out], own)
        # The errors must be of the level that the whole model will use, fitted here or not.
        population.sets_level = whole.sets_level
        errors.append(_errors(left_out, population))
    return errors


def _probe(train: Dataset) -> Windows:
    """Return one window, on which to see what outputs a model has."""
    return train.having("accepted").where([0]).accepted().take([0]).blind()


def draws_waves(estimator: Estimator, train: Dataset) -> bool:
    """Tell whether a model estimates the wave, and not only its pressures."""
    return estimator.predict(_probe(train)).abp is not None


def fit_populations(
    train: Dataset, held_out: Sequence[tuple[Fold, Estimator]], own: str
) -> tuple[dict[str, Population], list[dict[str, Population]]]:
    """Fit the whole model's populations, and each fold's, which see only the other folds.

    `held_out` has each fold with the model that left its test out. `own` names the population
    that most of the training data is from.
    """
    has_change = held_out[0][1].levels(_probe(train)).change is not None
    whole: dict[str, Population] = {}
    by_fold: list[dict[str, Population]] = [{} for _ in held_out]
    names = train.having("usable").records["population"].unique()
    for name in sorted(names, key=lambda name: name != own):
        parts = {
            number: HeldOut.of(estimator, test)
            for number, (fold, estimator) in enumerate(held_out)
            if (test := fold.test.usable_of(name))
        }
        start = _start(name, train.usable_of(name), has_change, name == own)
        population = _fit(start, list(parts.values()), name == own)
        if len(held_out) == 1:
            errors = _crossed_errors(start, population, parts[0], name == own) if parts else []
            whole[name] = _with_intervals(population, errors)
            continue
        crossed = {}
        for number, (fold, _) in enumerate(held_out):
            if fold_train := fold.train.usable_of(name):
                others = [part for other, part in parts.items() if other != number]
                fold_start = _start(name, fold_train, has_change, name == own)
                crossed[number] = _fit(fold_start, others, name == own)
        fold_errors = {n: _errors(parts[n], each) for n, each in crossed.items() if n in parts}
        whole[name] = _with_intervals(population, list(fold_errors.values()))
        for number, each in crossed.items():
            of_others = [errors for other, errors in fold_errors.items() if other != number]
            by_fold[number][name] = _with_intervals(each, of_others)
    return _completed(whole, has_change), [_completed(each, has_change) for each in by_fold]
