"""What is fitted on subjects that the weights never saw: cuff conditioning and intervals."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.scoring import chunks
from ppg2abp.inference import calibration
from ppg2abp.inference.intervals import Intervals
from ppg2abp.models.estimator import Cuff, Estimate, Estimator
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.models.protocol import scored_rows, take_readings
from ppg2abp.models.tracker import Queries, Trace, Tracker
from ppg2abp.models.trivial import reference

PERIODS_S = {math.inf: 1.0, 1800.0: 1.0, 300.0: 0.3}  # between readings, with their weights
MIN_SUBJECTS = 5


@dataclass
class HeldOut:
    """A model's uncalibrated estimates, without waveforms, for windows it did not train on."""

    estimator: Estimator
    windows: Windows
    plain: Estimate

    @classmethod
    def of(cls, estimator: Estimator, windows: Windows) -> "HeldOut":
        parts = [vars(replace(estimator.predict(c.blind()), abp=None)) for c in chunks(windows)]
        names = [name for name, value in parts[0].items() if value is not None]
        joined = {name: np.concatenate([part[name] for part in parts]) for name in names}
        return cls(estimator, windows, Estimate(**joined))

    def calibrated(self, method: str, cuff: Cuff) -> Estimate:
        windows = self.windows.blind()
        return calibration.apply(method, self.estimator, self.plain, windows, cuff)


def fit_tracker(start: Tracker, parts: list[HeldOut]) -> Tracker:
    """A copy of `start`, fitted unless there are too few subjects to improve on it."""
    tracker = copy.deepcopy(start)
    traces, queries, weights, first = [], [], [], 0
    for part in parts:
        assert part.plain.change is not None
        traces.append(Trace.of(part.windows, part.plain.pressures, part.plain.change))
        for period_s, weight in PERIODS_S.items():
            cuff = take_readings(part.windows, period_s)
            found = Queries.of(part.windows, cuff)
            found = found[torch.from_numpy(np.isin(found.row, scored_rows(part.windows, cuff)))]
            earlier = torch.where(found.reading_row < 0, -1, found.reading_row + first)
            queries.append((found.row + first, earlier, found.reading))
            weights.append(torch.full(found.row.shape, weight))
        first += len(part.windows)
    subjects = sum(part.windows.table["subject"].nunique() for part in parts)
    if subjects >= MIN_SUBJECTS and sum(map(len, weights)):
        trace = Trace(torch.cat([t.time_s for t in traces]), torch.cat([t.signals for t in traces]))
        truth = torch.from_numpy(np.vstack([reference(part.windows)[:, :2] for part in parts]))
        joined = Queries(*map(torch.cat, zip(*queries, strict=True)))
        tracker.fit(trace, joined, truth.float(), torch.cat(weights))
    return tracker


def cross_fit_trackers(whole: NetworkEstimator, parts: list[HeldOut]) -> None:
    """Fit the final tracker on every part, and each part's own on the others."""
    start = whole.tracker
    whole.tracker = fit_tracker(start, parts)
    for part in parts if len(parts) > 1 else []:
        assert isinstance(part.estimator, NetworkEstimator)
        part.estimator.tracker = fit_tracker(start, [other for other in parts if other is not part])


def fit_intervals(parts: list[HeldOut]) -> Intervals:
    intervals = Intervals()
    methods = ["none", "offset", "scaling"] if parts else []
    for method in methods + ["model"] * any(part.estimator.uses_cuff for part in parts):
        found = []
        for part in parts:
            windows = part.windows
            for period_s in [None] if method == "none" else PERIODS_S:
                cuff = None if period_s is None else take_readings(windows, period_s)
                estimate = part.plain if cuff is None else part.calibrated(method, cuff)
                age_s = np.zeros(len(windows)) if cuff is None else calibration.age_s(windows, cuff)
                error = estimate.pressures - reference(windows)[:, :2]
                subjects = windows.table["subject"].cat.codes.to_numpy()
                found.append(
                    [each[scored_rows(windows, cuff)] for each in (error, subjects, age_s)]
                )
        errors, subjects, age_s = map(np.concatenate, zip(*found, strict=True))
        intervals.fit(method, errors, subjects, None if method == "none" else age_s)
    return intervals
