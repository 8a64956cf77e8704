"""A Kalman filter for a person's pressure, which learns their level from every reading.

Pressure is what the pulse suggests, plus a lasting level of the person's own, plus swings that
fade over days, hours, minutes and seconds. A reading measures their sum with a cuff's error. The
filter is linear, so it amounts to a weight for each reading, and the estimate is

    sum of weight * (reading + the change in the pulse since) + the rest * the estimate without one

It filters each reading's signals along with its pressure, which keeps those sums up to date at a
fixed cost however many readings there are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.calibration.history import History
from ppg2abp.calibration.trace import RECENT_S, Trace
from ppg2abp.models.linear import Linear
from ppg2abp.models.trivial import person_features

DAY_S = 86_400.0
SWINGS_S = np.array([np.inf, 3 * DAY_S, 7200.0, 600.0, 40.0])
# Once the sensor has been off, each signal is trusted this far, and less as the days pass.
TRUST = np.array([0.9, 0.9, 0.9, 0.9, 0.0, 1.0])
TRUST_S = np.array([4, 4, 4, 4, 4, 30]) * DAY_S
AWAY_S = np.repeat([RECENT_S, 1800.0], 6)  # a pulse this far from a reading says little of it
# The filtered columns of a reading.
PRESSURE, WEIGHT, DEPARTURES, USUAL, TRUSTED = 0, 1, slice(2, 14), slice(14, 20), slice(20, 26)
CHANGE_ERROR = 0.5  # the SD of an estimated change, as a share of its size
BLOCK_WINDOWS = 2048


def level_features(trace: Trace) -> dict[str, np.ndarray]:
    sbp, dbp, *_, heart_rate = trace.usual.T
    return {"sbp": sbp, "dbp": dbp, "heart_rate": heart_rate} | person_features(trace.person)


def _fading(elapsed_s: np.ndarray, same_session: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is left of each swing, and of each filtered column."""
    elapsed_s = np.abs(elapsed_s)[:, None]
    trust = np.where(same_session[:, None], 1.0, TRUST * np.exp(-elapsed_s / TRUST_S))
    columns = np.hstack([np.ones((len(trust), USUAL.start)), trust, trust])
    return np.exp(-elapsed_s / SWINGS_S), columns


@dataclass
class Tracker:
    """Each list has a row for SBP and one for DBP. All spreads are SDs in mmHg.

    `level` is a Linear's state, on `level_features`. The gains act on a Trace's departures: with
    no reading, and on their change since one. `known_age` scales the lasting level's spread for a
    person whose age is known, and `unrest` widens the intervals of one whose pulse varies much.
    """

    level: dict[str, Any]
    alone_gain: list[list[float]]
    change_gain: list[list[float]]
    swing_sd: list[list[float]]
    cuff_sd: list[float]
    known_age: list[float]
    unrest: list[float]

    def alone(self, trace: Trace) -> np.ndarray:
        """The estimate with no reading."""
        level = Linear.from_state(self.level)(level_features(trace))
        return level + trace.departures @ np.transpose(self.alone_gain)

    def filter(self, history: History, known: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Means (readings, 2, swings, columns) and covariances after each reading.

        `known` is this result for the first readings.
        """
        count, done = len(history), 0 if known is None else len(known[0])
        if known is not None and done == count:
            return known
        pulse, previous = history.pulse, history.previous
        values = np.ones((count, 2, TRUSTED.stop))
        values[..., PRESSURE], values[..., USUAL] = history.pressures, pulse.usual[:, None]
        nearness = np.exp(-history.away_s[:, None] / AWAY_S)
        values[..., DEPARTURES] = (pulse.departures * nearness)[:, None]
        means = np.zeros((count, 2, len(SWINGS_S), TRUSTED.stop))
        covariances = np.zeros((count, 2, len(SWINGS_S), len(SWINGS_S)))
        if known is not None:
            means[:done], covariances[:done] = known
        variances = np.tile(np.square(self.swing_sd), (count, 1, 1))
        variances[np.isfinite(pulse.person[:, 0]), :, 0] *= np.square(self.known_age)
        same_session = pulse.session == pulse.session[previous]
        left, kept = _fading(history.time_s - history.time_s[previous], same_session)
        left[previous < 0] = 0
        # Everyone's first reading at once, then everyone's second, and so on.
        rows = done + np.flatnonzero(previous[done:] < done)
        while len(rows):
            fade = left[rows, None, :, None]
            mean = means[previous[rows]] * fade * kept[rows, None, None]
            fresh = np.eye(len(SWINGS_S)) * variances[rows, ..., None] * (1 - fade**2)
            covariance = covariances[previous[rows]] * fade * fade.mT + fresh
            shared = covariance.sum(axis=-1, keepdims=True)
            total = shared.sum(axis=-2, keepdims=True) + np.square(self.cuff_sd)[:, None, None]
            means[rows] = mean + shared / total * (values[rows] - mean.sum(axis=2))[:, :, None]
            covariances[rows] = covariance - shared / total * shared.mT
            rows = rows[rows + 1 < count] + 1
            rows = rows[previous[rows] >= 0]
        return means, covariances

    def terms(
        self, trace: Trace, history: History, latest: np.ndarray, filtered: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The readings' weighted sum, their weight, the pulse's change since, and the variance."""
        means, covariances = filtered
        same_session = trace.session == history.pulse.session[latest]
        left, kept = _fading(trace.start_s - history.time_s[latest], same_session)
        sums = (left[:, None, None] @ means[latest])[:, :, 0] * kept[:, None]
        change = sums[..., [WEIGHT]] * trace.departures[:, None] - sums[..., DEPARTURES]
        change[..., 6:] += sums[..., TRUSTED] * trace.usual[:, None] - sums[..., USUAL]
        variance = np.einsum("ns,nkst,nt->nk", left, covariances[latest], left)
        variance += (1 - left**2) @ np.square(self.swing_sd).T + np.square(self.cuff_sd)
        return sums[..., PRESSURE], sums[..., WEIGHT], change, variance

    def estimate(
        self, trace: Trace, history: History, latest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pressures and their spreads, for windows that all come after a reading."""
        filtered = history.cache[id(self)] = self.filter(history, history.cache.get(id(self)))
        pressures, spreads = np.empty((2, len(trace), 2))
        gain = np.array(self.change_gain)
        for first in range(0, len(trace), BLOCK_WINDOWS):
            rows = slice(first, first + BLOCK_WINDOWS)
            own = trace[rows]
            readings, weight, change, variance = self.terms(own, history, latest[rows], filtered)
            moved = (change * gain).sum(axis=2)
            pressures[rows] = readings + moved + (1 - weight) * self.alone(own)
            restless = self.unrest * (own.unrest @ np.abs(gain[:, 6:]).T)
            spreads[rows] = np.sqrt(variance + restless**2 + (CHANGE_ERROR * moved) ** 2)
        return pressures, spreads
