"""The baselines that stand beside a model on some windows, and where they are fitted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.readings import NO_READINGS
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.calibration.timeline import lay_out, record_spans
from ppg2abp.data.dataset import TIMES_AND_PRESSURES, Dataset
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.evaluation.hr_clock import HrClock
from ppg2abp.evaluation.wave_baselines import DrawAverageBeat
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import (
    COHORT_BASELINES,
    HR_CLOCK,
    SOURCE_MEAN,
    Baselines,
    fit_demographics,
)
from ppg2abp.recording import DEMOGRAPHICS

BASELINE_WINDOWS = 60_000  # the most that the baselines are fitted on
MAX_COHORT_FOLDS = 50  # with more people than this, several are left out at a time


def _as_one_record_a_person(windows: Windows) -> Windows:
    """Join each person's records on one clock, so that a cuff reading carries to later ones."""
    table = windows.table
    timeline = lay_out(record_spans(table), NO_READINGS, join_undated=True)
    places = [timeline[record] for record in table["record"]]
    series = np.array([place.series for place in places])
    start_s = table["start_s"].to_numpy() + [place.start_s for place in places]
    joined = replace(windows, table=table.assign(record=series, start_s=start_s))
    return joined.take(np.lexsort((start_s, series)))


def fit_baselines(train: Dataset, schedule: Schedule) -> Baselines:
    """Fit the simple guesses that a model must beat, such as the mean, on training data.

    One blends the last cuff reading with a guess that needs none. Its weight is fitted for readings
    as far apart as `schedule` takes them.
    """
    sample = train.having("usable").sample(BASELINE_WINDOWS).ordered(schedule.by)
    windows = sample.accepted(TIMES_AND_PRESSURES)
    if schedule.by == "subject":
        windows = _as_one_record_a_person(windows)
    return Baselines.fit(windows, (schedule.period_s,) if schedule.period_s else ())


def fit_hr_clock(others: Dataset) -> HrClock:
    """Fit the baseline that guesses pressure from heart rate and the time of day.

    `others` are people who are not being scored. With none, it keeps its default coefficients.
    """
    if not others:
        return HrClock()
    table = others.sample(BASELINE_WINDOWS).accepted([*TIMES_AND_PRESSURES, "hr_bpm"]).table
    return HrClock.fit(table, others.clock(table))


@dataclass
class CohortBaselines:
    """For each person, the other people's mean, and demographics as fitted on those others.

    They stand in where a data set has no train split: a checkpoint's own baselines know nothing
    of these people, and would be too easy to beat.
    """

    by_subject: dict[str, pd.DataFrame]
    everyone: np.ndarray  # the mean, for a person with no reference
    uses_demographics: bool

    @classmethod
    def fit(cls, tables: Iterable[pd.DataFrame]) -> "CohortBaselines | None":
        """Guess each person's pressure from the other people: by their mean, and by demographics.

        `tables` hold accepted windows. The result is None unless two people have a reference.
        """
        sums = []
        for table in tables:
            labelled = table[table["ref_sbp"].notna()]
            values = labelled.reindex(columns=[*PRESSURES, *DEMOGRAPHICS]).astype(float)
            by_subject = values.groupby(labelled["subject"].astype(str))
            sums.append(pd.concat({"sum": by_subject.sum(), "count": by_subject.count()}, axis=1))
        if not sums or len(totals := pd.concat(sums).groupby(level=0).sum()) < 2:
            return None
        people, others = totals["sum"] / totals["count"], totals.sum() - totals
        mean = (others["sum"] / others["count"])[PRESSURES]
        from_demographics, uses_demographics = mean.copy(), False
        fold = np.arange(len(people)) % MAX_COHORT_FOLDS
        described = people[list(DEMOGRAPHICS)].notna().any(axis=1).to_numpy()
        for number in np.unique(fold[described]):
            if state := fit_demographics(people[fold != number]):
                left_out = described & (fold == number)
                fitted = Baselines([np.nan] * 3, [], [], state)
                from_demographics.loc[left_out] = fitted.level(people[left_out])
                uses_demographics = True
        everyone = (totals["sum"].sum() / totals["count"].sum())[PRESSURES].to_numpy()
        levels = dict(zip(COHORT_BASELINES, (mean, from_demographics), strict=True))
        return cls(levels, everyone, uses_demographics)

    @property
    def names(self) -> tuple[str, ...]:
        """The baselines to show: the other people's mean, and their demographics if fitted."""
        return COHORT_BASELINES if self.uses_demographics else COHORT_BASELINES[:1]

    def predict(self, subjects: pd.Series) -> dict[str, Estimate]:
        """Look up each window's pressures as guessed from everyone but its subject, by baseline.

        A subject who has no reference gets the mean of all people.
        """
        estimates = {}
        for name, levels in self.by_subject.items():
            values = levels.reindex(subjects.astype(str)).to_numpy()
            estimates[name] = Estimate(*np.where(np.isnan(values), self.everyone, values).T)
        return estimates


@dataclass
class BaselineSet:
    """All the baselines for some records. `hr_clock` is only for awake people."""

    fitted: Baselines
    hr_clock: HrClock | None = None
    cohort: CohortBaselines | None = None
    source_mean: list[float] | None = None  # SBP, DBP and MAP
    average_beat: DrawAverageBeat | None = None

    def predict(
        self, evidence: Evidence, clock: pd.DataFrame | None, period_s: float | None
    ) -> dict[str, Estimate]:
        """Estimate the windows in `evidence` with each simple baseline that a model must beat.

        `period_s` is the time between cuff readings, or None if no reading may be used. `clock` has
        the windows' times of day, for the baseline that uses those and heart rate.
        """
        table = evidence.windows.table
        held = None if period_s is None else evidence.cuff.held
        estimates = self.fitted.predict(table, held, period_s or np.inf)
        if self.cohort:
            estimates |= self.cohort.predict(table["subject"])
        if self.source_mean:
            estimates[SOURCE_MEAN] = Estimate(*np.tile(self.source_mean, (len(table), 1)).T)
        if self.hr_clock and clock is not None:
            estimates[HR_CLOCK] = self.hr_clock.predict(evidence, clock, estimates["demographics"])
        return estimates

    def shown(self, names: Iterable[str], table: pd.DataFrame) -> list[str]:
        """Choose which of the baselines' `names` to report for the windows in `table`.

        One that goes by demographics is left out where it would only repeat the mean.
        """
        hidden = set(COHORT_BASELINES).difference(self.cohort.names if self.cohort else ())
        if not self.fitted.uses_demographics(table):
            hidden.add("demographics")
        return [name for name in names if name not in hidden]
