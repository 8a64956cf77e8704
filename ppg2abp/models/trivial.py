"""Guesses that ignore the PPG. A model is worth only what it gains on the best of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import PRESSURES, Windows
from ppg2abp.models.estimator import Cuff, Estimate, FittedEstimator
from ppg2abp.models.protocol import scored_rows, take_readings

TRIVIAL = ("mean", "hold_cuff", "blend")
PERIODS_S = (60.0, 300.0, 900.0, 1800.0, 3600.0, math.inf)


def reference(windows: Windows) -> np.ndarray:
    return windows.table[PRESSURES].to_numpy(float)


def _held(windows: Windows, cuff: Cuff, otherwise: np.ndarray) -> np.ndarray:
    readings = np.column_stack([cuff.pressures, mean_pressure(cuff.sbp, cuff.dbp)])
    return np.vstack([readings, otherwise])[cuff.latest(windows)]


@dataclass
class Guesses:
    """The training mean, and the held reading's best weight against it for several periods."""

    mean: list[float]
    periods_s: list[float]
    weights: list[list[float]]

    @classmethod
    def fit(cls, windows: Windows, periods_s: tuple[float, ...] = PERIODS_S) -> "Guesses":
        truth = reference(windows)
        mean = np.nanmean(truth, axis=0)
        choices, weights = np.linspace(0, 1, 21), []
        for period_s in periods_s:
            cuff = take_readings(windows, period_s)
            rows = scored_rows(windows, cuff)
            held, wanted = _held(windows, cuff, mean)[rows] - mean, truth[rows] - mean
            errors = np.array([np.abs(weight * held - wanted).sum(axis=0) for weight in choices])
            weights.append(choices[errors.argmin(axis=0)].tolist() if len(rows) else [0.5] * 3)
        return cls(mean.tolist(), list(periods_s), weights)

    def predict(
        self, windows: Windows, cuff: Cuff | None, period_s: float = math.inf
    ) -> dict[str, Estimate]:
        mean = np.array(self.mean)
        guesses = {"mean": np.tile(mean, (len(windows), 1))}
        if cuff is not None:
            periods = np.log(np.minimum([*self.periods_s, period_s], 14_400))
            weight = np.array(self.weights[np.abs(periods[:-1] - periods[-1]).argmin()])
            guesses["hold_cuff"] = _held(windows, cuff, mean)
            guesses["blend"] = mean + weight * (guesses["hold_cuff"] - mean)
        return {name: Estimate(*values.T) for name, values in guesses.items()}


class Trivial(FittedEstimator):
    """One of the guesses as an ordinary model."""

    def __init__(self, guess: str) -> None:
        self.guess, self.uses_cuff = guess, guess != "mean"

    def fit(self, windows: Windows) -> None:
        self.guesses = Guesses.fit(windows)

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        period_s = math.inf if cuff is None else cuff.period_s(windows)
        guesses = self.guesses.predict(windows, cuff, period_s)
        return guesses.get(self.guess, guesses["mean"])

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.guesses))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.guesses = Guesses(**state)
