"""Scoring a model's own uncertainty: the SD that it gives with each estimate."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

#: The central intervals whose true coverage is counted.
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
#: Errors are summed in bands of the SD, each a quarter wider than the last, so that the windows
#: need not be kept and sorted.
SD_EDGES_MMHG = 0.5 * 1.25 ** np.arange(23)
MIN_SD_MMHG = 1e-6


def gaussian_crps(error: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of normal forecasts, in the error's units.

    It is the absolute error where the SD is 0, and an SD that fits the errors lowers it.
    """
    z = error / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))


def uncertainty_terms(error: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """Score the SD that a model gave with each estimate against its error, as values to be summed.

    They are the continuous ranked probability score, whether the error is inside each central
    normal interval, and the count and absolute error in each band of SD. A window with no SD adds
    nothing.
    """
    sd = np.maximum(sd, MIN_SD_MMHG)
    has_sd, band = np.isfinite(sd), np.digitize(sd, SD_EDGES_MMHG)
    terms = {"has_sd": has_sd, "crps": gaussian_crps(error, sd)}
    for level in LEVELS:
        terms[f"inside_{level}"] = np.abs(error) <= ndtri((1 + level) / 2) * sd
    for number in range(len(SD_EDGES_MMHG) + 1):
        terms[f"band_{number}"] = in_band = has_sd & (band == number)
        terms[f"band_{number}_error"] = np.where(in_band, np.abs(error), 0)
    return terms


def uncertainty_figures(totals: dict[str, Any], windows: float) -> dict[str, Any]:
    """Say how well a model's own SDs fit its errors, from `totals` over this many `windows`.

    `crps` is the mean continuous ranked probability score. `reliability` is the share of references
    inside the normal interval of each level. `error_by_share_kept` is the MAE of the windows with
    the smallest SDs, as more and more are kept. The result is empty unless every window has an SD.
    """
    if totals.get("has_sd") != windows:
        return {}
    bands = range(len(SD_EDGES_MMHG) + 1)
    kept = np.cumsum([totals[f"band_{number}"] for number in bands])
    errors = np.cumsum([totals[f"band_{number}_error"] for number in bands])
    shares = np.arange(1, 11) / 10
    # Within a band, every window is taken to have that band's mean error.
    error_kept = np.interp(shares * windows, np.append(0, kept), np.append(0, errors))
    return {
        "crps": float(totals["crps"] / windows),
        "reliability": {
            "level": list(LEVELS),
            "coverage": [float(totals[f"inside_{level}"] / windows) for level in LEVELS],
        },
        "error_by_share_kept": {
            "share": shares.tolist(),
            "mae": (error_kept / (shares * windows)).tolist(),
        },
    }
