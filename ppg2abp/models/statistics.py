"""Cheap descriptions of a pulse's shape that do not depend on the sensor's gain."""

import numpy as np

HEIGHTS_PERCENT = (10, 25, 50, 75, 90)
HARMONICS = (2, 3, 4)
TOP_FROM = 0.9  # of a beat's height
TINY = 1e-12


def window_statistics(ppg: np.ndarray, fs_hz: float) -> dict[str, np.ndarray]:
    """Return the skewness and kurtosis of each PPG window and of its first two derivatives.

    Each derivative also gets its RMS over that of the signal it came from, which grows with the
    pulse's sharpness. None of these depends on the sensor's gain.
    """
    columns = {}
    signal, previous_variance = ppg, None
    for name in ("ppg", "slope", "bend"):
        signal = signal - signal.mean(axis=1, keepdims=True)
        square = signal * signal
        variance = square.mean(axis=1) + TINY
        kurtosis = (square * square).mean(axis=1) / variance**2
        columns[f"{name}_skewness"] = (square * signal).mean(axis=1) / variance**1.5
        columns[f"{name}_log_kurtosis"] = np.log(kurtosis + TINY)
        if previous_variance is not None:
            columns[f"{name}_log_rms_ratio"] = np.log(variance / previous_variance) / 2
        signal, previous_variance = np.diff(signal, axis=1) * np.float32(fs_hz), variance
    return columns


def beat_statistics(beats: np.ndarray, length_s: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rise time, steepest slopes, widths and harmonics of beats scaled to 0..1."""
    steps = beats.shape[1] - 1
    # The peak is the centre of the beat's top, which moves smoothly where its maximum would jump.
    top = np.maximum(beats - TOP_FROM, 0) + TINY
    rise_share = (top * np.linspace(0, 1, steps + 1)).sum(axis=1) / top.sum(axis=1)
    slope = np.diff(beats, axis=1) * steps / length_s[:, None]
    columns = {
        "rise_share": rise_share,
        "rise_s": rise_share * length_s,
        "steepest_rise_hz": slope.max(axis=1),
        "steepest_fall_hz": -slope.min(axis=1),
    }
    return columns | _widths(beats) | _harmonics(beats)


def _widths(beats: np.ndarray) -> dict[str, np.ndarray]:
    """Return the share of each beat, scaled to 0..1, that lies above each of several heights."""
    low, high = np.minimum(beats[:, 1:], beats[:, :-1]), np.maximum(beats[:, 1:], beats[:, :-1])
    columns = {}
    for percent in HEIGHTS_PERCENT:
        # Of the straight line between each two samples, this share is above the height.
        above = np.clip((high - percent / 100) / (high - low + TINY), 0, 1)
        columns[f"width_{percent}_share"] = above.mean(axis=1)
    return columns


def _harmonics(beats: np.ndarray) -> dict[str, np.ndarray]:
    """Return the size and the two phase components of each beat's harmonics, over its first."""
    spectrum = np.fft.rfft(beats[:, :-1], axis=1)  # the last sample is the next beat's first
    fundamental_size, fundamental_phase = np.abs(spectrum[:, 1]) + TINY, np.angle(spectrum[:, 1])
    columns = {}
    for k in HARMONICS:
        # Turned by the fundamental's phase, so that it does not depend on where the foot is put.
        turned = spectrum[:, k] * np.exp(-1j * k * fundamental_phase)
        columns[f"harmonic_{k}_ratio"] = np.abs(turned) / fundamental_size
        columns[f"harmonic_{k}_cos"] = turned.real / fundamental_size
        columns[f"harmonic_{k}_sin"] = turned.imag / fundamental_size
    return columns
