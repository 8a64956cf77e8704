"""From samples with timestamps to an even grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.timing import packets
from ppg2abp.recording import MAX_DURATION_S, MIN_FS_HZ

MAX_SAMPLES = 200_000_000
RATE_TOLERANCE = 0.15  # a phone that is set to 30 fps may deliver 26


def typical_step(time_s: np.ndarray) -> float:
    """The usual time from one row to the next, also where rows come in bunches."""
    steps = np.diff(time_s)
    if packets.is_bunched(time_s):
        long = steps[packets.packet_ends(time_s)]
        return float(
            np.mean(
                steps[steps <= max(3 * np.median(long), np.quantile(long, 0.95, method="lower"))]
            )
        )
    moving = steps[steps > 0]
    ratio = moving / np.median(moving)
    # On a steady clock a long step is a dropped frame; on an unsteady one it is a late frame.
    steady = np.mean(ratio < 0.75) < 0.05
    return float(np.mean(moving[ratio <= (1.75 if steady else 4.5)]))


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


def spread(time_s: np.ndarray) -> np.ndarray:
    """Give rows that share a stamp their own times, up to the next stamp."""
    stamps, first, counts = np.unique(time_s, return_index=True, return_counts=True)
    usual = typical_step(time_s) * counts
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
    by_arrival: bool = False

    @property
    def row_s(self) -> np.ndarray:
        return np.arange(self.rows.size) / self.fs_hz if self.time_s is None else self.time_s

    @property
    def size(self) -> int:
        return (
            self.rows.size if self.time_s is None else int(self.time_s[-1] * self.fs_hz + 1e-6) + 1
        )

    @property
    def gap_s(self) -> float:
        """Up to three missing frames are bridged, and never as much as a pulse's upstroke."""
        return float(np.clip(4.5 / self.fs_hz, 0.02, 0.16))

    def resample(self, values: np.ndarray) -> np.ndarray:
        values = values[self.rows]
        if self.time_s is None:
            return values
        even = np.full(self.size, np.nan)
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
        notes: list[str] = []
        if self.by_arrival:
            text = (
                f"The stamps come in bunches, so samples were taken as even at {self.fs_hz:g} Hz."
            )
            notes.append(Note("bunched_stamps", text))
        if self.time_s is None:
            return notes
        if not self.by_arrival:
            text = f"Uneven timestamps were resampled to {self.fs_hz:g} Hz."
            notes.append(Note("resampled", text))
        steps = np.diff(self.time_s)
        if (gaps := steps[steps > self.gap_s]).size:
            text = f"Gaps in the timestamps left empty: {gaps.size}, {gaps.sum():.1f} s."
            notes.append(Note("gaps", text))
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


def _ordered(
    time_s: np.ndarray, rows: np.ndarray, values: np.ndarray, where: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order in which they were sampled, and their times."""
    times = time_s[rows]
    if np.all(np.diff(times) <= 0):
        return rows[::-1], times[::-1]
    latest = np.maximum.accumulate(times)
    if (back := latest - times).max() > 0.5:
        at = int(np.argmax(back > 0.5))
        raise UserError(
            f"{where(int(rows[at]))}: the time goes back by {back[at]:.4g} s. "
            "Sort the rows by time, or give each recording its own file."
        )
    if not back.any():
        return rows, times
    # Frames were logged out of turn, or the stamps of packets overlap. The signal shows which.
    order = np.argsort(times, kind="stable")
    as_logged, by_time = (np.nansum(np.abs(np.diff(values[r]))) for r in (rows, rows[order]))
    return (rows, latest) if as_logged < by_time else (rows[order], times[order])


def _check_step(name: str, step_s: float) -> None:
    if step_s > 1 / (0.95 * MIN_FS_HZ):
        raise UserError(
            f"{name}: has a row every {step_s:.3g} s, but a PPG needs {MIN_FS_HZ:g} Hz. "
            "Export the raw signal, or give the clock's unit with time_unit=."
        )


def _grid(name: str, rows: np.ndarray, times: np.ndarray, values: np.ndarray) -> Grid:
    coarse = np.mean(np.diff(times) == 0) > 0.5
    if coarse and np.count_nonzero(np.diff(times)) < 3:
        raise UserError(f"{name}: its times are too coarse to give a rate. Give it with fs=.")
    from_start = times[0] < 1e-9
    if from_start and not coarse and (rate := _even_rate(times)):
        return Grid(rate, rows)
    if packets.is_bunched(times) and (coarse or packets.smoother_by_row(times, values)):
        if found := packets.even_positions(times - times[0]):
            rate, positions = found[0], found[1] + round(times[0] * found[0])
            whole = positions[-1] == rows.size - 1
            return Grid(rate, rows, None if whole else positions / rate, by_arrival=True)
        firsts = np.r_[0, packets.packet_ends(times) + 1]
        times = np.repeat(times[firsts], np.diff(firsts, append=times.size))
    step = typical_step(times)
    _check_step(name, step)
    times = spread(times)
    apart = np.diff(times, prepend=-np.inf) > 0.2 * step  # closer knots make a spline ring
    return Grid(float(round(1 / step)), rows[apart], times[apart])


def make_grid(
    time_s: np.ndarray, channels: Mapping[str, np.ndarray], name: str, where: Callable[[int], str]
) -> Grid:
    """The grid for these channels, without duplicated frames. `time_s` starts at 0."""
    timed = np.isfinite(time_s)
    filled = timed & np.any([np.isfinite(c) for c in channels.values()], axis=0)
    if np.count_nonzero(filled) < 2 or np.ptp(time_s[filled]) == 0:
        raise UserError(f"{name}: holds fewer than two timed samples. Check the export.")
    # Beside a faster signal, most rows have no sample of this one.
    sparse = np.median(np.diff(np.flatnonzero(filled[timed]))) > 1
    rows = np.flatnonzero(filled if sparse else timed)
    values = max(channels.values(), key=lambda c: np.nansum(np.abs(np.diff(c[rows[:10_000]]))))
    rows, times = _ordered(time_s, rows, values, where)
    shared = np.diff(times) == 0
    repeated = shared & ~np.any([np.abs(np.diff(c[rows])) > 0 for c in channels.values()], axis=0)
    if repeated.sum() > 0.9 * shared.sum() > 0 and shared.mean() < 0.9:
        rows, times = rows[np.r_[True, ~shared]], times[np.r_[True, ~shared]]
    if times[-1] > MAX_DURATION_S:
        leap = int(rows[np.argmax(np.diff(times)) + 1])
        check_span(where(leap), times[-1], 0, rows.size)
    grid = _grid(name, rows, times, values[rows])
    _check_step(name, 1 / grid.fs_hz)
    check_span(name, times[-1], grid.fs_hz, rows.size)
    return grid
