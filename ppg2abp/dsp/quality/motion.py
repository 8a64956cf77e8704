"""Checks on what the accelerometer felt. They pass where there is none."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import ratio

SWING_BAND_HZ = (0.5, 5.0)
# The heart itself shakes a wrist by less than this, so an axis this quiet explains nothing.
QUIET_G = 0.005


def _centred(acc_g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, axes, samples) about each axis's mean, 0 where unknown, and how many are known."""
    acc_g = np.ascontiguousarray(acc_g.transpose(0, 2, 1))
    known = np.isfinite(acc_g)
    count = known.sum(axis=2, keepdims=True).astype(acc_g.dtype)
    acc_g = np.where(known, acc_g, 0)
    return (acc_g - acc_g.sum(axis=2, keepdims=True) / count.clip(min=1)) * known, count[..., 0]


def spread_g(acc_g: np.ndarray) -> np.ndarray:
    """The SD of each row of (n, samples, axes) over all axes together; NaN if none is known."""
    centred, count = _centred(acc_g)
    variance = (np.einsum("ijk,ijk->ij", centred, centred) / count.clip(min=1)).sum(axis=1)
    return np.where(count.any(axis=1), np.sqrt(variance), np.nan)


def motion_g(segments: Segments) -> np.ndarray:
    return np.full(len(segments), np.nan) if segments.acc_g is None else spread_g(segments.acc_g)


@dataclass(frozen=True)
class Motion:
    """The acceleration varies, over all axes together."""

    max_sd_g: float

    def passes(self, segments: Segments) -> np.ndarray:
        return ~(motion_g(segments) > self.max_sd_g)


@dataclass(frozen=True)
class Swing:
    """The arm moves, and the acceleration explains over `max_share` of the wave's variance.

    Each axis may act with any gain and phase.
    """

    min_sd_g: float
    max_share: float

    def passes(self, segments: Segments) -> np.ndarray:
        passes = ~(motion_g(segments) >= self.min_sd_g)
        if segments.acc_g is None or passes.all():
            return passes
        acc_g, _ = _centred(segments.acc_g[~passes])
        # Both span the window, so their spectra have the same bins.
        low, high = (round(hz * segments.duration_s) for hz in SWING_BAND_HZ)
        axes = fft.rfft(acc_g, norm="forward")[..., low:high]
        wave = fft.rfft(segments.ppg[~passes])[:, low:high][:, : axes.shape[2], None]
        shared = axes.conj() @ wave
        among = axes.conj() @ axes.transpose(0, 2, 1) + QUIET_G**2 / 2 * np.eye(axes.shape[1])
        explained = (shared.conj() * np.linalg.solve(among, shared)).real.sum(axis=(1, 2))
        passes[~passes] = ~(ratio(explained, (np.abs(wave) ** 2).sum(axis=(1, 2))) > self.max_share)
        return passes
