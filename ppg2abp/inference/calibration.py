"""Ways to bring a model's estimates to a person's cuff readings."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.models.estimator import Cuff, Estimate, Estimator
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.recording import Readings

METHODS = ("auto", "model", "offset", "scaling")
REACH_S = 300.0  # how far a reading may lie from the accepted window that stands for it


def choose_method(method: str, estimator: Estimator) -> str:
    if method not in METHODS:
        raise unknown("cuff_method", method, METHODS)
    if method == "model" and not estimator.uses_cuff:
        raise UserError("This model does not use cuff readings itself. Use cuff_method=offset.")
    if method == "auto":
        return "model" if estimator.uses_cuff else "offset"
    return method


def tie(readings: Readings, windows: Windows) -> tuple[Cuff, np.ndarray]:
    """Readings at their nearest accepted windows, and the times of those too far from any."""
    start_s, end_s = windows.table[["start_s", "end_s"]].to_numpy().T
    after = np.searchsorted(end_s, readings.time_s, side="right")
    around = np.clip([after, after - 1], 0, len(windows) - 1)
    away_s = np.maximum(start_s[around] - readings.time_s, readings.time_s - end_s[around])
    near = away_s.min(axis=0) <= REACH_S
    nearest = np.choose(away_s.argmin(axis=0), around)[near]
    row, group, counts = np.unique(nearest, return_inverse=True, return_counts=True)
    sbp, dbp = (np.bincount(group, each[near]) / counts for each in (readings.sbp, readings.dbp))
    return Cuff(row, sbp, dbp), readings.time_s[~near]


def age_s(windows: Windows, cuff: Cuff) -> np.ndarray:
    """Seconds since each window's latest reading; NaN before the first."""
    start_s = windows.table["start_s"].to_numpy()
    return start_s - np.append(start_s[cuff.row], np.nan)[cuff.latest(windows)]


def offset(plain: Estimate, windows: Windows, cuff: Cuff) -> Estimate:
    """Add the model's error at the latest reading."""
    offsets = np.vstack([cuff.pressures - plain.pressures[cuff.row], [0, 0]])
    return plain.moved_to(plain.pressures + offsets[cuff.latest(windows)])


def scaling(plain: Estimate, windows: Windows, cuff: Cuff) -> Estimate:
    """Mahmoud's: stretch each window to span 0.95 DBP to 1.05 SBP, whatever the PPG says."""
    latest = cuff.latest(windows)
    high, low = (cuff.pressures[latest] * [1.05, 0.95]).T[:, :, None]
    unit = np.array([1.0, 0.0])
    if plain.abp is not None:
        floor, span = plain.abp.min(1, keepdims=True), np.ptp(plain.abp, axis=1, keepdims=True)
        unit = (plain.pressures - floor) / np.maximum(span, 1e-6)
    return plain.moved_to(np.where(latest[:, None] < 0, plain.pressures, low + (high - low) * unit))


def apply(
    method: str, estimator: Estimator, plain: Estimate, windows: Windows, cuff: Cuff | None
) -> Estimate:
    """The uncalibrated estimate `plain` after `none`, `model`, `offset` or `scaling`."""
    if method == "none" or cuff is None or not len(cuff.row):
        return plain
    if method != "model":
        return (offset if method == "offset" else scaling)(plain, windows, cuff)
    if isinstance(estimator, NetworkEstimator):
        return estimator.follow(windows, plain, cuff)
    return estimator.predict(windows, cuff)


def estimate(
    estimator: Estimator,
    windows: Windows,
    cuff: Cuff | None,
    methods: Iterable[str],
    also_offset: bool = False,
) -> dict[str, Estimate]:
    """Estimates by each method. The reference goes no further than this line.

    `also_offset` adds offset calibration without its waveform.
    """
    windows = windows.blind()
    plain = estimator.predict(windows)
    found = {method: apply(method, estimator, plain, windows, cuff) for method in methods}
    if also_offset and "offset" not in found:
        found["offset"] = apply("offset", estimator, replace(plain, abp=None), windows, cuff)
    return found
