"""The calibration methods: the ways to bring a model's estimates to a person's readings."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import softmax

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.population import Population
from ppg2abp.models.cuff import NO_READING

#: SBP and DBP as (windows, 2), and their spread, or 1 from a method that knows none.
Adjusted = tuple[np.ndarray, np.ndarray | float]


class Method(ABC):
    """A way to estimate the windows that come after a reading."""

    #: Its value of `cuff_method`, and its key in Intervals.
    name: str
    #: Whether it weighs readings that share a window itself. Others get their average.
    weighs_readings = False
    #: Whether the model is given the readings, each with its PPG, as an input.
    runs_model = False

    def __init__(self, population: Population) -> None:
        self.population = population

    @abstractmethod
    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Calibrate the windows in `rows` with the earlier cuff readings in `evidence`.

        Returns SBP and DBP as (windows, 2), and their SDs, or 1 if the method knows none.
        """


class AsGiven(Method):
    """For estimates that have used the readings already."""

    name = "given"

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Return the model's SBP and DBP unchanged, and a 1 that leaves the intervals unscaled."""
        return evidence.uncalibrated.pressures[rows], 1.0


class ModelsOwn(AsGiven):
    """For a model that takes the readings as an input."""

    name = "model"
    runs_model = True


class Uncalibrated(AsGiven):
    """The method that is given no readings."""

    name = "none"


class Offset(Method):
    name = "offset"

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Shift the model's SBP and DBP by its error at the latest cuff reading.

        The 1 that is returned with them leaves the intervals unscaled.
        """
        history = evidence.history
        shortfall = history.pressures - history.pulse.now[:, :2]
        return evidence.uncalibrated.pressures[rows] + shortfall[evidence.latest[rows]], 1.0


class Scaling(Method):
    name = "scaling"

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Stretch each wave to span 0.95 DBP to 1.05 SBP of the latest reading, as Mahmoud does.

        This returns about the reading, whatever the PPG says.
        """
        estimate, held = evidence.uncalibrated, evidence.cuff.held[rows]
        high, low = 1.05 * held[:, :1], 0.95 * held[:, 1:]
        height_in_wave = np.array([1.0, 0.0])  # of SBP and DBP
        if estimate.abp is not None:
            floor = estimate.abp.min(axis=1, keepdims=True)
            span = np.maximum(np.ptp(estimate.abp, axis=1, keepdims=True), 1e-6)
            height_in_wave = ((estimate.pressures - floor) / span)[rows]
        return low + (high - low) * height_in_wave, 1.0


class Tracked(Method):
    name = "tracker"
    weighs_readings = True

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Estimate SBP, DBP and their SDs by a Kalman filter over all earlier cuff readings."""
        trace, latest = evidence.trace[rows], evidence.latest[rows]
        return self.population.tracker.estimate(trace, evidence.history, latest)


class RecentReadings(Method):
    """The method that cascades of checkpoint format 1 were fitted with. `state` is stored."""

    name = "model"
    AGE_KNOTS_S = (0.0, 10.0, 60.0, 300.0, 1800.0, 7200.0)
    READINGS = 8
    UNIT_MMHG = 10.0
    PERSONAL_GAIN_RANGE = (0.3, 2.0)

    def __init__(self, population: Population, state: dict[str, Any]) -> None:
        """Load the fitted weights with which an old checkpoint averages recent cuff readings."""
        super().__init__(population)
        self.state = {name: np.asarray(values, float) for name, values in state.items()}

    def _by_age(self, name: str, age_s: np.ndarray) -> np.ndarray:
        """Interpolate the stored weights `name` for readings of these ages, in log time."""
        places, knots = np.log1p(np.maximum(age_s, 0)), np.log1p(self.AGE_KNOTS_S)
        return np.stack([np.interp(places, knots, each) for each in self.state[name].T], axis=-1)

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Estimate SBP and DBP as a mean over the latest cuff readings, weighted by their ages.

        Each reading contributes its value plus the change that the pulse shows since. An estimate
        from the pulse alone is averaged in too. The window in which a reading was taken gets that
        reading.
        """
        state, history, trace = self.state, evidence.history, evidence.trace[rows]
        readings = evidence.cuff.recent(self.READINGS)[rows]
        gain_since, gain_from_usual = state["change"].reshape(2, -1, 2)
        now, centre = np.hstack([trace.now, trace.recent]), state["centre"]
        usual = np.hstack([trace.usual[:, :2] - centre, trace.usual[:, 2:4]])
        alone = centre + self.UNIT_MMHG * state["bias"] + usual @ state["level"]
        alone = (alone + (now - np.tile(trace.usual, 2)) @ gain_from_usual)[:, None]

        then = np.hstack([history.pulse.now, history.pulse.recent]) @ gain_since
        change = (now @ gain_since)[:, None] - then[readings]
        pressures = history.pressures[readings]
        # Someone whose pressure is higher than their pulse suggests also swings further.
        excess = (pressures - alone + change) / self.UNIT_MMHG
        personal = np.clip(1 + 0.2 * state["personal_gain"] * excess, *self.PERSONAL_GAIN_RANGE)
        age_s = trace.start_s[:, None] - history.time_s[readings]
        estimates = np.hstack([pressures + self._by_age("gain", age_s) * personal * change, alone])
        trust = np.where(readings[..., None] == NO_READING, -np.inf, self._by_age("trust", age_s))
        weights = softmax(np.hstack([trust, np.zeros_like(alone)]), axis=1)
        at_reading = age_s[:, :1] <= 0
        return np.where(at_reading, pressures[:, 0], (weights * estimates).sum(axis=1)), 1.0


#: The methods that work with any model, by their value of `cuff_method`.
METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Uncalibrated, Offset, Scaling, Tracked)
}
