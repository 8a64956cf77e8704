"""The error thresholds of AAMI, BHS and IEEE 1708. Meeting them on a data set is no validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ppg2abp.evaluation.verdicts import MIN_SUBJECTS

AAMI_ME_MMHG, AAMI_SD_MMHG, AAMI_SUBJECTS = 5.0, 8.0, 85
BHS_LIMITS_MMHG = (5, 10, 15)
BHS_SHARES = {"A": (0.60, 0.85, 0.95), "B": (0.50, 0.75, 0.90), "C": (0.40, 0.65, 0.85)}
IEEE_MAE_MMHG = {"A": 5.0, "B": 6.0, "C": 7.0}


def subject_sd_limit(mean_error: float) -> float:
    """Return the largest SD of the subjects' mean errors that ISO 81060-2 allows at this bias.

    It is the SD that leaves 85% of normal errors within 10 mmHg. Too large a bias allows none.
    """
    if abs(mean_error) > AAMI_ME_MMHG:
        return np.nan

    def share_within_10_mmhg(sd: float) -> float:
        """Return the share of normal errors with this SD and the given mean that are that small."""
        return ndtr((10 - mean_error) / sd) - ndtr((-10 - mean_error) / sd)

    return brentq(lambda sd: share_within_10_mmhg(sd) - 0.85, 1, 10)


def _bhs_grade(errors: Mapping[str, float]) -> str:
    """Return the best BHS grade whose shares of errors within 5, 10 and 15 mmHg are all reached."""
    shares = np.array([errors[f"within_{limit}"] for limit in BHS_LIMITS_MMHG])
    return next((grade for grade, needed in BHS_SHARES.items() if (shares >= needed).all()), "D")


def _ieee_grade(mae: float) -> str:
    """Return the best IEEE 1708 grade that allows this MAE."""
    return next((grade for grade, limit in IEEE_MAE_MMHG.items() if mae <= limit), "D")


def grades(errors: Mapping[str, float], subject_mean_errors: np.ndarray) -> dict[str, Any]:
    """Grade a model's errors by the AAMI, BHS and IEEE 1708 standards for pressure monitors.

    Too few subjects get no grade. `aami_errors` says that the errors are within AAMI's thresholds,
    and `aami` that there are also as many subjects as it asks for.
    """
    subjects = len(subject_mean_errors)
    subject_sd = float(subject_mean_errors.std(ddof=1)) if subjects > 1 else np.nan
    limit = subject_sd_limit(errors["me"])
    spread = {"subject_sd": subject_sd, "subject_sd_limit": limit}
    if subjects < MIN_SUBJECTS:
        return spread | {"aami_errors": None, "aami": False, "bhs": None, "ieee1708": None}
    within_aami = bool(
        abs(errors["me"]) <= AAMI_ME_MMHG and errors["sd"] <= AAMI_SD_MMHG and subject_sd <= limit
    )
    return spread | {
        "aami_errors": within_aami,
        "aami": within_aami and subjects >= AAMI_SUBJECTS,
        "bhs": _bhs_grade(errors),
        "ieee1708": _ieee_grade(errors["mae"]),
    }
