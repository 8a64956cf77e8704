"""The one way from windows and readings to estimates.

`predict`, the stream, `evaluate` and the fitting of intervals all call `estimate`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence, gather_evidence
from ppg2abp.calibration.history import History
from ppg2abp.calibration.methods import Method, Uncalibrated
from ppg2abp.calibration.readings import NO_READINGS
from ppg2abp.calibration.timeline import ALONE, Timeline
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.estimator import Estimate, Estimator


@dataclass
class Calibrated:
    """Estimates, the half widths of their 90% intervals, and what they were made from.

    The half widths are (windows, 2), and are the method's Intervals times `spread`.
    """

    estimate: Estimate
    half_width: np.ndarray
    spread: np.ndarray
    evidence: Evidence


def estimate(
    model: Estimator,
    method: Method,
    windows: Windows,
    readings: pd.DataFrame = NO_READINGS,
    timeline: Timeline = ALONE,
    history: History | None = None,
    uncalibrated: Estimate | None = None,
) -> Calibrated:
    """Run a model on accepted windows, and calibrate each estimate by the cuff readings before it.

    Returns the pressures with their intervals. `method` says how the `readings` are used,
    `timeline` places the records in time, and `history` carries readings on from an earlier call. A
    caller that already has the model's `uncalibrated` estimates gives them, and they are left
    unchanged.
    """
    windows, population = windows.blind(), method.population
    owns_waves = uncalibrated is None
    raw = model.predict(windows) if uncalibrated is None else uncalibrated
    if isinstance(method, Uncalibrated):
        readings, history = NO_READINGS, None
    evidence = gather_evidence(windows, raw, readings, timeline, history, method.weighs_readings)
    rows = np.flatnonzero(evidence.calibrated)
    if method.runs_model and len(rows):
        raw = model.predict(evidence.windows, evidence.cuff)

    pressures = raw.pressures.astype(float)
    if population.sets_level:
        pressures = population.tracker.alone(evidence.trace)
    half_width, spread = population.uncalibrated_half_width(evidence.trace), np.ones_like(pressures)
    if len(rows):
        adjusted = method.after_reading(replace(evidence, uncalibrated=raw), rows)
        pressures[rows], spread[rows] = adjusted
        by_age = population.intervals.half_width(method.name, evidence.age_s[rows])
        half_width[rows] = by_age * spread[rows]

    # A long recording's waves are large, so they are not kept twice.
    evidence.uncalibrated = replace(evidence.uncalibrated, abp=None)
    if not np.array_equal(pressures, raw.pressures, equal_nan=True):
        raw = raw.moved_to(pressures, overwrite=owns_waves)
    return Calibrated(raw, half_width, spread, evidence)
