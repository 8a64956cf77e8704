"""Pulse features of each beat, and of each window by family."""

import hashlib
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from ppg2abp.dsp.beats import Beats, align_beats, cut_beats, find_beats, sinbp_rules
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.statistics import beat_statistics, window_statistics
from ppg2abp.pulse import AsymmetricSine, PulseDecomposition
from ppg2abp.pulse.layer import PulseLayer

#: The layers as the papers set them. Stored regressions need the solver's path that they were
#: fitted with, so window features do without Newton steps.
LAYERS, REGRESSION_LAYERS = (
    {
        "sine": AsymmetricSine(alpha="measured", newton=newton),
        "sech": PulseDecomposition("sech", fit_baseline=False, newton=newton),
        "gaussian": PulseDecomposition("gaussian", fit_baseline=False, newton=newton),
    }
    for newton in (True, False)
)
# The power of the sensor's gain in each feature that has one.
GAIN_POWERS = {
    "amplitude": 1,
    "sine_amplitude": 1,
    "sine_mean": 1,
    "sine_distortion": 1,
    "sine_stiffness": 1.5,
}
# A wave this small can lie anywhere, and would change the numbering of the others.
MIN_WAVE_SHARE = 0.01
# A beat whose log length is this far from its window's median counts half in the mean beat.
HALF_WEIGHT_LOG_RATIO = 0.15
CHUNK_SAMPLES = 2**19
# Cross-validation refits on the same windows hundreds of times. A row takes under 0.5 kB.
CACHE_ROWS = 300_000
ROWS_PER_WINDOW = 8  # each family, of the training windows and of those that are scored
_cache: OrderedDict[bytes, bytes] = OrderedDict()
# The most windows asked for at once. A fit asks for many; scoring piece by piece needs no cache.
_most_windows = 1000


def beat_features(windows: Windows) -> pd.DataFrame:
    """Return a table of the times and features of each beat that lies within an accepted window.

    Times are on the recording's axis, and `window` is the row in `windows`. Amplitudes and the
    sine's features are in the sensor's units.
    """
    accepted = np.flatnonzero(windows.table["accepted"])
    start_s, end_s = (windows.table[name].to_numpy() for name in ("start_s", "end_s"))
    parts = []
    for rows in _chunks(windows, accepted):
        ppg = windows.ppg[rows]
        beats = find_beats(ppg, windows.fs_hz)
        # A short clip is padded with copies of its beats.
        recorded_s = (end_s - start_s)[rows[beats.window]]
        beats = beats.take(beats.end / windows.fs_hz <= recorded_s)
        window = rows[beats.window]
        columns = {"window": window}
        for name in ("onset", "peak", "end"):
            columns[f"{name}_s"] = start_s[window] + getattr(beats, name) / windows.fs_hz
        columns |= describe_beats(
            _centred_beats(ppg, beats), replace(beats, window=window), windows
        )
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def describe_beats(curves: np.ndarray, beats: Beats, windows: Windows) -> dict[str, np.ndarray]:
    """Return each beat's amplitude and timing, and its sine and sech fits, as named columns.

    `curves` are the beats less their window's mean, in units of the window's range. The columns are
    in the sensor's units.
    """
    columns = _morphology(curves, beats, windows.fs_hz)
    length_s = (beats.end - beats.onset) / windows.fs_hz
    for family in ("sine", "sech"):
        fitted, converged = _fit(family, curves, length_s, LAYERS)
        columns |= fitted | {f"{family}_converged": converged}
    return _in_sensor_units(columns, windows.table, beats.window)


def window_features(
    windows: Windows, families: Sequence[str], paper_beats: bool = False
) -> dict[str, np.ndarray]:
    """Return pulse features of these `families`, as named columns with a row for each window.

    "rtbp", "sine", "sech" and "gaussian" are means over the converged beats. "shape" does not
    depend on gain: statistics of the window, and the fits to its mean beat. `paper_beats` keeps and
    aligns beats by the sine papers' rules. A window with no usable beat gets NaN.
    """
    global _most_windows
    _most_windows = max(_most_windows, len(windows))
    columns: dict[str, np.ndarray] = {}
    for family in families:
        chunks = _chunks(windows, np.arange(len(windows)))
        values = np.concatenate(
            [_cached_features(windows, rows, family, paper_beats) for rows in chunks]
        )
        columns |= zip(_feature_names(family), values.T.astype(np.float64), strict=True)
    return _in_sensor_units(columns, windows.table, slice(None))


def _chunks(windows: Windows, rows: np.ndarray) -> list[np.ndarray]:
    """Split row numbers into groups of about CHUNK_SAMPLES of signal, which bounds the memory."""
    size = max(1, CHUNK_SAMPLES // windows.ppg[:0].shape[1])
    return np.split(rows, range(size, len(rows), size))


@cache
def _feature_names(family: str) -> tuple[str, ...]:
    """Return the names of a family's features, found by computing them for one flat window."""
    return tuple(_family_features(np.zeros((1, 256), np.float32), 125.0, family, False))


def _cached_features(
    windows: Windows, rows: np.ndarray, family: str, paper_beats: bool
) -> np.ndarray:
    """Return a family's features (rows, features) of these windows, computing only the new ones.

    Cross-validation refits on the same windows many times, so each window's features are kept under
    a hash of its samples.
    """
    ppg = windows.ppg[rows]
    settings = f"{family} {windows.fs_hz} {paper_beats} ".encode()
    keys = [settings + hashlib.sha256(row).digest() for row in ppg]
    found = [_cache.get(key, b"") for key in keys]
    if missing := [row for row, values in enumerate(found) if not values]:
        columns = _family_features(ppg[missing], windows.fs_hz, family, paper_beats)
        fresh = np.column_stack(list(columns.values()))
        for row, values in zip(missing, fresh.astype(np.float32), strict=True):
            found[row] = _cache[keys[row]] = values.tobytes()
        while len(_cache) > min(CACHE_ROWS, ROWS_PER_WINDOW * _most_windows):  # drop the oldest
            _cache.popitem(last=False)
    return np.frombuffer(b"".join(found), np.float32).reshape(
        len(rows), len(_feature_names(family))
    )


def _family_features(
    ppg: np.ndarray, fs_hz: float, family: str, paper_beats: bool
) -> dict[str, np.ndarray]:
    """Find the beats of each PPG window, and return one family's features for the window.

    They are in units of the window's range, and but for "shape" they are means over its beats.
    """
    beats = find_beats(ppg, fs_hz)
    if paper_beats:
        beats = beats.take(sinbp_rules(beats, fs_hz))
    curves = _centred_beats(ppg, beats)
    if paper_beats:
        curves = align_beats(curves, beats.window)
    length_s = (beats.end - beats.onset) / fs_hz
    if family == "shape":
        return _shape_features(ppg, fs_hz, beats.window, curves, length_s)
    if family == "rtbp":
        columns, usable = _morphology(curves, beats, fs_hz), np.ones(len(beats), bool)
    else:
        columns, usable = _fit(family, curves, length_s)
    means = _window_means(np.column_stack(list(columns.values())), usable, beats.window, len(ppg))
    return dict(zip(columns, means.T, strict=True))


def _shape_features(
    ppg: np.ndarray, fs_hz: float, window: np.ndarray, curves: np.ndarray, length_s: np.ndarray
) -> dict[str, np.ndarray]:
    """Return features that do not depend on gain: of each window, and of its mean beat.

    `curves` are the beats, `window` the row of `ppg` that each is from, and `length_s` their
    lengths. A window without a beat gets NaN.
    """
    # A missed or split beat would smear the mean beat, so odd lengths count for little.
    median_s = pd.Series(length_s).groupby(window).transform("median").to_numpy()
    oddness = np.log(length_s / median_s)
    weights = 1 / (1 + (oddness / HALF_WEIGHT_LOG_RATIO) ** 4)
    means = _window_means(np.column_stack([length_s, curves]), weights, window, len(ppg))
    beat_s, beat = means[:, 0], means[:, 1:]
    beat = beat - beat.min(axis=1, keepdims=True)
    beat /= np.maximum(beat.max(axis=1, keepdims=True), 1e-9)
    columns = {"hr_bpm": 60 / beat_s} | beat_statistics(beat, beat_s)
    for family in ("sine", "sech"):
        fitted, converged = _fit(family, beat, beat_s)
        for name, values in fitted.items():
            # What would be in the sensor's units is here a share of the mean beat's range.
            column = f"{name}_share" if name in GAIN_POWERS else name
            columns[column] = np.where(converged, values, np.nan)
    columns |= window_statistics(ppg, fs_hz)
    return {name: np.where(np.isnan(beat_s), np.nan, values) for name, values in columns.items()}


def _centred_beats(ppg: np.ndarray, beats: Beats) -> np.ndarray:
    """Cut the beats out of their windows, less the window's mean, which `dc` restores later."""
    return cut_beats(ppg, beats) - ppg.mean(axis=1)[beats.window, None]


def _morphology(curves: np.ndarray, beats: Beats, fs_hz: float) -> dict[str, np.ndarray]:
    """Return each beat's amplitude and heart rate, and the shares of it that rise and fall."""
    length = beats.end - beats.onset
    return {
        "amplitude": np.ptp(curves, axis=1),
        "hr_bpm": 60 * fs_hz / length,
        "rise_share": (beats.peak - beats.onset) / length,
        "fall_share": (beats.end - beats.peak) / length,
    }


def _fit(
    family: str,
    curves: np.ndarray,
    length_s: np.ndarray,
    layers: Mapping[str, PulseLayer] = REGRESSION_LAYERS,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Fit one family's pulse model to beats, and return its features with times in seconds.

    Also returns which fits are usable: those that converged, with no wave shrunk to nothing.
    """
    layer = layers[family]
    fit = layer(torch.from_numpy(curves).float())
    features = np.where(fit.valid.numpy()[:, None], fit.features.double().numpy(), np.nan)
    columns, converged = {}, fit.converged.numpy()
    for name, values in zip(layer.feature_names, features.T, strict=True):
        if name.startswith(("delay", "half_width")):  # the layer gives shares of the beat
            name, values = f"{name}_s", values * length_s
        elif name.startswith("amplitude_"):
            converged &= values > MIN_WAVE_SHARE
        columns[f"{family}_{name}"] = values
    return columns, converged


def _window_means(
    values: np.ndarray, weights: np.ndarray, window: np.ndarray, count: int
) -> np.ndarray:
    """Average the beats' `values` within each of `count` windows, by `weights`.

    `window` is each beat's window. A window without a beat of any weight gets NaN.
    """
    used = np.flatnonzero(weights)
    matrix = sparse.csr_array((weights[used], (window[used], used)), (count, len(window)), float)
    total = matrix.sum(axis=1)
    return matrix @ values / np.where(total > 0, total, np.nan)[:, None]


def _in_sensor_units(
    columns: dict[str, np.ndarray], table: pd.DataFrame, rows: np.ndarray | slice
) -> dict[str, np.ndarray]:
    """Undo the scaling of windows in the features that depend on the sensor's gain and offset.

    `rows` picks, for each value, its window's `amplitude` and `dc` from `table`.
    """
    for name in columns.keys() & GAIN_POWERS:
        gain = table["amplitude"].to_numpy(float)[rows]
        columns[name] = columns[name] * gain ** GAIN_POWERS[name]
    if "sine_mean" in columns:
        columns["sine_mean"] += table["dc"].to_numpy(float)[rows]
    return columns
