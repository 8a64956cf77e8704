"""What is fitted on subjects that the weights never saw: the calibration and the intervals."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration import methods
from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.population import OWN_LEVEL, Population, start_tracker
from ppg2abp.calibration.schedules import Schedule, with_spans
from ppg2abp.calibration.tracker import level_features
from ppg2abp.calibration.tracker_fit import Sample, fit_tracker
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.scoring import GUESS_WINDOWS
from ppg2abp.models.cuff import reference_spans, scored_rows, span_means
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.models.linear import fit_ridge
from ppg2abp.models.trivial import Baselines, reference
from ppg2abp.recording import POPULATIONS

# The schedules that the calibration is fitted for, with the windows drawn from each.
SCHEDULES = {"first": 6000, "every_30min": 6000, "every_5min": 2000, "first_of_subject": 3000}
HELD_WINDOWS = 24_000  # of each fold
MIN_SUBJECTS = 5  # with a reference after a reading, to fit a tracker
MIN_LEVEL_SUBJECTS = 30
# A model's own level does not carry to another kind of people or device, so it is not among these.
LEVEL_FEATURES = ("age", "male", "bmi", "heart_rate")
#: By method: errors, their subjects, and the time since the reading.
Errors = dict[str, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]


@dataclass
class HeldOut:
    """A model's uncalibrated estimates, without waveforms, for windows it did not train on."""

    estimator: Estimator
    windows: Windows
    plain: Estimate

    @classmethod
    def of(cls, estimator: Estimator, data: Dataset) -> "HeldOut":
        data = data.sample(HELD_WINDOWS).ordered("subject")
        pieces = (piece.accepted().blind() for piece in data.pieces())
        parts = [vars(estimator.levels(each)) for each in pieces if len(each)]
        names = [name for name, value in parts[0].items() if isinstance(value, np.ndarray)]
        joined: Any = {name: np.concatenate([part[name] for part in parts]) for name in names}
        # A model that takes readings itself is run again, and may need any column.
        columns = None if estimator.uses_cuff else [*TIMES_AND_PRESSURES, "amplitude", "hr_bpm"]
        windows = with_spans(data.accepted(columns), data.recipe.reading_span_s)
        return cls(estimator, windows, Estimate(**joined))

    @property
    def subjects(self) -> np.ndarray:
        return self.windows.table["subject"].to_numpy(object)

    def observed(self, calibration: str) -> tuple[Observed, np.ndarray]:
        """Under a schedule, with the rows that it scores."""
        schedule, table = Schedule.parse(calibration), self.windows.table
        timeline = schedule.timeline(self.windows)
        cuff = schedule.readings(timeline)
        rows = scored_rows(timeline, cuff)
        if cuff is not None and schedule.by == "subject":  # what only this schedule adds
            record, dated = table["record"].cat.codes.to_numpy(), table["start_unix_s"].notna()
            later = record != record[cuff.row[cuff.latest(timeline)]] if len(cuff) else False
            rows = rows[(later & dated.to_numpy())[rows]]
        return Observed.of(timeline, self.plain, cuff), rows


def _samples(parts: Sequence[HeldOut]) -> Iterator[tuple[Sample, set[str]]]:
    rng = np.random.default_rng(0)
    for calibration, most in SCHEDULES.items():
        found = [part.observed(calibration) for part in parts]
        share = most / max(sum(len(rows) for _, rows in found), 1)
        for part, (observed, rows) in zip(parts, found, strict=True):
            if len(rows := rows[rng.random(len(rows)) < share]):
                trace = observed.trace.over(reference_spans(part.windows)[rows])
                truth = reference(part.windows)[rows, :2]
                sample = Sample(trace, observed.history, observed.latest[rows], truth)
                yield sample, set(part.subjects[rows])


def _people(parts: Sequence[HeldOut]) -> pd.DataFrame:
    """Each subject's mean reference and features."""
    tables = []
    for part in parts:
        observed, rows = part.observed("none")
        table = pd.DataFrame(level_features(observed.trace), part.subjects)
        table[["ref_sbp", "ref_dbp"]] = reference(part.windows)[:, :2]
        tables.append(table.iloc[rows])
    return pd.concat(tables).groupby(level=0).mean()


def _fit(name: str, train: Dataset, parts: Sequence[HeldOut], own: bool) -> Population:
    """`own` says whether these are the people whose level the model itself has learnt."""
    guesses = Baselines.fit(train.sample(GUESS_WINDOWS).accepted(TIMES_AND_PRESSURES))
    has_change = any(part.plain.change is not None for part in parts)
    tracker = start_tracker(name, guesses.mean, OWN_LEVEL * own, has_change)
    population = Population(name, guesses, tracker, subjects=len(train.subjects))
    if parts and not own and len(people := _people(parts)) >= MIN_LEVEL_SUBJECTS:
        features = {feature: people[feature].to_numpy() for feature in LEVEL_FEATURES}
        tracker.level = fit_ridge(features, people[["ref_sbp", "ref_dbp"]].to_numpy()).to_state()
        population.sets_level = True
    found = list(_samples(parts))
    if (count := len(set().union(*(subjects for _, subjects in found)))) >= MIN_SUBJECTS:
        population.tracker = fit_tracker(tracker, [sample for sample, _ in found], count)
    return population


def _errors(part: HeldOut, population: Population) -> Errors:
    found: Errors = defaultdict(list)
    truth, spans = reference(part.windows)[:, :2], reference_spans(part.windows)

    def add(key: str, method: methods.Method, observed: Observed, rows: np.ndarray) -> None:
        if len(rows):
            result = method(observed)
            error = span_means(result.estimate.pressures, spans[rows]) - truth[rows]
            found[key].append(
                (error / result.spread[rows], part.subjects[rows], result.age_s[rows])
            )

    observed, rows = part.observed("none")
    if population.sets_level:  # it is fitted on a row a person, and so are its errors
        rows = rows[np.unique(part.subjects[rows], return_index=True)[1]]
        aged = rows[np.isfinite(observed.trace.person[rows, 0])]
        add("demographics", methods.Uncalibrated(population), observed, aged)
        observed.trace.person = np.full_like(observed.trace.person, np.nan)
    add("none", methods.Uncalibrated(population), observed, rows)
    kinds: list[methods.Method] = [methods.Offset(population), methods.Scaling(population)]
    kinds += [methods.Tracked(population)]
    kinds += [methods.ModelsOwn(population, part.estimator)] * part.estimator.uses_cuff
    for calibration in SCHEDULES:
        observed, rows = part.observed(calibration)
        for method in kinds:
            add(method.name, method, observed, rows)
    return found


def _with_intervals(population: Population, errors: Sequence[Errors]) -> Population:
    population = copy.deepcopy(population)
    for key in sorted({key for each in errors for key in each}, key=lambda key: key != "none"):
        found = [one for each in errors for one in each.get(key, [])]
        error, subjects, age_s = map(np.concatenate, zip(*found, strict=True))
        population.intervals.fit(key, error, subjects, None if np.isnan(age_s).all() else age_s)
    return population


def _completed(found: dict[str, Population], has_change: bool) -> dict[str, Population]:
    """What is not known of a population is taken from the model's own, which is the first."""
    own = next(iter(found.values()), None)
    intervals = own.intervals if own else Intervals()
    for name in POPULATIONS:
        unmet = Population.unmet(name, intervals, has_change)
        widths = found.setdefault(name, unmet).intervals
        widths.half_widths = unmet.intervals.half_widths | widths.half_widths
    return found


def fit_populations(
    train: Dataset, held_out: Sequence[tuple[Fold, Estimator]], own: str
) -> tuple[dict[str, Population], list[dict[str, Population]]]:
    """The whole model's populations, and each fold's, which are fitted on the other folds."""
    whole: dict[str, Population] = {}
    by_fold: list[dict[str, Population]] = [{} for _ in held_out]
    for name in sorted(train.having("usable").records["population"].unique(), key=own.__ne__):
        parts = {
            number: HeldOut.of(estimator, test)
            for number, (fold, estimator) in enumerate(held_out)
            if (test := fold.test.usable_of(name))
        }
        population = _fit(name, train.usable_of(name), list(parts.values()), name == own)
        crossed = dict.fromkeys(parts, population)
        for number, (fold, _) in enumerate(held_out) if len(held_out) > 1 else ():
            if basis := fold.train.usable_of(name):
                others = [part for other, part in parts.items() if other != number]
                crossed[number] = _fit(name, basis, others, name == own)
            else:
                crossed.pop(number, None)
        errors = {n: _errors(parts[n], each) for n, each in crossed.items() if n in parts}
        whole[name] = _with_intervals(population, list(errors.values()))
        for number, each in crossed.items():
            by_fold[number][name] = _with_intervals(
                each, [e for n, e in errors.items() if n != number]
            )
    probe = train.having("accepted").where([0]).accepted()
    has_change = held_out[0][1].levels(probe.take([0]).blind()).change is not None
    return _completed(whole, has_change), [_completed(each, has_change) for each in by_fold]
