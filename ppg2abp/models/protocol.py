"""When a study takes its cuff readings, played back on recordings with a reference."""

import math
import re

import numpy as np

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.estimator import Cuff

UNITS_S = {"s": 1, "min": 60, "h": 3600}


def period_s(calibration: str | None) -> float | None:
    """Seconds between readings: None for no calibration, infinity for `first`."""
    if calibration is None or str(calibration).lower() == "none":
        return None
    if calibration == "first":
        return math.inf
    match = re.fullmatch(r"every_(\d+(?:\.\d+)?)_?(s|min|h)", str(calibration))
    if not match or not float(match[1]):
        raise UserError(
            f"Unknown calibration '{calibration}'. Use none, first, or a period such as "
            "every_30min, every_2h or every_90s."
        )
    return float(match[1]) * UNITS_S[match[2]]


def take_readings(windows: Windows, every_s: float) -> Cuff:
    """The reference at each record's first usable window, and again each time a period is up."""
    table = windows.table
    start_s, usable = table["start_s"].to_numpy(), table["ref_sbp"].notna().to_numpy()
    chosen = []
    for record in windows.records():
        rows = record[usable[record]]
        times_s, position = start_s[rows], 0
        while position < len(rows):
            chosen.append(rows[position])
            position = max(position + 1, int(np.searchsorted(times_s, times_s[position] + every_s)))
    row = np.array(chosen, dtype=int)
    return Cuff(row, table["ref_sbp"].to_numpy()[row], table["ref_dbp"].to_numpy()[row])


def scored_rows(windows: Windows, cuff: Cuff | None) -> np.ndarray:
    """Windows with a reference and, when calibrated, after a reading and not one themselves."""
    scored = windows.table["ref_sbp"].notna().to_numpy(copy=True)
    if cuff is not None:
        scored &= cuff.latest(windows) >= 0
        scored[cuff.row] = False
    return np.flatnonzero(scored)
