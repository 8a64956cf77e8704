"""Which of a recording's windows count in a summary, and what their pressures may be called."""

import numpy as np
import pandas as pd

CATEGORIES = ("normal", "elevated", "stage_1", "stage_2", "crisis")


def summarised(windows: pd.DataFrame) -> pd.DataFrame:
    """Select the windows that count in a summary: the calibrated ones, or else all accepted.

    Windows before the first reading are on another level, so the two are never mixed.
    """
    return windows[windows["calibrated" if windows["calibrated"].any() else "accepted"]]


def categorise(sbp: np.ndarray, dbp: np.ndarray) -> np.ndarray:
    """Return the 2017 ACC/AHA category of each pair; the higher of the two pressures decides."""
    rules = [
        (sbp > 180) | (dbp > 120),
        (sbp >= 140) | (dbp >= 90),
        (sbp >= 130) | (dbp >= 80),
        sbp >= 120,
        sbp < 120,
    ]
    return np.select(rules, CATEGORIES[::-1], "")


def category_is_supported(windows: pd.DataFrame) -> np.ndarray:
    """Mark the calibrated windows whose intervals lie wholly in one category."""
    ends = windows[["sbp_low", "dbp_low", "sbp_high", "dbp_high"]].to_numpy(float)
    lowest, highest = categorise(ends[:, 0], ends[:, 1]), categorise(ends[:, 2], ends[:, 3])
    return windows["calibrated"].to_numpy() & np.isfinite(ends).all(axis=1) & (lowest == highest)
