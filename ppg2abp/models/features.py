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
CHUNK_SAMPLES = 2**19
# Cross-validation refits on the same windows hundreds of times. A row takes under 0.5 kB.
CACHE_ROWS = 300_000
ROWS_PER_WINDOW = 8  # each family, of the training windows and of those that are scored
_cache: OrderedDict[bytes, bytes] = OrderedDict()
# The most windows asked for at once. A fit asks for many; scoring piece by piece needs no cache.
_most_windows = 1000


def beat_features(windows: Windows) -> pd.DataFrame:
    """A row for each beat that lies within one accepted window, timed on the recording's axis.

    `window` is the row in `windows`. Amplitudes and the sine's features are in the sensor's units.
    """
    accepted = np.flatnonzero(windows.table["accepted"])
    start_s, end_s = (windows.table[name].to_numpy() for name in ("start_s", "end_s"))
    parts = []
    for rows in _chunks(windows, accepted):
        ppg = windows.ppg[rows]
        beats = find_beats(ppg, windows.fs_hz)
        # A short clip is padded with copies of its beats.
        beats = beats.take(beats.end / windows.fs_hz <= (end_s - start_s)[rows[beats.window]])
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
    """The features of beats that were cut about their window's mean, in units of its range."""
    columns = _morphology(curves, beats, windows.fs_hz)
    length_s = (beats.end - beats.onset) / windows.fs_hz
    for family in ("sine", "sech"):
        fitted, converged = _fit(family, curves, length_s, LAYERS)
        columns |= fitted | {f"{family}_converged": converged}
    return _in_sensor_units(columns, windows.table, beats.window)


def window_features(
    windows: Windows, families: Sequence[str], paper_beats: bool = False
) -> dict[str, np.ndarray]:
    """Named columns, a value a window; NaN where a window has no usable beat.

    "rtbp", "sine", "sech" and "gaussian" are means over the converged beats. "shape" does not
    depend on gain: statistics of the window, and the fits to its mean beat. `paper_beats` keeps
    and aligns beats by the sine papers' rules.
    """
    global _most_windows
    _most_windows = max(_most_windows, len(windows))
    columns: dict[str, np.ndarray] = {}
    for family in families:
        chunks = _chunks(windows, np.arange(len(windows)))
        values = np.concatenate([_cached(windows, rows, family, paper_beats) for rows in chunks])
        columns |= zip(_names(family), values.T.astype(np.float64), strict=True)
    return _in_sensor_units(columns, windows.table, slice(None))


def _chunks(windows: Windows, rows: np.ndarray) -> list[np.ndarray]:
    size = max(1, CHUNK_SAMPLES // windows.ppg[:0].shape[1])
    return np.split(rows, range(size, len(rows), size))


@cache
def _names(family: str) -> tuple[str, ...]:
    return tuple(_compute(np.zeros((1, 256), np.float32), 125.0, family, False))


def _cached(windows: Windows, rows: np.ndarray, family: str, paper_beats: bool) -> np.ndarray:
    ppg = windows.ppg[rows]
    settings = f"{family} {windows.fs_hz} {paper_beats} ".encode()
    keys = [settings + hashlib.sha256(row).digest() for row in ppg]
    found = [_cache.get(key, b"") for key in keys]
    if missing := [row for row, values in enumerate(found) if not values]:
        columns = _compute(ppg[missing], windows.fs_hz, family, paper_beats)
        fresh = np.column_stack(list(columns.values()))
        for row, values in zip(missing, fresh.astype(np.float32), strict=True):
            found[row] = _cache[keys[row]] = values.tobytes()
        while len(_cache) > min(CACHE_ROWS, ROWS_PER_WINDOW * _most_windows):
            _cache.popitem(last=False)
    return np.frombuffer(b"".join(found), np.float32).reshape(len(rows), len(_names(family)))


def _compute(
    ppg: np.ndarray, fs_hz: float, family: str, paper_beats: bool
) -> dict[str, np.ndarray]:
    """One family's features, in units of each window's range."""
    beats = find_beats(ppg, fs_hz)
    if paper_beats:
        beats = beats.take(sinbp_rules(beats, fs_hz))
    curves = _centred_beats(ppg, beats)
    if paper_beats:
        curves = align_beats(curves, beats.window)
    length_s = (beats.end - beats.onset) / fs_hz
    if family == "shape":
        return _shape(ppg, fs_hz, beats.window, curves, length_s)
    if family == "rtbp":
        columns, usable = _morphology(curves, beats, fs_hz), np.ones(len(beats), bool)
    else:
        columns, usable = _fit(family, curves, length_s)
    means = _means(np.column_stack(list(columns.values())), usable, beats.window, len(ppg))
    return dict(zip(columns, means.T, strict=True))


def _shape(
    ppg: np.ndarray, fs_hz: float, window: np.ndarray, curves: np.ndarray, length_s: np.ndarray
) -> dict[str, np.ndarray]:
    # A missed or split beat would smear the mean beat, so odd lengths count for little.
    oddness = np.log(length_s / pd.Series(length_s).groupby(window).transform("median").to_numpy())
    weights = 1 / (1 + (oddness / 0.15) ** 4)
    means = _means(np.column_stack([length_s, curves]), weights, window, len(ppg))
    beat_s, beat = means[:, 0], means[:, 1:] - means[:, 1:].min(axis=1, keepdims=True)
    beat /= np.maximum(beat.max(axis=1, keepdims=True), 1e-9)
    columns = {"hr_bpm": 60 / beat_s} | beat_statistics(beat, beat_s)
    for family in ("sine", "sech"):
        fitted, converged = _fit(family, beat, beat_s)
        fitted = {f"{n}_share" if n in GAIN_POWERS else n: v for n, v in fitted.items()}
        columns |= {name: np.where(converged, values, np.nan) for name, values in fitted.items()}
    columns |= window_statistics(ppg, fs_hz)
    return {name: np.where(np.isnan(beat_s), np.nan, values) for name, values in columns.items()}


def _centred_beats(ppg: np.ndarray, beats: Beats) -> np.ndarray:
    """Beats about their window's mean, which `dc` gives in the sensor's units."""
    return cut_beats(ppg, beats) - ppg.mean(axis=1)[beats.window, None]


def _morphology(curves: np.ndarray, beats: Beats, fs_hz: float) -> dict[str, np.ndarray]:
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
    """A layer's features with times in seconds, and which beats converged with no wave lost."""
    layer = layers[family]
    fit = layer(torch.from_numpy(curves).float())
    features = np.where(fit.valid.numpy()[:, None], fit.features.double().numpy(), np.nan)
    columns, converged = {}, fit.converged.numpy()
    for name, values in zip(layer.feature_names, features.T, strict=True):
        if name.startswith(("delay", "half_width")):
            name, values = f"{name}_s", values * length_s
        elif name.startswith("amplitude_"):
            converged &= values > MIN_WAVE_SHARE
        columns[f"{family}_{name}"] = values
    return columns, converged


def _means(values: np.ndarray, weights: np.ndarray, window: np.ndarray, count: int) -> np.ndarray:
    """The weighted mean of each window's rows; NaN for a window without any."""
    used = np.flatnonzero(weights)
    matrix = sparse.csr_array((weights[used], (window[used], used)), (count, len(window)), float)
    total = matrix.sum(axis=1)
    return matrix @ values / np.where(total > 0, total, np.nan)[:, None]


def _in_sensor_units(
    columns: dict[str, np.ndarray], table: pd.DataFrame, rows: np.ndarray | slice
) -> dict[str, np.ndarray]:
    for name in columns.keys() & GAIN_POWERS:
        columns[name] = (
            columns[name] * table["amplitude"].to_numpy(float)[rows] ** GAIN_POWERS[name]
        )
    if "sine_mean" in columns:
        columns["sine_mean"] += table["dc"].to_numpy(float)[rows]
    return columns
