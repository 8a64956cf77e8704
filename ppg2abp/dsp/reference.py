"""SBP, DBP and MAP of pressure waveforms, and why a reference window cannot be trusted."""

from typing import Any

import numpy as np
from scipy.signal import find_peaks

RANGE_MMHG = (15.0, 270.0)
SBP_RANGE_MMHG = (50.0, 250.0)
DBP_RANGE_MMHG = (20.0, 160.0)
MIN_PULSE_PRESSURE_MMHG = 12.0
LONGEST_BEAT_S = 2.5


def turning_points(abp: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the systolic peaks of a pressure wave, and the trough between each two."""
    ordered = np.sort(abp)
    swing = ordered[int(0.97 * len(abp))] - ordered[int(0.03 * len(abp))]
    peaks, _ = find_peaks(abp, distance=max(1, int(0.25 * fs_hz)), prominence=0.35 * swing + 1e-6)
    troughs = [a + np.argmin(abp[a:b]) for a, b in zip(peaks[:-1], peaks[1:], strict=True)]
    return peaks, np.array(troughs, dtype=int)


def measure(abp: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return each window's SBP, DBP and MAP: the means of its peaks, its troughs and all of it.

    A window without beats gives its highest and its lowest value.
    """
    pressures = np.empty((len(abp), 3))
    for row, wave in enumerate(abp):
        peaks, troughs = turning_points(wave, fs_hz)
        high, low = (wave[peaks], wave[troughs]) if len(troughs) else (wave.max(), wave.min())
        pressures[row] = np.mean(high), np.mean(low), wave.mean()
    return pressures


def mean_pressure(sbp: Any, dbp: Any) -> Any:
    """Estimate MAP by the usual rule, where there is no waveform to average."""
    return dbp + (sbp - dbp) / 3


def _longest_run_s(mask: np.ndarray, fs_hz: float) -> float:
    """Return the longest time for which `mask` stays true."""
    return (np.diff(np.flatnonzero(np.r_[True, ~mask, True])).max() - 1) / fs_hz


def plausible(sbp: float, dbp: float) -> bool:
    """Tell whether a living person could have these pressures, in mmHg."""
    return (
        SBP_RANGE_MMHG[0] <= sbp <= SBP_RANGE_MMHG[1]
        and DBP_RANGE_MMHG[0] <= dbp <= DBP_RANGE_MMHG[1]
        and sbp - dbp >= MIN_PULSE_PRESSURE_MMHG
    )


def judge(abp: np.ndarray, fs_hz: float) -> tuple[float, float, float] | str:
    """Return a reference window's SBP, DBP and MAP, or the reason to drop it."""
    if not np.isfinite(abp).all():
        return "gap"
    low, high = abp.min(), abp.max()
    if high - low < MIN_PULSE_PRESSURE_MMHG:
        return "flat"
    # A flush holds the line near the bag's pressure for longer than any systole.
    if high > 180 and _longest_run_s(abp > high - 0.1 * (high - low), fs_hz) > 0.5:
        return "flush"
    if low < RANGE_MMHG[0] or high > RANGE_MMHG[1]:
        return "out_of_range"
    if np.mean(abp > high - 0.01 * (high - low)) > 0.08:
        return "clipped"
    peaks, troughs = turning_points(abp, fs_hz)
    if len(peaks) < 2 or np.diff(np.r_[0, peaks, len(abp)]).max() > LONGEST_BEAT_S * fs_hz:
        return "no_beats"
    sbp, dbp = float(abp[peaks].mean()), float(abp[troughs].mean())
    if not plausible(sbp, dbp):
        return "out_of_range"
    if max(high - sbp, dbp - low) > max(0.7 * (sbp - dbp), 25):
        return "artefact"
    return sbp, dbp, float(abp.mean())
