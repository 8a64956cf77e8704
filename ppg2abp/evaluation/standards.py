"""The error thresholds of AAMI, BHS and IEEE 1708. Meeting them on a data set is no validation."""

from typing import Any

import numpy as np

AAMI_ME_MMHG, AAMI_SD_MMHG, AAMI_SUBJECTS = 5.0, 8.0, 85
BHS_LIMITS_MMHG = (5, 10, 15)
BHS_SHARES = {"A": (0.60, 0.85, 0.95), "B": (0.50, 0.75, 0.90), "C": (0.40, 0.65, 0.85)}
IEEE_MAE_MMHG = {"A": 5.0, "B": 6.0, "C": 7.0}


def grades(error: np.ndarray, subjects: int) -> dict[str, Any]:
    absolute = np.abs(error)
    shares = np.array([np.mean(absolute <= limit) for limit in BHS_LIMITS_MMHG])
    small = (
        len(error) > 1 and abs(error.mean()) <= AAMI_ME_MMHG and error.std(ddof=1) <= AAMI_SD_MMHG
    )
    return {
        **{f"within_{limit}": float(s) for limit, s in zip(BHS_LIMITS_MMHG, shares, strict=True)},
        "aami_errors": bool(small),
        "aami": bool(small and subjects >= AAMI_SUBJECTS),
        "bhs": next((grade for grade, need in BHS_SHARES.items() if (shares >= need).all()), "D"),
        "ieee1708": next((g for g, most in IEEE_MAE_MMHG.items() if absolute.mean() <= most), "D"),
    }
