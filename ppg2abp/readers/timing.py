"""From samples with timestamps to an even grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from scipy.interpolate import CubicSpline

from ppg2abp.errors import UserError
from ppg2abp.recording import MAX_DURATION_S, MIN_FS_HZ
from ppg2abp.tables.text import Table
from ppg2abp.tables.time_column import read_times
from ppg2abp.tables.times import from_unix

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
MAX_SAMPLES = 200_000_000
RATE_TOLERANCE = 0.15  # a phone that is set to 30 fps may deliver 26
_UNLABELLED_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_PLAUSIBLE_HZ = (0.95 * MIN_FS_HZ, 1100.0)  # under a factor of 1000, so at most one unit fits


def _typical_step(time: np.ndarray) -> float:
    """The usual time from one row to the next, also where many rows share a coarse stamp."""
    steps = np.abs(np.diff(time))
    moving = steps[steps > 0]
    if moving.size < 0.95 * steps.size:
        return float(np.mean(steps[steps <= 3 * np.median(moving)]))
    ratio = moving / np.median(moving)
    # On a steady clock a long step is a dropped frame; on an unsteady one it is a late frame.
    steady = np.mean(ratio < 0.75) < 0.05
    return float(np.mean(moving[ratio <= (1.75 if steady else 4.5)]))


def _seconds_per_unit(time: np.ndarray, column: str, name: str, fs: float | None) -> float:
    step = _typical_step(time)
    for scale in _UNLABELLED_UNITS[:2]:  # finer counts this large may be a phone's uptime
        if from_unix(time[0] * scale) and scale * step < 2:
            return scale
    counts_rows = step == 1 and not np.any(time % 1)
    if counts_rows and fs:
        return 1 / fs
    for scale in () if counts_rows else _UNLABELLED_UNITS:
        rate = 1 / (step * scale)
        if _PLAUSIBLE_HZ[0] <= rate <= _PLAUSIBLE_HZ[1] or (fs and 0.8 < rate / fs < 1.25):
            return scale
    remedy = f"correct fs={fs:g}, which fits no unit" if fs else "give the sampling rate with fs="
    raise UserError(
        f"{name}: the unit of column '{column}' is unclear: it advances by {step:.3g} a row. "
        f"Put the unit in its name, as in time_ms, or {remedy}."
    )


def read_clock(table: Table, column: str, fs: float | None) -> tuple[np.ndarray, datetime | None]:
    """A time column as seconds from its earliest value, and that moment if it has a date."""
    times = read_times(table, column).settled(None)
    time, midnight, scale = times.unwrapped(), times.midnight, float(times.kind != "count")
    known = time[np.isfinite(time)]
    if known.size < 2 or known.min() == known.max():
        raise UserError(
            f"{table.name}: the times in column '{column}' do not advance. "
            "Export them in full, or remove the column and give the rate with fs=."
        )
    first = float(known.min())
    if scale:
        return time - first, midnight and midnight + timedelta(seconds=first)
    scale = _seconds_per_unit(known, column, table.name, fs)
    return (time - first) * scale, from_unix(first * scale)


def _even_rate(time_s: np.ndarray) -> float | None:
    """The rate, if the times are an even grid but for their rounding."""
    rows = np.arange(time_s.size) - (time_s.size - 1) / 2
    step = float(rows @ time_s / (rows @ rows))
    stray = np.abs(time_s - time_s.mean() - step * rows).max()
    steps = np.diff(time_s)
    low, high = steps.min(), steps.max()
    if np.mean(steps == 0) > 0.05:
        even = max(stray, high / 1.5) <= np.percentile(steps[steps > 0], 90)
    else:
        two_sizes = np.all(np.minimum(steps - low, high - steps) < 0.01 * step)
        even = stray < 0.02 * step or (two_sizes and stray < min(0.6 * (high - low), 0.4 * step))
    if not even:
        return None
    whole = round(1 / step)
    return float(whole) if abs(whole * step - 1) * time_s.size < 0.5 else 1 / step


def _spread(time_s: np.ndarray) -> np.ndarray:
    """Give rows that share a stamp their own times, up to the next stamp."""
    stamps, first, counts = np.unique(time_s, return_index=True, return_counts=True)
    usual = _typical_step(time_s) * counts
    spans = np.diff(stamps, append=np.inf)
    spans = np.where(spans < 1.5 * usual, spans, usual)
    place = np.arange(time_s.size) - np.repeat(first, counts)
    return time_s + place * np.repeat(spans / counts, counts)


@dataclass(frozen=True)
class Grid:
    """Takes values from the `rows` of a file, at `time_s`, to even samples at `fs_hz`."""

    fs_hz: float
    rows: np.ndarray
    time_s: np.ndarray | None = None  # None where the rows are even already

    @property
    def gap_s(self) -> float:
        """Up to three missing frames are bridged, and never as much as a pulse's upstroke."""
        return float(np.clip(4.5 / self.fs_hz, 0.02, 0.16))

    def resample(self, values: np.ndarray) -> np.ndarray:
        values = values[self.rows]
        if self.time_s is None:
            return values
        even = np.full(int(self.time_s[-1] * self.fs_hz + 1e-6) + 1, np.nan)
        known = np.isfinite(values)
        time_s, values = self.time_s[known], values[known]
        cuts = np.flatnonzero(np.diff(time_s) > self.gap_s) + 1
        for times, run in zip(np.split(time_s, cuts), np.split(values, cuts), strict=True):
            if times.size > 1:
                first, last = times[[0, -1]] * self.fs_hz
                at = np.arange(int(np.ceil(first - 1e-6)), int(last + 1e-6) + 1)
                even[at] = CubicSpline(times, run, bc_type="natural")(at / self.fs_hz)
        return even

    def notes(self) -> list[str]:
        if self.time_s is None:
            return []
        notes = [f"Uneven timestamps were resampled to {self.fs_hz:g} Hz."]
        steps = np.diff(self.time_s)
        if (gaps := steps[steps > self.gap_s]).size:
            notes.append(f"Gaps in the timestamps left empty: {gaps.size}, {gaps.sum():.1f} s.")
        return notes


def check_span(name: object, span_s: float, fs_hz: float, samples: int) -> None:
    """Refuse timestamps that would need far more memory than their `samples` do."""
    needed = span_s * fs_hz
    if span_s > MAX_DURATION_S or needed > min(MAX_SAMPLES, max(2e7, 100 * samples)):
        raise UserError(
            f"{name}: the timestamps span {span_s / 86_400:.4g} days for {samples:,} samples, past "
            f"the limit ({MAX_DURATION_S / 86_400:g} days, and not nearly all gaps). "
            "Correct any jump in time, or split the recording."
        )


def _ordered(time_s: np.ndarray, rows: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    if np.all(np.diff(time_s[rows]) <= 0):
        return rows[::-1]
    back = np.maximum.accumulate(time_s[rows]) - time_s[rows]
    if back.max() > 0.5:  # less is frames that were logged out of turn
        at = int(np.argmax(back > 0.5))
        raise UserError(
            f"{where(int(rows[at]))}: the time goes back by {back[at]:.4g} s. "
            "Sort the rows by time, or give each recording its own file."
        )
    return rows[np.argsort(time_s[rows], kind="stable")]


def make_grid(
    time_s: np.ndarray, channels: Mapping[str, np.ndarray], name: str, where: Callable[[int], str]
) -> Grid:
    """The grid for these channels, without duplicated frames. `time_s` starts at 0."""
    timed = np.isfinite(time_s)
    filled = np.flatnonzero(timed & np.any([np.isfinite(c) for c in channels.values()], axis=0))
    if filled.size < 2 or np.ptp(time_s[filled]) == 0:
        raise UserError(f"{name}: holds fewer than two timed samples. Check the export.")
    # In a log of several sensors, most rows belong to the others.
    rows = filled if np.median(np.diff(filled)) > 1 else np.flatnonzero(timed)
    rows = _ordered(time_s, rows, where)
    shared = np.diff(time_s[rows]) == 0
    repeated = shared & ~np.any([np.abs(np.diff(c[rows])) > 0 for c in channels.values()], axis=0)
    if shared.mean() <= 0.05 or repeated.sum() > 0.9 * shared.sum():
        rows = rows[np.r_[True, ~shared]]
    times = time_s[rows]
    rate = _even_rate(times) if times[0] < 1e-9 else None
    step = 1 / rate if rate else _typical_step(times)
    if step > 1 / (0.95 * MIN_FS_HZ):
        raise UserError(
            f"{name}: has a row every {step:.3g} s, but a PPG needs {MIN_FS_HZ:g} Hz. "
            "Export the raw signal, and check the time column's unit."
        )
    check_span(name, times[-1], 1 / step, rows.size)
    if rate:
        return Grid(rate, rows)
    times = _spread(times)
    apart = np.diff(times, prepend=-np.inf) > 0.2 * step  # closer knots make a spline ring
    return Grid(float(round(1 / step)), rows[apart], times[apart])
