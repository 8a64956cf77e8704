"""Fitting a tracker on subjects that the model never trained on, where it errs as in use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ppg2abp.calibration.history import History
from ppg2abp.calibration.trace import Trace
from ppg2abp.calibration.tracker import Terms, Tracker
from ppg2abp.models.linear import Linear

# The pull back to the starting values. It weakens as there are more subjects.
GAIN_PENALTY, OFFSET_PENALTY, SPREAD_PENALTY = 20.0, 0.1, 0.1
HUBER_MMHG = 2.0  # smaller errors are weighed as squares
REWEIGHTINGS = 6
LOG_STEP = 1e-4  # for the slope of the loss


@dataclass
class Sample:
    """Windows after a reading, with each one's `latest` reading and its true SBP and DBP."""

    trace: Trace
    history: History
    latest: np.ndarray
    truth: np.ndarray


def _terms(tracker: Tracker, samples: Sequence[Sample]) -> Terms:
    """Run the Kalman filter on each sample's cuff readings, and join the results for all windows.

    Each window gets the weighted readings, their total weight, the pulse's change since and the
    variance. They are kept apart so that the mmHg that a change is worth can be fitted.
    """
    each = [tracker.terms(s.trace, s.history, s.latest, tracker.filter(s.history)) for s in samples]
    return Terms(*(np.concatenate(parts) for parts in zip(*each, strict=True)))


def _log_spreads(tracker: Tracker) -> np.ndarray:
    """Return the Kalman filter's SDs as logs for the optimiser, in a row each for SBP and DBP.

    A row has the SD of the pressure's variation on each time scale, and last that of a cuff's
    error.
    """
    return np.log(np.column_stack([tracker.swing_sd, tracker.cuff_sd]))


def _with_log_spreads(tracker: Tracker, logs: np.ndarray) -> Tracker:
    """Copy a Kalman filter with new SDs, given as the logs that the optimiser works on.

    SBP and then DBP have one for the pressure's variation on each time scale, and last one for a
    cuff's error.
    """
    spreads = np.exp(logs.reshape(2, -1))
    return replace(tracker, swing_sd=spreads[:, :-1].tolist(), cuff_sd=spreads[:, -1].tolist())


def _least_absolute(design: np.ndarray, wanted: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Solve a ridge regression for about the least absolute error, by reweighted least squares."""
    weights = np.zeros(design.shape[1])
    for _ in range(REWEIGHTINGS):
        error = np.abs(wanted - design @ weights)
        weighted = design.T / np.maximum(error, HUBER_MMHG) / len(wanted)
        weights = np.linalg.solve(weighted @ design + np.diag(penalty), weighted @ wanted)
    return weights


def _fit_gains(start: Tracker, current: Tracker, samples: Sequence[Sample], people: int) -> Tracker:
    """Fit how many mmHg each signal of the pulse is worth, with and without a cuff reading.

    `change_gain` acts on a signal's change since a reading, and `alone_gain` on its departure from
    its running mean, where no reading holds. The estimate is linear in both and in a constant
    offset, so they are a regression on the errors of the hand-set tracker `start`, to which a
    penalty pulls them back if there are few `people`. `current` is the tracker as fitted so far,
    whose SDs set the readings' weights and are kept.
    """
    trace = sum((sample.trace for sample in samples[1:]), samples[0].trace)
    truth = np.concatenate([sample.truth for sample in samples])
    terms = _terms(current, samples)
    unexplained = truth - terms.estimate(start.change_gain, start.alone(trace))
    signals = trace.departures.shape[1]
    without_reading = np.column_stack([trace.departures, np.ones(len(truth))])
    penalty = np.append(np.full(2 * signals, GAIN_PENALTY), OFFSET_PENALTY) / people
    steps = []
    for target in range(2):
        alone_share = 1 - terms.weight[:, [target]]  # the weight that the readings have lost
        design = np.hstack([terms.change[:, target], alone_share * without_reading])
        steps.append(_least_absolute(design, unexplained[:, target], penalty))
    change_step, alone_step, offset = np.split(np.array(steps), [signals, 2 * signals], axis=1)
    level = Linear.from_state(start.level)
    level.intercept = level.intercept + offset[:, 0]
    return replace(
        current,
        level=level.to_state(),
        alone_gain=(start.alone_gain + alone_step).tolist(),
        change_gain=(start.change_gain + change_step).tolist(),
    )


def _fit_spreads(
    start: Tracker, current: Tracker, samples: Sequence[Sample], people: int
) -> Tracker:
    """Fit the SDs of the pressure's variation on each time scale, and of the cuff's error.

    They maximise the likelihood of the samples' true pressures under the Kalman filter `current`,
    as fitted so far. A penalty pulls them towards those of the hand-set `start` if there are few
    `people`. The errors have long tails, so they are taken to follow Laplace's distribution.
    """
    truth = np.concatenate([sample.truth for sample in samples])
    alone = np.concatenate([current.alone(sample.trace) for sample in samples])

    def losses(logs: np.ndarray) -> np.ndarray:
        """Return the penalised negative log-likelihood of SBP and of DBP under these log SDs."""
        terms = _terms(_with_log_spreads(current, logs), samples)
        error, scale = (
            truth - terms.estimate(current.change_gain, alone),
            np.sqrt(terms.variance / 2),
        )
        pull = SPREAD_PENALTY / people * np.square(logs - _log_spreads(start)).sum(axis=1)
        return (np.abs(error) / scale + np.log(scale)).mean(axis=0) + pull

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the total loss, and its gradient by finite differences, for the optimiser."""
        logs = flat.reshape(2, -1)
        here = losses(logs)
        # SBP and DBP do not act on each other, so one step gives the slope for both.
        steps = LOG_STEP * np.eye(logs.shape[1])
        slopes = [(losses(logs + step) - here) / LOG_STEP for step in steps]
        return here.sum(), np.transpose(slopes).ravel()

    first, limits = _log_spreads(current).ravel(), {"maxiter": 6, "maxfun": 8}
    best = minimize(loss_and_gradient, first, jac=True, method="L-BFGS-B", options=limits)
    return _with_log_spreads(current, best.x)


def fit_tracker(start: Tracker, samples: Sequence[Sample], people: int) -> Tracker:
    """Fit a tracker to windows whose true pressures are known, beginning from hand-set values.

    What the pulse's signals are worth in mmHg (the gains) and how much pressure varies (the SDs)
    depend on each other, so they are fitted in turn.
    """
    tracker = _fit_gains(start, start, samples, people)
    tracker = _fit_spreads(start, tracker, samples, people)
    return _fit_gains(start, tracker, samples, people)
