"""Guesses that ignore the PPG. A model is worth only what it gains on the best of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.models.cuff import Cuff, scored_rows
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.linear import Linear, fit_ridge
from ppg2abp.recording import DEMOGRAPHICS

SKILL_BASELINES = ("mean", "demographics", "hold_cuff", "blend")
STRETCHED = "stretched_ppg"
HR_CLOCK = "hr_clock"  # it takes the heart rate from the PPG, so skill is not measured against it
BASELINES = (*SKILL_BASELINES, STRETCHED, HR_CLOCK)
PERIODS_S = (60.0, 300.0, 900.0, 1800.0, 3600.0, math.inf)
MIN_PEOPLE = 10  # with demographics, to fit a guess from them
UNFITTED_WEIGHT = 0.8  # of the held reading, where no training subject has a second reference


def reference(windows: Windows) -> np.ndarray:
    return windows.table[PRESSURES].to_numpy(float)


def people_of(table: pd.DataFrame) -> np.ndarray:
    """(rows, DEMOGRAPHICS), NaN where unknown."""
    return table.reindex(columns=list(DEMOGRAPHICS)).to_numpy(float)


def person_features(people: np.ndarray) -> dict[str, np.ndarray]:
    age, male, height_cm, weight_kg = people.T
    return {"age": age, "male": male, "bmi": weight_kg / (height_cm / 100) ** 2}


def held_pressures(readings: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """SBP, DBP and MAP of each window's latest reading; NaN before the first."""
    held = np.vstack([readings, [np.nan] * 2])[latest]
    return np.column_stack([held, mean_pressure(*held.T)])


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
        windows = windows.labelled()
        table, truth = windows.table, reference(windows)
        guesses = cls(truth.mean(axis=0).tolist(), list(periods_s), [])
        known = table[np.isfinite(people_of(table)).any(axis=1)]
        if len(known) and known["subject"].nunique() >= MIN_PEOPLE:
            people = known.reindex(columns=[*DEMOGRAPHICS, *PRESSURES])
            people = people.groupby(known["subject"], observed=True).mean()
            linear = fit_ridge(person_features(people_of(people)), people[PRESSURES].to_numpy())
            guesses.demographics = linear.to_state()
        level, choices = guesses.level(table), np.linspace(0, 1, 21)
        for period_s in periods_s:
            cuff = Cuff.from_reference(windows, period_s)
            rows = scored_rows(windows, cuff)
            held = (held_pressures(cuff.pressures, cuff.latest(windows)) - level)[rows]
            wanted = (truth - level)[rows]
            errors = np.array([np.abs(weight * held - wanted).sum(axis=0) for weight in choices])
            best = choices[errors.argmin(axis=0)].tolist()
            guesses.weights.append(best if len(rows) else [UNFITTED_WEIGHT] * 3)
        return guesses

    def level(self, table: pd.DataFrame) -> np.ndarray:
        """The best guess without a reading: from demographics where there are any."""
        level, people = np.tile(self.mean, (len(table), 1)), people_of(table)
        if self.demographics:
            known = np.isfinite(people).any(axis=1)
            level[known] = Linear.from_state(self.demographics)(person_features(people[known]))
        return level

    def predict(
        self, table: pd.DataFrame, held: np.ndarray | None, period_s: float = math.inf
    ) -> dict[str, Estimate]:
        """Every guess, for windows with these `held_pressures`."""
        level = self.level(table)
        guesses = {"mean": np.tile(self.mean, (len(table), 1)), "demographics": level}
        if held is not None:
            periods = np.log(np.minimum([*self.periods_s, period_s], 14_400))
            weight = np.array(self.weights[np.abs(periods[:-1] - periods[-1]).argmin()])
            guesses["hold_cuff"] = np.where(np.isnan(held), level, held)
            guesses["blend"] = level + weight * (guesses["hold_cuff"] - level)
        return {name: Estimate(*values.T) for name, values in guesses.items()}


class Trivial(FittedEstimator):
    """One of the guesses as an ordinary model."""

    def __init__(self, guess: str) -> None:
        self.guess, self.uses_cuff = guess, guess in ("hold_cuff", "blend")

    def fit(self, windows: Windows) -> None:
        self.guesses = Baselines.fit(windows)

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        held = None if cuff is None else held_pressures(cuff.pressures, cuff.latest(windows))
        period_s = math.inf if cuff is None else cuff.period_s(windows)
        guesses = self.guesses.predict(windows.table, held, period_s)
        return guesses.get(self.guess, guesses["mean"])

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.guesses))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.guesses = Baselines(**state)
