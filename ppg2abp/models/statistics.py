"""Cheap descriptions of a pulse's shape that do not depend on the sensor's gain."""

import numpy as np

HEIGHTS_PERCENT = (10, 25, 50, 75, 90)
HARMONICS = (2, 3, 4)
TINY = 1e-12


def window_statistics(ppg: np.ndarray, fs_hz: float) -> dict[str, np.ndarray]:
    """Moments of each window and of its first two derivatives."""
    columns = {}
    x, before = ppg, None
    for name in ("ppg", "slope", "bend"):
        x = x - x.mean(axis=1, keepdims=True)
        square = x * x
        variance = square.mean(axis=1) + TINY
        columns[f"{name}_skewness"] = (square * x).mean(axis=1) / variance**1.5
        columns[f"{name}_log_kurtosis"] = np.log(
            (square * square).mean(axis=1) / variance**2 + TINY
        )
        if before is not None:
            columns[f"{name}_log_rms_ratio"] = np.log(variance / before) / 2
        x, before = np.diff(x, axis=1) * np.float32(fs_hz), variance
    return columns


def beat_statistics(beats: np.ndarray, length_s: np.ndarray) -> dict[str, np.ndarray]:
    """Timing, widths, slopes and harmonics of beats scaled to 0..1."""
    steps = beats.shape[1] - 1
    # The centre of the top tenth moves smoothly where the highest sample would jump.
    top = np.maximum(beats - 0.9, 0) + TINY
    rise = (top * np.linspace(0, 1, steps + 1)).sum(axis=1) / top.sum(axis=1)
    slope = np.diff(beats, axis=1) * steps / length_s[:, None]
    columns = {
        "rise_share": rise,
        "rise_s": rise * length_s,
        "steepest_rise_hz": slope.max(axis=1),
        "steepest_fall_hz": -slope.min(axis=1),
    }
    low, high = np.minimum(beats[:, 1:], beats[:, :-1]), np.maximum(beats[:, 1:], beats[:, :-1])
    for percent in HEIGHTS_PERCENT:
        above = np.clip((high - percent / 100) / (high - low + TINY), 0, 1)
        columns[f"width_{percent}_share"] = above.mean(axis=1)
    spectrum = np.fft.rfft(beats[:, :steps], axis=1)
    for k in HARMONICS:
        # Turned by the fundamental's phase, so that it does not depend on where the foot is put.
        turned = spectrum[:, k] * np.exp(-1j * k * np.angle(spectrum[:, 1]))
        size = np.abs(spectrum[:, 1]) + TINY
        columns[f"harmonic_{k}_ratio"] = np.abs(turned) / size
        columns[f"harmonic_{k}_cos"] = turned.real / size
        columns[f"harmonic_{k}_sin"] = turned.imag / size
    return columns
