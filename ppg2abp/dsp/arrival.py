"""The pulse arrival time: from the ECG's R wave to the steepest rise of the PPG."""

import numpy as np
from scipy import ndimage, signal

from ppg2abp.dsp.rows import row_median, vertex
from ppg2abp.dsp.upstrokes import find_upstrokes
from ppg2abp.dsp.windows import Windows

QRS_BAND_HZ = (8.0, 25.0)
QRS_S, REFRACTORY_S = 0.08, 0.25
MIN_QRS_SHARE = 0.25  # of the energy of the window's larger complexes
DELAYS_S, MAX_BEATS_BACK = (0.1, 1.5), 5
BIN_S, JITTER_S = 0.002, 0.008
MAX_SWING_S = 0.1  # from a record's usual delay
MIN_BEATS = 3
BLOCK_WINDOWS = 512


def _r_waves(ecg: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the row and position of each peak of QRS energy, whichever way the complex points."""
    band = (QRS_BAND_HZ[0], min(QRS_BAND_HZ[1], 0.45 * fs_hz))
    sections = signal.butter(2, band, "bandpass", fs=fs_hz, output="sos")
    squared = signal.sosfiltfilt(sections, np.nan_to_num(ecg)) ** 2
    energy = ndimage.gaussian_filter1d(squared, QRS_S * fs_hz / 3)
    highest = ndimage.maximum_filter1d(energy, 2 * round(REFRACTORY_S * fs_hz) + 1)
    tall = energy > MIN_QRS_SHARE * np.quantile(highest, 0.75, axis=1, keepdims=True)
    row, at = np.nonzero(((energy == highest) & tall)[:, 1:-1])
    return row, vertex(energy, row, at + 1)


def _delays_s(ppg: np.ndarray, ecg: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Pair each upstroke with each of the last few R waves that could have caused it.

    Returns the row and the delay of every pair.
    """
    upstrokes, (row, r_wave) = find_upstrokes(ppg, fs_hz), _r_waves(ecg, fs_hz)
    if not len(row):
        return row, r_wave
    size = ppg.shape[1]  # laid end to end, all rows are searched at once
    later = np.searchsorted(row * size + r_wave, upstrokes.window * size + upstrokes.steepest)
    earlier = later[:, None] - np.arange(1, MAX_BEATS_BACK + 1)
    delay_s = (upstrokes.steepest[:, None] - r_wave[earlier.clip(min=0)]) / fs_hz
    possible = (earlier >= 0) & (row[earlier.clip(min=0)] == upstrokes.window[:, None])
    possible &= (delay_s >= DELAYS_S[0]) & (delay_s < DELAYS_S[1])
    return upstrokes.window[possible.nonzero()[0]], delay_s[possible]


def _commonest_delay_s(delay_s: np.ndarray, window_s: float) -> float:
    """Return the commonest of the delays from R waves to upstrokes, which is the true one.

    A delay from a wrong R wave varies with the beats between, so those spread out.
    """
    # A long delay has fewer chances to fit into a window.
    weights = 1 / (1 - delay_s / window_s)
    counts, edges_s = np.histogram(delay_s, np.arange(*DELAYS_S, BIN_S), weights=weights)
    return edges_s[ndimage.gaussian_filter1d(counts, JITTER_S / BIN_S).argmax()]


def _arrival_times_in_record_s(windows: Windows) -> np.ndarray:
    """Return each window's pulse arrival time: its median delay from ECG R wave to PPG upstroke.

    Only delays near the record's commonest count, since the others pair a pulse with the wrong R
    wave. A window with too few of them gets NaN.
    """
    parts = []
    for first in range(0, len(windows), BLOCK_WINDOWS):
        rows = slice(first, first + BLOCK_WINDOWS)
        ecg = windows.channels["ecg"][rows][:, 0]
        row, delay_s = _delays_s(windows.ppg[rows], ecg, windows.fs_hz)
        parts.append((first + row, delay_s))
    row, delay_s = map(np.concatenate, zip(*parts, strict=True))
    own = np.abs(delay_s - _commonest_delay_s(delay_s, windows.window_s)) <= MAX_SWING_S
    enough = np.bincount(row[own], minlength=len(windows)) >= MIN_BEATS
    return np.where(enough, row_median(row[own], delay_s[own], len(windows)), np.nan)


def arrival_times_s(windows: Windows) -> np.ndarray:
    """Return each window's pulse arrival time, or NaN where it has no ECG or too few beats.

    A monitor may delay its PPG by more than a beat, so all of a record's windows decide together
    which R wave belongs to a pulse.
    """
    found = np.full(len(windows), np.nan)
    for rows in windows.records():
        found[rows] = _arrival_times_in_record_s(windows.take(rows))
    return found
