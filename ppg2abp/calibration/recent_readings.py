"""The use of readings that cascades of checkpoint format 1 were fitted with.

Each of the latest readings gives an estimate: its value plus the change that the PPG shows since.
The network's uncalibrated level gives one more. They are weighted by the readings' ages.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.population import Population

AGE_KNOTS_S = (0.0, 10.0, 60.0, 300.0, 1800.0, 7200.0)
READINGS = 8
UNIT_MMHG = 10.0
PERSONAL_GAIN_RANGE = (0.3, 2.0)


class RecentReadings(Method):
    name = "model"

    def __init__(self, population: Population, state: dict[str, Any]) -> None:
        super().__init__(population)
        self.state = {name: np.asarray(values, float) for name, values in state.items()}

    def _by_age(self, name: str, age_s: np.ndarray) -> np.ndarray:
        places, knots = np.log1p(np.maximum(age_s, 0)), np.log1p(AGE_KNOTS_S)
        return np.stack([np.interp(places, knots, each) for each in self.state[name].T], axis=-1)

    def after_reading(self, observed: Observed, rows: np.ndarray) -> tuple[np.ndarray, float]:
        state, history, trace = self.state, observed.history, observed.trace[rows]
        earlier, previous = [observed.latest[rows]], np.append(history.previous, -1)
        for _ in range(READINGS - 1):
            earlier.append(previous[earlier[-1]])
        which = np.column_stack(earlier)
        since, from_usual = state["change"].reshape(2, -1, 2)
        now, centre = np.hstack([trace.now, trace.recent]), state["centre"]
        usual = np.hstack([trace.usual[:, :2] - centre, trace.usual[:, 2:4]])
        alone = centre + UNIT_MMHG * state["bias"] + usual @ state["level"]
        alone = (alone + (now - np.tile(trace.usual, 2)) @ from_usual)[:, None]

        then = np.hstack([history.pulse.now, history.pulse.recent]) @ since
        change, reading = (now @ since)[:, None] - then[which], history.pressures[which]
        # Someone whose pressure is higher than their pulse suggests also swings further.
        surprise = (reading - alone + change) / UNIT_MMHG
        personal = np.clip(1 + 0.2 * state["personal_gain"] * surprise, *PERSONAL_GAIN_RANGE)
        age_s = trace.start_s[:, None] - history.time_s[which]
        estimates = np.hstack([reading + self._by_age("gain", age_s) * personal * change, alone])
        score = np.where(which[..., None] < 0, -np.inf, self._by_age("trust", age_s))
        blended = (softmax(np.hstack([score, 0 * alone]), axis=1) * estimates).sum(axis=1)
        return np.where(age_s[:, :1] <= 0, reading[:, 0], blended), 1.0
