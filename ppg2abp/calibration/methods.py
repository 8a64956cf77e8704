"""The ways to use cuff readings, one class each, for `predict`, the stream and `evaluate`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.population import Population
from ppg2abp.models.estimator import Estimate, Estimator


@dataclass
class Calibrated:
    """Estimates, the half widths of their 90% intervals, and the time since their reading.

    The half widths are the method's Intervals times `spread`.
    """

    estimate: Estimate
    half_width: np.ndarray
    age_s: np.ndarray
    spread: np.ndarray


class Method(ABC):
    #: Its value of `cuff_method`, and its key in Intervals.
    name: str
    #: Whether it weighs readings that share a window itself. Others get their average.
    weighs_readings = False
    #: Whether it can use readings from before the windows at hand, as in a stream.
    remembers = True

    def __init__(self, population: Population) -> None:
        self.population = population

    @abstractmethod
    def after_reading(
        self, observed: Observed, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """SBP and DBP for these windows, and their spread if the method knows one, else 1."""

    def __call__(self, observed: Observed) -> Calibrated:
        population, trace, plain = self.population, observed.trace, observed.plain
        intervals, age_s = population.intervals, np.full(len(trace), np.nan)
        own_level = plain.pressures.astype(float)
        pressures = population.tracker.alone(trace) if population.sets_level else own_level
        half_width, spread = intervals.half_width("none", age_s), np.ones((len(trace), 2))
        if "demographics" in intervals.half_widths:
            known = np.isfinite(trace.person[:, 0])
            half_width[known] = intervals.half_width("demographics", age_s[known])
        if len(rows := np.flatnonzero(observed.latest >= 0)):
            age_s[rows] = observed.age_s[rows]
            pressures[rows], spread[rows] = self.after_reading(observed, rows)
            half_width[rows] = intervals.half_width(self.name, age_s[rows]) * spread[rows]
        unmoved = np.array_equal(pressures, plain.pressures, equal_nan=True)
        moved = plain if unmoved else plain.moved_to(pressures, overwrite=observed.last_use)
        return Calibrated(moved, half_width, age_s, spread)


class AsGiven(Method):
    """For estimates that have used the readings already."""

    name = "given"

    def after_reading(self, observed: Observed, rows: np.ndarray) -> tuple[np.ndarray, float]:
        return observed.plain.pressures[rows], 1.0


class Uncalibrated(AsGiven):
    name = "none"

    def __call__(self, observed: Observed) -> Calibrated:
        return super().__call__(replace(observed, latest=np.full_like(observed.latest, -1)))


class Offset(Method):
    """Add the model's error at the latest reading."""

    name = "offset"

    def after_reading(self, observed: Observed, rows: np.ndarray) -> tuple[np.ndarray, float]:
        errors = observed.history.pressures - observed.history.pulse.now[:, :2]
        return observed.plain.pressures[rows] + errors[observed.latest[rows]], 1.0


class Scaling(Method):
    """Mahmoud's: stretch each window to span 0.95 DBP to 1.05 SBP, whatever the PPG says."""

    name = "scaling"

    def after_reading(self, observed: Observed, rows: np.ndarray) -> tuple[np.ndarray, float]:
        plain, unit = observed.plain, np.array([1.0, 0.0])
        high, low = (observed.held[rows, :2] * [1.05, 0.95]).T[:, :, None]
        if plain.abp is not None:
            floor, span = plain.abp.min(1, keepdims=True), np.ptp(plain.abp, axis=1, keepdims=True)
            unit = ((plain.pressures - floor) / np.maximum(span, 1e-6))[rows]
        return low + (high - low) * unit, 1.0


class Tracked(Method):
    """The population's Tracker."""

    name = "tracker"
    weighs_readings = True

    def after_reading(self, observed: Observed, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trace, latest = observed.trace[rows], observed.latest[rows]
        return self.population.tracker.estimate(trace, observed.history, latest)


class ModelsOwn(AsGiven):
    """For a model that takes the readings as an input."""

    name = "model"
    remembers = False

    def __init__(self, population: Population, estimator: Estimator) -> None:
        super().__init__(population)
        self.estimator = estimator

    def __call__(self, observed: Observed) -> Calibrated:
        if len(cuff := observed.cuff.take(observed.cuff.row < len(observed.windows))):
            observed = replace(observed, plain=self.estimator.predict(observed.windows, cuff))
        return super().__call__(observed)
