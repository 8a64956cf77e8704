"""Cuff readings as a user gives them: where each lies among the windows, and what became of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ppg2abp.calibration.schedules import SHORT_RECORDING_S
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Readings

# A reading this far outside the recording still counts. A wrong time zone is further off.
REACH_S = 1500.0
NEAR_S = 300.0  # an estimate this long before a reading is still set beside it
COLUMNS = ["time_s", "sbp", "dbp", "used", "reason", "sbp_before", "dbp_before"]


def as_readings(listed: Sequence[tuple[float | None, float, float]], first_s: float) -> Readings:
    """Checked readings in time order. A time of None stands for the first accepted window."""
    try:
        rows = [(first_s if t is None else float(t), float(s), float(d)) for t, s, d in listed]
    except (TypeError, ValueError) as error:
        raise UserError("calibration must be a list of (time_s, sbp, dbp) numbers.") from error
    for time_s, sbp, dbp in rows:
        check_reading(sbp, dbp, f"calibration at {time_s:g} s")
        if not np.isfinite(time_s):
            raise UserError(f"calibration at {time_s:g} s: is at no time. Give seconds, or None.")
    timed = any(time_s is not None for time_s, _, _ in listed)
    return Readings(*np.array(sorted(rows)).reshape(-1, 3).T, timed=timed)  # type: ignore[misc]


def place(readings: Readings, start_s: np.ndarray, end_s: np.ndarray) -> Cuff:
    """Among accepted windows with these times. The nearest stands for a reading's pulse.

    A reading is used from the first window that ends after it, and so never by an earlier one.
    """
    time_s = readings.time_s
    row = np.searchsorted(end_s, time_s, side="right")
    around = np.clip([row, row - 1], 0, len(start_s) - 1)
    away_s = time_s - np.clip(time_s, start_s[around], end_s[around])
    nearer = np.abs(away_s).argmin(axis=0)
    span = np.choose(nearer, around)[:, None] + [0, 1]
    return Cuff(row, readings.sbp, readings.dbp, span, np.choose(nearer, away_s))


def over_recording(cuff: Cuff, start_s: np.ndarray) -> Cuff:
    """Readings with no time of their own stand for the whole of a short recording."""
    if np.ptp(start_s) > SHORT_RECORDING_S:
        return cuff
    return replace(cuff, span=np.tile([0, len(start_s)], (len(cuff.row), 1)))


def account(readings: Readings, windows: pd.DataFrame, duration_s: float) -> pd.DataFrame:
    """readings.csv, from windows.csv: whether each reading was used, and the estimate before it."""
    accepted = windows[windows["accepted"]]
    end_s, time_s = accepted["end_s"].to_numpy(), readings.time_s
    row = np.searchsorted(end_s, time_s, side="right")
    reasons = {
        "before_recording": time_s < -REACH_S,
        "after_recording": time_s > duration_s + REACH_S,
        "no_accepted_window": np.full(len(time_s), accepted.empty),
        "after_last_window": row == len(end_s),
    }
    table = pd.DataFrame({"time_s": time_s, "sbp": readings.sbp, "dbp": readings.dbp})
    table["reason"] = np.select(list(reasons.values()), list(reasons), "")
    near = time_s - np.append(end_s, -np.inf)[row - 1] <= NEAR_S
    for target in ("sbp", "dbp"):
        before = np.append(accepted[target].to_numpy(float), np.nan)[row - 1]
        table[f"{target}_before"] = np.where(near, before, np.nan)
    if readings.dropped:
        table = pd.concat([table, pd.DataFrame(readings.dropped)])
    table["used"] = table["reason"] == ""
    return table.sort_values("time_s", kind="stable", ignore_index=True)[COLUMNS]
