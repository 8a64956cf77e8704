"""The error thresholds of AAMI, BHS and IEEE 1708. Meeting them on a data set is no validation."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

AAMI_ME_MMHG, AAMI_SD_MMHG, AAMI_SUBJECTS = 5.0, 8.0, 85
BHS_LIMITS_MMHG = (5, 10, 15)
BHS_SHARES = {"A": (0.60, 0.85, 0.95), "B": (0.50, 0.75, 0.90), "C": (0.40, 0.65, 0.85)}
IEEE_MAE_MMHG = {"A": 5.0, "B": 6.0, "C": 7.0}


def subject_sd_limit(me: float) -> float:
    """ISO 81060-2's second criterion: the SD that leaves 85% of normal errors within 10 mmHg."""
    if abs(me) > AAMI_ME_MMHG:
        return np.nan
    return brentq(lambda sd: ndtr((10 - me) / sd) - ndtr((-10 - me) / sd) - 0.85, 1, 10)


def grades(errors: dict[str, Any], shares: np.ndarray, subject_me: np.ndarray) -> dict[str, Any]:
    """From `mae`, `me` and `sd`, the shares within BHS_LIMITS_MMHG, and each subject's bias."""
    subject_sd = float(subject_me.std(ddof=1)) if len(subject_me) > 1 else np.nan
    limit = subject_sd_limit(errors["me"])
    small = abs(errors["me"]) <= AAMI_ME_MMHG and errors["sd"] <= AAMI_SD_MMHG
    small = small and not subject_sd > limit
    return {
        **{f"within_{limit}": float(s) for limit, s in zip(BHS_LIMITS_MMHG, shares, strict=True)},
        "subject_sd": subject_sd,
        "subject_sd_limit": limit,
        "aami_errors": bool(small),
        "aami": bool(small and len(subject_me) >= AAMI_SUBJECTS),
        "bhs": next((grade for grade, need in BHS_SHARES.items() if (shares >= need).all()), "D"),
        "ieee1708": next((g for g, most in IEEE_MAE_MMHG.items() if errors["mae"] <= most), "D"),
    }
