"""Checks on what the accelerometer felt. They pass where there is none."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import ratio

# What the default filter lets through. A slower tilt or a faster buzz never reaches a model.
PULSE_BAND_HZ = (0.35, 8.0)
SWING_BAND_HZ = (0.5, 5.0)
# The heart itself shakes a wrist by less than this, so an axis this quiet explains nothing.
QUIET_G = 0.005


def in_pulse_band(acc_g: np.ndarray, fs_hz: float) -> np.ndarray:
    """Keep only the frequencies of (windows, samples, axes) at which movement can harm a pulse.

    Most of a noisy sensor's hiss lies above them. Unknown samples stay NaN.
    """
    # The cosine transform mirrors a window, so a tilt leaves no step between its two ends.
    spectrum = fft.dct(_centred(acc_g), axis=2)
    hz = np.arange(acc_g.shape[1]) * fs_hz / (2 * acc_g.shape[1])
    # A very slow sensor folds every movement into its lowest frequencies, so keeps those.
    low_hz, high_hz = min(PULSE_BAND_HZ[0], fs_hz / 20), PULSE_BAND_HZ[1]
    spectrum[:, :, (hz < low_hz) | (hz > high_hz)] = 0
    return np.where(np.isfinite(acc_g), fft.idct(spectrum, axis=2).transpose(0, 2, 1), np.nan)


def _centred(acc_g: np.ndarray) -> np.ndarray:
    """Turn (n, samples, axes) into (n, axes, samples) about each axis's mean; unknown becomes 0."""
    acc_g = np.ascontiguousarray(acc_g.transpose(0, 2, 1))
    known = np.isfinite(acc_g)
    count = known.sum(axis=2, keepdims=True).clip(min=1).astype(acc_g.dtype)
    mean = np.where(known, acc_g, 0).sum(axis=2, keepdims=True) / count
    return np.where(known, acc_g - mean, 0)


def spread_g(acc_g: np.ndarray) -> np.ndarray:
    """Return the SD of each row of (n, samples, axes) over all axes together; NaN if unknown."""
    # A sum over the middle axis, along which samples lie apart in memory, is several times slower.
    known = np.ascontiguousarray(np.isfinite(acc_g).transpose(0, 2, 1))
    centred, count = _centred(acc_g), known.sum(axis=2)
    variances = np.einsum("ijk,ijk->ij", centred, centred) / count.clip(min=1)
    return np.where(count.any(axis=1), np.sqrt(variances.sum(axis=1)), np.nan)


def motion_g(segments: Segments) -> np.ndarray:
    """Return the SD of each window's acceleration; NaN without an accelerometer."""
    return np.full(len(segments), np.nan) if segments.acc_g is None else spread_g(segments.acc_g)


@dataclass(frozen=True)
class Motion:
    """Rejects a window whose acceleration, over all axes together, has an SD over `max_sd_g`."""

    max_sd_g: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass the windows that are still enough, and those whose acceleration is unknown."""
        return ~(motion_g(segments) > self.max_sd_g)


@dataclass(frozen=True)
class Swing:
    """Rejects a window whose wave is the arm's movement and no pulse."""

    min_sd_g: float
    max_share: float

    def passes(self, segments: Segments) -> np.ndarray:
        """Pass a window unless movement of `min_sd_g` explains over `max_share` of its wave."""
        passes = np.ones(len(segments), bool)
        moving = motion_g(segments) >= self.min_sd_g
        if segments.acc_g is not None and moving.any():
            share = _share_explained(
                segments.ppg[moving], segments.acc_g[moving], segments.duration_s
            )
            passes[moving] = ~(share > self.max_share)
        return passes


def _share_explained(ppg: np.ndarray, acc_g: np.ndarray, duration_s: float) -> np.ndarray:
    """Return the share of each wave's power in `SWING_BAND_HZ` that the acceleration explains.

    This is a ridge regression between their spectra, so each axis may have any gain and phase.
    """
    # Both span the window, so their spectra have the same bins.
    low, high = (round(hz * duration_s) for hz in SWING_BAND_HZ)
    axes = fft.rfft(_centred(acc_g), norm="forward")[..., low:high]
    wave = fft.rfft(ppg)[:, low:high][:, : axes.shape[2], None]
    cross = axes.conj() @ wave
    gram = axes.conj() @ axes.transpose(0, 2, 1) + QUIET_G**2 / 2 * np.eye(axes.shape[1])
    explained = (cross.conj() * np.linalg.solve(gram, cross)).real.sum(axis=(1, 2))
    return ratio(explained, (np.abs(wave) ** 2).sum(axis=(1, 2)))
