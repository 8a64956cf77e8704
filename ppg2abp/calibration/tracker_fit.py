"""Fitting a tracker on subjects that the model never trained on, where it errs as in use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ppg2abp.calibration.history import History
from ppg2abp.calibration.trace import Trace
from ppg2abp.calibration.tracker import Tracker
from ppg2abp.models.linear import Linear

# The pull back to the starting values. It weakens as more subjects speak.
GAIN_PENALTY, SPREAD_PENALTY = 20.0, 0.1
HUBER_MMHG = 2.0
STEP = 1e-4


@dataclass
class Sample:
    """Windows after a reading, with their reference."""

    trace: Trace
    history: History
    latest: np.ndarray
    truth: np.ndarray


def _terms(tracker: Tracker, samples: Sequence[Sample]) -> list[np.ndarray]:
    found = [
        tracker.terms(s.trace, s.history, s.latest, tracker.filter(s.history)) for s in samples
    ]
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def _with_spreads(tracker: Tracker, logs: np.ndarray) -> Tracker:
    spreads = np.exp(logs.reshape(2, -1))
    return replace(tracker, swing_sd=spreads[:, :-1].tolist(), cuff_sd=spreads[:, -1].tolist())


def _log_spreads(tracker: Tracker) -> np.ndarray:
    return np.log(np.column_stack([tracker.swing_sd, tracker.cuff_sd]))


def _fit_gains(start: Tracker, now: Tracker, samples: Sequence[Sample], people: int) -> Tracker:
    """The gains and the level's offset with about the least absolute error, by reweighting."""
    trace = sum((sample.trace for sample in samples[1:]), samples[0].trace)
    truth = np.concatenate([sample.truth for sample in samples])
    readings, weight, change, _ = _terms(now, samples)
    rest, fitted = 1 - weight, []
    left = truth - readings - (change * start.change_gain).sum(axis=2) - rest * start.alone(trace)
    unread = np.column_stack([trace.departures, np.ones(len(truth))])
    penalty = np.diag([GAIN_PENALTY / people] * 24 + [0.1 / people])
    for target in range(2):
        design = np.hstack([change[:, target], rest[:, [target]] * unread])
        step = np.zeros(design.shape[1])
        for _ in range(6):
            error = np.abs(left[:, target] - design @ step)
            weighted = design.T / np.maximum(error, HUBER_MMHG) / len(truth)
            step = np.linalg.solve(weighted @ design + penalty, weighted @ left[:, target])
        fitted.append(step)
    change_step, alone_step, offset = np.split(np.array(fitted), [12, 24], axis=1)
    level = Linear.from_state(start.level)
    level.intercept = level.intercept + offset[:, 0]
    return replace(
        now,
        level=level.to_state(),
        alone_gain=(start.alone_gain + alone_step).tolist(),
        change_gain=(start.change_gain + change_step).tolist(),
    )


def _fit_spreads(start: Tracker, now: Tracker, samples: Sequence[Sample], people: int) -> Tracker:
    """The most likely spreads, for errors with long tails."""
    truth = np.concatenate([sample.truth for sample in samples])
    alone = np.concatenate([now.alone(sample.trace) for sample in samples])

    def losses(logs: np.ndarray) -> np.ndarray:
        readings, weight, change, variance = _terms(_with_spreads(now, logs), samples)
        error = truth - readings - (change * now.change_gain).sum(axis=2) - (1 - weight) * alone
        scale = np.sqrt(variance / 2)
        pull = SPREAD_PENALTY / people * np.square(logs - _log_spreads(start)).sum(axis=1)
        return (np.abs(error) / scale + np.log(scale)).mean(axis=0) + pull

    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        logs = flat.reshape(2, -1)
        here = losses(logs)
        # SBP and DBP do not act on each other, so one step gives the slope for both.
        slopes = [(losses(logs + STEP * step) - here) / STEP for step in np.eye(logs.shape[1])]
        return here.sum(), np.transpose(slopes).ravel()

    first, limits = _log_spreads(now).ravel(), {"maxiter": 6, "maxfun": 8}
    found = minimize(with_gradient, first, jac=True, method="L-BFGS-B", options=limits)
    return _with_spreads(now, found.x)


def fit_tracker(start: Tracker, samples: Sequence[Sample], people: int) -> Tracker:
    tracker = _fit_gains(start, start, samples, people)
    tracker = _fit_spreads(start, tracker, samples, people)
    return _fit_gains(start, tracker, samples, people)
