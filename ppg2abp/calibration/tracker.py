"""A Kalman filter for a person's pressure, which learns their level from every reading.

A person's level is the lasting part of their pressure. The filter's model is

    pressure = what the pulse suggests + their level + swings that fade over days to seconds
    reading  = pressure + the cuff's error

It is linear, so it amounts to a weight w for each earlier reading, and the estimate is

    sum(w * reading) + gain * sum(w * the pulse's change since) + (1 - sum(w)) * `Tracker.alone`

The pulse at each reading is filtered along with its pressure. That keeps those sums up to date
at a fixed cost, however many readings there are.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppg2abp.calibration.history import History
from ppg2abp.calibration.trace import MEMORY_S, SIGNALS, Trace
from ppg2abp.models.cuff import NO_READING
from ppg2abp.models.linear import Linear
from ppg2abp.models.trivial import person_features

DAY_S = 86_400.0
#: How long the level, and then each swing, takes to fade to 1/e.
SWINGS_S = np.array([np.inf, 3 * DAY_S, 7200.0, 600.0, 40.0])
# Once the sensor has been off, each signal is trusted this far, and less as the days pass.
TRUST = np.array([0.9, 0.9, 0.9, 0.9, 0.0, 1.0])
TRUST_S = np.array([4, 4, 4, 4, 4, 30]) * DAY_S
# A pulse this far from a reading says little of the quick departures, and of the slow ones.
AWAY_S = np.repeat([MEMORY_S["recent"], 1800.0], len(SIGNALS))
SLOW = slice(len(SIGNALS), None)  # the slow departures, after the quick ones
CHANGE_ERROR = 0.5  # the SD of an estimated change, as a share of its size
# A reading is surprising if its SBP or DBP is this far from the estimate, in both measures.
SURPRISE_SDS, SURPRISE_MMHG = 4.0, np.array([35.0, 25.0])
BLOCK_WINDOWS = 2048


class WeightedSums(NamedTuple):
    """Sums over earlier readings, each times its weight. The last axis holds a part's columns.

    `usual` sums the pulse's usual signals, and `trusted` the weights, each times how far that
    signal can still be compared with the reading's.
    """

    pressure: np.ndarray
    weight: np.ndarray
    departures: np.ndarray
    usual: np.ndarray
    trusted: np.ndarray

    @classmethod
    def unpack(cls, columns: np.ndarray) -> "WeightedSums":
        """Name the columns of the Kalman filter's state, as writable views of the last axis.

        They are weighted sums over cuff readings: of the pressure, of the weights themselves, and
        of the pulse's signals at each reading. One array holds them, since the filter updates all
        alike.
        """
        return cls(*np.split(columns, np.cumsum(PART_COLUMNS)[:-1], axis=-1))

    def terms(self, departures: np.ndarray, usual: np.ndarray, variance: np.ndarray) -> "Terms":
        """Return the weighted cuff readings, their total weight, and the pulse's change since them.

        An estimate of pressure is made of these, and its `variance` is passed along. `usual` has
        the long running mean of each of the pulse's present signals, and `departures` how far they
        are from it. The change is the present signal minus its weighted value at the readings.
        """
        change = self.weight * departures[:, None] - self.departures
        change[..., SLOW] += self.trusted * usual[:, None] - self.usual
        return Terms(self.pressure[..., 0], self.weight[..., 0], change, variance)


PART_COLUMNS = (1, 1, 2 * len(SIGNALS), len(SIGNALS), len(SIGNALS))


class Filtered(NamedTuple):
    """The filter's state after each reading.

    `means` is (readings, SBP and DBP, swings, columns of WeightedSums). `surprise_mmhg` is how far
    a surprising reading was from the estimate, and 0 for the others. A `doubted` one was given
    little weight. `level_variance` is that of the person's level before any reading, as now held.
    """

    means: np.ndarray
    covariances: np.ndarray
    surprise_mmhg: np.ndarray
    doubted: np.ndarray
    level_variance: np.ndarray

    @classmethod
    def with_room(cls, count: int, known: "Filtered | None") -> "Filtered":
        """Allocate arrays for the Kalman filter's state after each of `count` cuff readings.

        The states that are `known` for the first readings are copied in, and the rest are zero.
        """
        swings = len(SWINGS_S)
        means, covariances = (np.zeros((count, 2, swings, n)) for n in (sum(PART_COLUMNS), swings))
        surprise_mmhg, level_variance = np.zeros((2, count, 2))
        state = cls(means, covariances, surprise_mmhg, np.zeros(count, bool), level_variance)
        for values, earlier in zip(state, known or (), strict=False):
            values[: len(earlier)] = earlier
        return state


class Terms(NamedTuple):
    """The sums in the estimate's equation for some windows, and the estimate's variance."""

    readings: np.ndarray
    weight: np.ndarray
    change: np.ndarray
    variance: np.ndarray

    def estimate(self, change_gain: list[list[float]], alone: np.ndarray) -> np.ndarray:
        """Estimate SBP and DBP: the weighted readings, plus what the pulse's change since is worth.

        Whatever weight the readings no longer have goes to `alone`, the estimate without them.
        """
        return self.readings + (self.change * change_gain).sum(axis=2) + (1 - self.weight) * alone


def level_features(trace: Trace) -> dict[str, np.ndarray]:
    """Return the features for guessing a person's lasting pressure when they have no cuff reading.

    They are the running means of the model's SBP and DBP and of heart rate, and the demographics.
    """
    sbp, dbp, *_, heart_rate = trace.usual.T
    return {"sbp": sbp, "dbp": dbp, "heart_rate": heart_rate} | person_features(trace.person)


def _swings_left(elapsed_s: np.ndarray) -> np.ndarray:
    """Return how much of each swing in a person's pressure is left after these times, from 0 to 1.

    A swing is a passing rise or fall with its own time constant, so an old reading says little of
    the quick ones.
    """
    return np.exp(-np.abs(elapsed_s)[:, None] / SWINGS_S)


def _still_comparable(elapsed_s: np.ndarray, same_wear: np.ndarray) -> np.ndarray:
    """Return factors from 0 to 1 that discount the pulse at a cuff reading `elapsed_s` ago.

    There is one for each column of the Kalman filter's state, and all are 1 while the sensor stays
    on (`same_wear`). Once it has been put on anew, the pulse's long running means may differ for
    that reason alone, so they count for less, and for less again as days pass.
    """
    after_refitting = TRUST * np.exp(-np.abs(elapsed_s)[:, None] / TRUST_S)
    columns = np.ones((len(elapsed_s), sum(PART_COLUMNS)))
    parts = WeightedSums.unpack(columns)
    parts.usual[:] = parts.trusted[:] = np.where(same_wear[:, None], 1.0, after_refitting)
    return columns


def _measurements(history: History) -> np.ndarray:
    """Return what each reading gives the Kalman filter, as (readings, SBP and DBP, columns).

    That is its pressures and the pulse's signals at the time, laid out as WeightedSums. Passing
    changes in the pulse count for less the farther the nearest window was from the reading.
    """
    columns = np.ones((len(history), 2, sum(PART_COLUMNS)))
    parts = WeightedSums.unpack(columns)
    nearness = np.exp(-history.away_s[:, None] / AWAY_S)
    parts.pressure[..., 0] = history.pressures
    parts.departures[:] = (history.pulse.departures * nearness)[:, None]
    parts.usual[:] = history.pulse.usual[:, None]
    return columns


def _generations(previous: np.ndarray, first: int) -> list[np.ndarray]:
    """Batch the cuff readings from number `first` on, so that a Kalman filter takes many at once.

    `previous` has the number of the reading before each, which must be in an earlier batch. So
    everyone's first reading is filtered together, then everyone's second, and so on.
    """
    done = np.append(np.arange(len(previous)) < first, True)  # the last stands for NO_READING
    waiting, groups = np.arange(first, len(previous)), []
    while len(waiting):
        ready = done[previous[waiting]]
        groups.append(waiting[ready])
        done[waiting[ready]], waiting = True, waiting[~ready]
    return groups


@dataclass
class Tracker:
    """Each list has a row for SBP and one for DBP. All spreads are SDs in mmHg.

    `level` is a Linear's state, on `level_features`. The gains act on a Trace's departures: with
    no reading, and on their change since one. `known_age` scales the lasting level's spread for a
    person whose age is known, and `unrest` widens the intervals of one whose pulse varies much.
    With `unusual_levels`, repeated readings free a person's level from their population's.
    """

    level: dict[str, Any]
    alone_gain: list[list[float]]
    change_gain: list[list[float]]
    swing_sd: list[list[float]]
    cuff_sd: list[float]
    known_age: list[float]
    unrest: list[float]
    unusual_levels: bool = False

    def alone(self, trace: Trace) -> np.ndarray:
        """Estimate SBP and DBP from the pulse and the person's demographics, with no reading."""
        level = Linear.from_state(self.level)(level_features(trace))
        return level + trace.departures @ np.transpose(self.alone_gain)

    def filter(self, history: History, known: Filtered | None = None) -> Filtered:
        """Run a Kalman filter over the cuff readings, and return its state after each of them.

        The state is the mean and covariance of a person's lasting pressure (level) and of passing
        rises and falls (swings) that fade over seconds to days. A reading far from what was
        expected is either given little weight or taken as a real change. `known` has the states of
        the first readings, which are not worked out again.
        """
        done = 0 if known is None else len(known.means)
        if known is not None and done == len(history):
            return known
        state, previous = Filtered.with_room(len(history), known), history.previous
        measured, alone = _measurements(history), self.alone(history.pulse)
        has_age = np.isfinite(history.pulse.person[:, 0, None, None])
        variances = np.where(has_age, self.swing_variances(True), self.swing_variances(False))
        same_wear = history.pulse.wear == history.pulse.wear[previous]
        elapsed_s = history.time_s - history.time_s[previous]
        left, kept = _swings_left(elapsed_s), _still_comparable(elapsed_s, same_wear)
        left[previous == NO_READING] = 0
        for rows in _generations(previous, done):
            # Predict: the swings fade, and new ones take their place.
            fade = left[rows, None, :, None]
            mean = state.means[previous[rows]] * fade * kept[rows, None, None]
            fresh = np.eye(len(SWINGS_S)) * variances[rows, ..., None] * (1 - fade**2)
            covariance = state.covariances[previous[rows]] * fade * fade.mT + fresh
            expected = mean.sum(axis=2)

            # A surprise is either the reading's error, or a real change of the level.
            variance = covariance.sum(axis=(2, 3)) + np.square(self.cuff_sd)
            pulse = WeightedSums.unpack(measured[rows, 0])
            terms = WeightedSums.unpack(expected).terms(pulse.departures, pulse.usual, variance)
            error = history.pressures[rows] - terms.estimate(self.change_gain, alone[rows])
            surprise, doubted = _judge(error, variance, rows, history, alone, state)
            covariance[~doubted, :, 0, 0] += np.square(surprise[~doubted])
            noise = np.tile(np.square(self.cuff_sd, dtype=float), (len(rows), 1))
            noise[doubted] += np.square(surprise[doubted]).max(axis=1, keepdims=True)

            # Update: each swing takes its share of the reading's difference from the prediction.
            shared = covariance.sum(axis=-1, keepdims=True)
            gain = shared / (shared.sum(axis=-2, keepdims=True) + noise[..., None, None])
            state.means[rows] = mean + gain * (measured[rows] - expected)[:, :, None]
            state.covariances[rows] = covariance - gain * shared.mT
            state.surprise_mmhg[rows], state.doubted[rows] = surprise, doubted

            if self.unusual_levels:
                is_first = previous[rows, None] == NO_READING
                before = state.level_variance[previous[rows]]
                state.level_variance[rows] = np.where(is_first, variances[rows, :, 0], before)
                state.level_variance[rows[~doubted]] += np.square(surprise[~doubted])
                repeated = rows[~is_first[:, 0] & ~doubted]
                self._free_level(state, repeated, measured[repeated], alone[repeated])
        return state

    def _free_level(
        self, state: Filtered, rows: np.ndarray, measured: np.ndarray, alone: np.ndarray
    ) -> None:
        """Widen the prior of a level that the readings up to these `rows` put far from the usual.

        A normal prior would pull a hypertensive person down for days. Its SD is raised to the
        level's distance from `alone`, and the state becomes what it would have been with that SD
        from the start. That is an update by a level of 0 with negative precision.
        """
        mean, covariance = state.means[rows], state.covariances[rows]
        level, pulse = WeightedSums.unpack(mean[:, :, 0]), WeightedSums.unpack(measured[:, 0])
        terms = level.terms(pulse.departures, pulse.usual, covariance[:, :, 0, 0])
        distance_mmhg = terms.estimate(self.change_gain, alone) - alone
        wider = np.maximum(state.level_variance[rows], distance_mmhg**2)
        precision = (1 / wider - 1 / state.level_variance[rows])[..., None, None]
        shared = covariance[..., :1]
        gain = precision * shared / (1 + precision * covariance[..., :1, :1])
        state.means[rows] = mean - gain * mean[:, :, :1]
        state.covariances[rows] = covariance - gain * shared.mT
        state.level_variance[rows] = wider

    def swing_variances(self, has_age: bool) -> np.ndarray:
        """Return the variances of the level and of each swing, in a row each for SBP and DBP."""
        variances = np.square(self.swing_sd, dtype=float)
        if has_age:
            variances[:, 0] *= np.square(self.known_age)
        return variances

    def usual_pressure_sd(self, readings: int, gap_s: float, has_age: bool) -> np.ndarray:
        """Return the SD of a person's usual SBP and DBP, given some readings `gap_s` apart.

        Their usual pressure is their level, with the swings that outlast a day.
        """
        variances, time_s = self.swing_variances(has_age), gap_s * np.arange(readings)
        left = _swings_left(np.subtract.outer(time_s, time_s).ravel())
        between = (variances @ left.T).reshape(2, readings, readings)
        between += np.square(self.cuff_sd)[:, None, None] * np.eye(readings)
        lasting = variances * (SWINGS_S > DAY_S)
        shared = (lasting @ _swings_left(time_s).T)[..., None]
        explained = (shared.mT @ np.linalg.solve(between, shared)).ravel()
        return np.sqrt(lasting.sum(axis=1) - explained)

    def held_reading_sd(self, elapsed_s: np.ndarray) -> np.ndarray:
        """Return the SD of the difference between two readings, for each time between them."""
        faded = (1 - _swings_left(elapsed_s)) @ np.square(self.swing_sd).T
        return np.sqrt(2 * (faded + np.square(self.cuff_sd)))

    def filtered(self, history: History) -> Filtered:
        """Return the Kalman filter's belief about a person's pressure after each cuff reading.

        It holds means and covariances, and marks the readings that were surprising or doubted. It
        is cached in `history`, so that a live stream has to filter only its new readings.
        """
        history.cache[id(self)] = self.filter(history, history.cache.get(id(self)))
        return history.cache[id(self)]

    def terms(self, trace: Trace, history: History, latest: np.ndarray, state: Filtered) -> Terms:
        """Project the Kalman filter's `state` from the `latest` cuff reading to each window.

        Returns what an estimate is made of: the weighted readings, their total weight, the pulse's
        change since them, and the variance. As time passes, any short-lived rise or fall that a
        reading showed fades, and the variance grows.
        """
        same_wear = trace.wear == history.pulse.wear[latest]
        elapsed_s = trace.start_s - history.time_s[latest]
        left, kept = _swings_left(elapsed_s), _still_comparable(elapsed_s, same_wear)
        over_swings = (left[:, None, None] @ state.means[latest])[:, :, 0]
        sums = WeightedSums.unpack(over_swings * kept[:, None])
        variance = np.einsum("ns,nkst,nt->nk", left, state.covariances[latest], left)
        variance += (1 - left**2) @ np.square(self.swing_sd).T + np.square(self.cuff_sd)
        return sums.terms(trace.departures, trace.usual, variance)

    def estimate(
        self, trace: Trace, history: History, latest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate SBP, DBP and their SDs from past cuff readings and the pulse's change since.

        `trace` has the windows' pulse signals, and `latest` each one's last reading in `history`. A
        Kalman filter weighs the readings. The SDs widen where the pulse varies much or has moved
        far.
        """
        state, gain = self.filtered(history), np.array(self.change_gain)
        pressures, spreads = np.empty((2, len(trace), 2))
        for first in range(0, len(trace), BLOCK_WINDOWS):  # in blocks, to bound the memory
            rows = slice(first, first + BLOCK_WINDOWS)
            block = trace[rows]
            terms = self.terms(block, history, latest[rows], state)
            pressures[rows] = terms.estimate(self.change_gain, self.alone(block))
            moved = (terms.change * gain).sum(axis=2)
            restless = self.unrest * (block.unrest @ np.abs(gain[:, SLOW]).T)
            spreads[rows] = np.sqrt(terms.variance + restless**2 + (CHANGE_ERROR * moved) ** 2)
        return pressures, spreads


def _judge(
    error: np.ndarray,
    variance: np.ndarray,
    rows: np.ndarray,
    history: History,
    alone: np.ndarray,
    state: Filtered,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the cuff readings that are far from the Kalman filter's prediction, and which to doubt.

    For the readings in `rows`, it returns the `error` where that is surprisingly large for its
    `variance` (and otherwise 0), and whether each is doubted. A surprising reading may be a typing
    error, so it is doubted unless the one before was doubted for a change the same way. Between a
    first reading and a surprising second one, the one nearer to `alone`, the estimate without
    readings, is believed.
    """
    previous = history.previous[rows]
    limit_mmhg = np.maximum(SURPRISE_SDS * np.sqrt(variance), SURPRISE_MMHG)
    surprising = (np.abs(error) > limit_mmhg) & (previous != NO_READING)[:, None]
    surprise = np.where(surprising, error, 0.0)
    same_way = (surprise * state.surprise_mmhg[previous] > 0).any(axis=1)
    confirmed = state.doubted[previous] & same_way
    oddness = np.abs(history.pressures - alone).sum(axis=1)
    is_second = history.previous[previous] == NO_READING
    corrects_first = is_second & (oddness[rows] < oddness[previous])
    return surprise, surprising.any(axis=1) & ~confirmed & ~corrects_first
