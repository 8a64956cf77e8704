"""Baselines that ignore the PPG. A model is worth only what it gains on the best of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.models.cuff import Cuff, one_per_period
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.linear import Linear, fit_ridge
from ppg2abp.recording import DEMOGRAPHICS

#: The mean and the demographics of a data set's other people, where it has no train split.
COHORT_BASELINES = ("cohort_mean", "cohort_demographics")
SOURCE_MEAN = "source_mean"  # the mean of another data set, on which the models were fitted
#: Skill is measured against the best of these.
SKILL_BASELINES = ("mean", "demographics", *COHORT_BASELINES, SOURCE_MEAN, "hold_cuff", "blend")
STRETCHED, AVERAGE_BEAT = "stretched_ppg", "average_beat"
#: Waves from 0 to 1, each stretched between the DBP and SBP of the baseline that suits it best.
WAVE_BASELINES = (STRETCHED, AVERAGE_BEAT)
HR_CLOCK = "hr_clock"  # it takes the heart rate from the PPG, so skill is not measured against it
BASELINES = (*SKILL_BASELINES, *WAVE_BASELINES, HR_CLOCK)
PERIODS_S = (60.0, 300.0, 900.0, 1800.0, 3600.0, math.inf)
LONGEST_PERIOD_S = 14_400.0  # readings further apart than this are weighed as a single one
MIN_PEOPLE = 10  # with demographics, to fit a baseline from them
UNFITTED_WEIGHT = 0.8  # of the held reading, where no training subject has a second reference


def reference(windows: Windows) -> np.ndarray:
    """Return the reference SBP, DBP and MAP as (windows, 3)."""
    return windows.table[PRESSURES].to_numpy(float)


def people_of(table: pd.DataFrame) -> np.ndarray:
    """Return each row's DEMOGRAPHICS as an array, with NaN for what is unknown."""
    unknown = np.full(len(table), np.nan)
    columns = [table[name].to_numpy(float) if name in table else unknown for name in DEMOGRAPHICS]
    return np.column_stack(columns)


def person_features(people: np.ndarray) -> dict[str, np.ndarray]:
    """Return the age, sex and body-mass index of each row of DEMOGRAPHICS."""
    age, male, height_cm, weight_kg = people.T
    return {"age": age, "male": male, "bmi": weight_kg / (height_cm / 100) ** 2}


def with_map(pressures: np.ndarray) -> np.ndarray:
    """Add a cuff's MAP, DBP plus a third of the pulse pressure, to rows of SBP and DBP."""
    return np.column_stack([pressures, mean_pressure(*pressures.T)])


def fit_demographics(people: pd.DataFrame) -> dict[str, Any] | None:
    """Fit a regression from DEMOGRAPHICS to the reference, on a table with a row a person.

    Returns a Linear's state, or None if too few people have any demographics.
    """
    known = people[np.isfinite(people_of(people)).any(axis=1)]
    if len(known) < MIN_PEOPLE:
        return None
    return fit_ridge(person_features(people_of(known)), known[PRESSURES].to_numpy()).to_state()


def _best_blend_weights(windows: Windows, level: np.ndarray, period_s: float) -> list[float]:
    """Find the weight of a held reading against `level` that gives the least absolute error.

    The reference stands in for a reading every `period_s`. There is a weight for each pressure.
    """
    truth, start_s = reference(windows), windows.table["start_s"].to_numpy()
    taken = [rows[one_per_period(start_s[rows], period_s)] for rows in windows.records()]
    taken_rows = np.concatenate(taken)
    later = np.setdiff1d(np.arange(len(windows)), taken_rows)
    if not len(later):
        return [UNFITTED_WEIGHT] * 3
    held = with_map(Cuff.at_rows(windows, taken_rows, truth[taken_rows, :2]).held)
    held, wanted = (held - level)[later], (truth - level)[later]
    weights = np.linspace(0, 1, 21)
    errors = np.array([np.abs(weight * held - wanted).sum(axis=0) for weight in weights])
    return weights[errors.argmin(axis=0)].tolist()


@dataclass
class Baselines:
    """The training mean, and the held reading's best weight against it for several periods.

    `demographics` is a Linear's state. It moves the mean for those whose age or build is known.
    """

    mean: list[float]
    periods_s: list[float]
    weights: list[list[float]]
    demographics: dict[str, Any] | None = None

    @classmethod
    def fit(cls, windows: Windows, periods_s: tuple[float, ...] = PERIODS_S) -> "Baselines":
        """Fit them on the windows that have a reference."""
        windows = windows.labelled()
        table = windows.table
        baselines = cls(reference(windows).mean(axis=0).tolist(), list(periods_s), [])
        if np.isfinite(people_of(table)).any():
            values = table.reindex(columns=[*DEMOGRAPHICS, *PRESSURES])
            people = values.groupby(table["subject"], observed=True).mean()
            baselines.demographics = fit_demographics(people)
        level = baselines.level(table)
        baselines.weights = [_best_blend_weights(windows, level, each) for each in periods_s]
        return baselines

    def uses_demographics(self, table: pd.DataFrame) -> bool:
        """Tell whether the baseline `demographics` is more than the mean for these windows."""
        return bool(self.demographics) and bool(np.isfinite(people_of(table)).any())

    def level(self, table: pd.DataFrame) -> np.ndarray:
        """Return the best estimate without a reading: from demographics, or else the mean."""
        level = np.tile(self.mean, (len(table), 1))
        if self.demographics:
            people = people_of(table)
            known = np.isfinite(people).any(axis=1)
            level[known] = Linear.from_state(self.demographics)(person_features(people[known]))
        return level

    def blend_weights(self, period_s: float) -> np.ndarray:
        """Return the held reading's weights that were fitted for the period nearest to this one."""
        fitted_s = np.minimum(self.periods_s, LONGEST_PERIOD_S)
        ratios = fitted_s / min(period_s, LONGEST_PERIOD_S)
        return np.array(self.weights[np.abs(np.log(ratios)).argmin()])

    def predict(
        self, table: pd.DataFrame, held: np.ndarray | None, period_s: float = math.inf
    ) -> dict[str, Estimate]:
        """Return each baseline's estimates, given each window's `held` reading, or None."""
        level = self.level(table)
        pressures = {"mean": np.tile(self.mean, (len(table), 1)), "demographics": level}
        if held is not None:
            hold_cuff = np.where(np.isnan(held[:, :1]), level, with_map(held))
            pressures["hold_cuff"] = hold_cuff
            pressures["blend"] = level + self.blend_weights(period_s) * (hold_cuff - level)
        return {name: Estimate(*values.T) for name, values in pressures.items()}


class Trivial(FittedEstimator):
    """One of the baselines as an ordinary model."""

    def __init__(self, guess: str) -> None:
        self.guess, self.uses_cuff = guess, guess in ("hold_cuff", "blend")

    def fit(self, windows: Windows) -> None:
        self.baselines = Baselines.fit(windows)

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        held, period_s = None, math.inf
        if cuff is not None:
            held, period_s = cuff.held, cuff.period_s(windows.table["start_s"].to_numpy())
        estimates = self.baselines.predict(windows.table, held, period_s)
        return estimates.get(self.guess, estimates["mean"])

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.baselines))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.baselines = Baselines(**state)
