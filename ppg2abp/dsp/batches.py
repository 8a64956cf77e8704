"""A recording's gapless windows, resampled and filtered, a bounded batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from ppg2abp.dsp import clips
from ppg2abp.dsp.learnt.strips import CONTEXT_S
from ppg2abp.dsp.resample import (
    BLOCK_SAMPLES,
    SETTLING_SAMPLES,
    finite_runs,
    interpolate,
    level_of,
    samples_before,
)
from ppg2abp.recording import Recording

if TYPE_CHECKING:
    from ppg2abp.dsp.preprocess import Preprocess


@dataclass(frozen=True)
class Batch:
    """Windows by their row numbers. `raw` is at the recording's rate, and the rest at the model's.

    `unfiltered` has `CONTEXT_S` more on each side, and is real between the times in `seen_s`.
    """

    rows: np.ndarray
    raw: np.ndarray
    filtered: np.ndarray
    unfiltered: np.ndarray
    seen_s: np.ndarray
    acc_g: np.ndarray | None

    def take(self, which: np.ndarray) -> "Batch":
        acc_g = None if self.acc_g is None else self.acc_g[which]
        signals = self.rows, self.raw, self.filtered, self.unfiltered, self.seen_s
        rows, raw, filtered, unfiltered, seen_s = (x[which] for x in signals)
        return Batch(rows, raw, filtered, unfiltered, seen_s, acc_g)


def batches(
    recording: Recording, preprocess: "Preprocess", count: int, real: int, origin: float
) -> Iterator[Batch]:
    """Of the first `count` windows from sample `origin` on, each with `real` samples."""
    size, step = preprocess.window_samples, recording.fs / preprocess.fs_hz
    bounds = np.ceil(np.arange(count + 1) * size * step + origin - 1e-6).astype(np.intp)
    bounds = np.minimum(bounds, len(recording.ppg))
    width = np.diff(bounds).min()
    runs = finite_runs(recording.ppg)
    runs = runs[runs[:, 1] - runs[:, 0] >= width]
    run_of = np.searchsorted(runs[:, 0], bounds[:-1], side="right") - 1
    whole = np.flatnonzero(bounds[1:] <= np.append(runs[:, 1], -1)[run_of])
    batch = max(1, BLOCK_SAMPLES // max(size, width))
    margin = math.ceil(preprocess.margin_s * preprocess.fs_hz)
    for low in range(0, len(whole), batch):
        rows = whole[low : low + batch]
        parts = []
        for part in np.split(rows, np.flatnonzero(np.diff(run_of[rows])) + 1):
            start, stop = runs[run_of[part[0]]]
            first, last = part[0] * size, part[-1] * size + real
            left = np.clip(first - samples_before((start - origin) / step), 0, margin)
            right = np.clip(samples_before((stop - origin) / step) - last, 0, margin)
            times_s = (np.arange(first - left, last + right) + origin / step) / preprocess.fs_hz
            x = _at_times(recording, start, stop, times_s, preprocess)
            x -= level_of(x)
            extended = _extend(x, margin - left, margin - right, size - real, preprocess)
            filtered = preprocess.apply(extended)[margin:-margin].reshape(-1, size)
            parts.append((filtered, *_with_context(x, left, len(part), preprocess)))
        raw = sliding_window_view(recording.ppg, width)[bounds[rows]].astype(np.float64)
        filtered, unfiltered, seen_s = map(np.concatenate, zip(*parts, strict=True))
        start_s = rows * preprocess.window_s + origin / recording.fs
        acc_g = _acceleration(recording, start_s, real / preprocess.fs_hz)
        yield Batch(rows, raw, filtered, unfiltered, seen_s, acc_g)


def _with_context(
    x: np.ndarray, first: int, count: int, preprocess: "Preprocess"
) -> tuple[np.ndarray, np.ndarray]:
    """`count` windows from sample `first` of `x` on, and the times in each that `x` covers."""
    size, context = preprocess.window_samples, round(CONTEXT_S * preprocess.fs_hz)
    width, starts = size + 2 * context, first + size * np.arange(count)
    rows = sliding_window_view(np.pad(x, (context, width), "edge"), width)[first::size][:count]
    seen = np.column_stack([context - starts, context - starts + len(x) - 1]).clip(0, width - 1)
    return rows, seen / preprocess.fs_hz


def _at_times(
    recording: Recording, start: int, stop: int, times_s: np.ndarray, preprocess: "Preprocess"
) -> np.ndarray:
    """A gapless run of samples at these times, by way of the device's rate if that is lower."""
    x, fs_hz, device_hz = recording.ppg[start:stop], recording.fs, preprocess.device_fs_hz
    if device_hz and device_hz < fs_hz:
        step = fs_hz / device_hz
        frames = np.arange(
            max(samples_before(start / step), int(times_s[0] * device_hz) - SETTLING_SAMPLES),
            min(samples_before(stop / step), int(times_s[-1] * device_hz) + SETTLING_SAMPLES),
        )
        x, fs_hz, start = interpolate(x, frames * step - start, step), device_hz, frames[0]
    return interpolate(x, times_s * fs_hz - start, fs_hz / preprocess.fs_hz)


def _extend(
    x: np.ndarray, before: int, after: int, fill: int, preprocess: "Preprocess"
) -> np.ndarray:
    """Supply the margins that the recording lacks, and the `fill` that a short clip lacks."""
    if not fill:
        # A mirror keeps the level; point reflection would add a step for the filter to ring on.
        return np.pad(x, (before, after), mode="reflect")
    rough = preprocess.apply(np.pad(signal.detrend(x), before, mode="reflect"))[before:-before]
    return clips.repeat_beats(x, clips.beat_span(rough, preprocess.fs_hz), before, after + fill)


def _acceleration(recording: Recording, start_s: np.ndarray, length_s: float) -> np.ndarray | None:
    """(windows, samples, axes) of acceleration, NaN past its end."""
    acc_g, fs_hz = recording.acc_g, recording.acc_fs_hz
    if acc_g is None or not fs_hz or not len(acc_g):
        return None
    index = np.round(start_s * fs_hz).astype(np.intp)[:, None] + np.arange(int(length_s * fs_hz))
    found = np.reshape(acc_g, (len(acc_g), -1))[np.minimum(index, len(acc_g) - 1)]
    return np.where((index < len(acc_g))[..., None], found, np.nan)
