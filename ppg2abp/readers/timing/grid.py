"""From samples with timestamps to an even grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.limits import MAX_SAMPLES
from ppg2abp.readers.timing import packets
from ppg2abp.recording import MAX_DURATION_S, MIN_FS_HZ

_LARGEST_VALUE = 1e150  # no sensor gives more, and a spline through it would overflow
RATE_TOLERANCE = 0.15  # a phone that is set to 30 fps may deliver 26


def shortest_gap_s(fs_hz: float) -> float:
    """Return the step from which on samples count as missing, and are not interpolated.

    Up to three missing frames are bridged, and never as much as a pulse's upstroke.
    """
    return float(np.clip(4.5 / fs_hz, 0.02, 0.16))


@dataclass(frozen=True)
class Grid:
    """Takes values from the `rows` of a file, at `time_s`, to even samples at `fs_hz`.

    `time_s` is None where the rows are even already. `arrival_hz` is set where the stamps are
    times of arrival, and is the rate that they suggest.
    """

    fs_hz: float
    rows: np.ndarray
    time_s: np.ndarray | None = None
    arrival_hz: float | None = None

    @property
    def row_s(self) -> np.ndarray:
        """The time of each of the rows, from the grid's first sample."""
        return np.arange(self.rows.size) / self.fs_hz if self.time_s is None else self.time_s

    @property
    def size(self) -> int:
        """The number of samples on the grid, gaps included."""
        if self.time_s is None:
            return self.rows.size
        return int(self.time_s[-1] * self.fs_hz + 1e-6) + 1

    @property
    def stamp_s(self) -> np.ndarray:
        """The time of each even sample by the file's own clock, even if `fs=` set another rate."""
        return np.arange(self.size) / (self.arrival_hz or self.fs_hz)

    def at_rate(self, fs_hz: float) -> "Grid":
        """Return the same samples, taken to have been sampled at another rate."""
        time_s = None if self.time_s is None else self.time_s * (self.fs_hz / fs_hz)
        return replace(self, fs_hz=fs_hz, time_s=time_s)

    def resample(self, values: np.ndarray) -> np.ndarray:
        """Put a column of the file on the grid: a cubic spline between gaps, and NaN in them."""
        values = values[self.rows]
        if self.time_s is None:
            return values
        even = np.full(self.size, np.nan)
        known = np.abs(values) < _LARGEST_VALUE  # which NaN is not
        time_s, values = self.time_s[known], values[known]
        cuts = np.flatnonzero(np.diff(time_s) > shortest_gap_s(self.fs_hz)) + 1
        for run_s, run in zip(np.split(time_s, cuts), np.split(values, cuts), strict=True):
            if run.size > 1:
                first, last = run_s[[0, -1]] * self.fs_hz
                samples = np.arange(int(np.ceil(first - 1e-6)), int(last + 1e-6) + 1)
                even[samples] = CubicSpline(run_s, run, bc_type="natural")(samples / self.fs_hz)
        return even

    def notes(self) -> list[str]:
        """Tell the user how the stamps were used, and what gaps they left."""
        notes: list[str] = []
        if self.arrival_hz:
            text = f"The stamps are times of arrival, so samples are even at {self.fs_hz:g} Hz."
            notes.append(Note("bunched_stamps", text))
        elif self.time_s is not None:
            text = f"Uneven timestamps were resampled to {self.fs_hz:g} Hz."
            notes.append(Note("resampled", text))
        if self.time_s is not None:
            steps_s = np.diff(self.time_s)
            gaps_s = steps_s[steps_s > shortest_gap_s(self.fs_hz)]
            if gaps_s.size:
                text = f"Gaps in the timestamps left empty: {gaps_s.size}, {gaps_s.sum():.1f} s."
                notes.append(Note("gaps", text))
        return notes


def typical_step(time_s: np.ndarray) -> float:
    """Return the mean time from one row to the next, without the steps that are gaps."""
    steps_s = np.diff(time_s)
    if packets.is_bunched(time_s):
        waits_s = steps_s[packets.packet_ends(time_s)]
        longest_s = max(3 * np.median(waits_s), np.quantile(waits_s, 0.95, method="lower"))
        return float(np.mean(steps_s[steps_s <= longest_s]))
    steps_s = steps_s[steps_s > 0]
    # On a steady clock a long step is a dropped frame; on a jittery one it is a late frame.
    longest_s = np.median(steps_s) * (4.5 if packets.is_jittery(time_s) else 1.75)
    return float(np.mean(steps_s[steps_s <= longest_s]))


def _rate_if_even(time_s: np.ndarray) -> float | None:
    """Return the rate if the times lie on a straight line but for their rounding, else None."""
    rows = np.arange(time_s.size) - (time_s.size - 1) / 2
    step_s = float(rows @ time_s / (rows @ rows))
    off_line_s = np.abs(time_s - time_s.mean() - step_s * rows).max()
    steps_s = np.diff(time_s)
    shortest_s, longest_s = steps_s.min(), steps_s.max()
    if np.mean(steps_s == 0) > 0.05:  # the clock ticks more slowly than the rows come
        tick_s = np.percentile(steps_s[steps_s > 0], 90)
        is_even = off_line_s <= tick_s and longest_s <= 1.5 * tick_s
    else:
        # Rounding gives steps of just two sizes, such as 15 and 16 ms at 64 Hz.
        two_sizes = np.all(np.minimum(steps_s - shortest_s, longest_s - steps_s) < 0.01 * step_s)
        rounding_s = min(0.6 * (longest_s - shortest_s), 0.4 * step_s) if two_sizes else 0.0
        is_even = off_line_s < max(0.02 * step_s, rounding_s)
    if not is_even:
        return None
    whole_hz = round(1 / step_s)
    samples_adrift = abs(whole_hz * step_s - 1) * time_s.size
    return float(whole_hz) if samples_adrift < 0.5 else 1 / step_s


def spread(time_s: np.ndarray) -> np.ndarray:
    """Give rows that share a stamp their own times, evenly up to the next stamp.

    Before a gap they keep the usual spacing, so that the gap stays one.
    """
    stamps_s, first_rows, counts = np.unique(time_s, return_index=True, return_counts=True)
    usual_span_s = typical_step(time_s) * counts
    to_next_s = np.diff(stamps_s, append=np.inf)
    spans_s = np.where(to_next_s < 1.5 * usual_span_s, to_next_s, usual_span_s)
    place_in_group = np.arange(time_s.size) - np.repeat(first_rows, counts)
    return time_s + place_in_group * np.repeat(spans_s / counts, counts)


def check_span(name: object, span_s: float, fs_hz: float, samples: int) -> None:
    """Refuse timestamps that would need far more memory than their `samples` do."""
    needed = span_s * fs_hz
    if span_s > MAX_DURATION_S or needed > min(MAX_SAMPLES, max(2e7, 100 * samples)):
        raise UserError(
            f"{name}: the timestamps span {span_s / 86_400:.4g} days for {samples:,} samples, past "
            f"the limit ({MAX_DURATION_S / 86_400:g} days, and not nearly all gaps). "
            "Correct any jump in time, or split the recording."
        )


def _check_step(name: str, step_s: float) -> None:
    """Refuse rows that are too far apart to hold a pulse's shape."""
    if step_s > 1 / (0.95 * MIN_FS_HZ):
        raise UserError(
            f"{name}: has a row every {step_s:.3g} s, but a PPG needs {MIN_FS_HZ:g} Hz. "
            "Export the raw signal, or give the clock's unit with time_unit=."
        )


def _roughness(values: np.ndarray) -> float:
    """Return the sum of the absolute changes from each value to the next."""
    return float(np.nansum(np.abs(np.diff(values))))


def _in_sampling_order(
    time_s: np.ndarray, rows: np.ndarray, values: np.ndarray, where: Callable[[int], str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return `rows` in the order in which they were sampled, and times that never go back."""
    row_s = time_s[rows]
    if np.all(np.diff(row_s) <= 0):  # the newest row comes first
        return rows[::-1], row_s[::-1]
    latest_s = np.maximum.accumulate(row_s)
    back_s = latest_s - row_s
    if back_s.max() > 0.5:
        first = int(np.argmax(back_s > 0.5))
        raise UserError(
            f"{where(int(rows[first]))}: the time goes back by {back_s[first]:.4g} s. "
            "Sort the rows by time, or give each recording its own file."
        )
    if not back_s.any():
        return rows, row_s
    # Frames were logged out of turn, or the stamps of packets overlap. The signal shows which.
    by_time = np.argsort(row_s, kind="stable")
    if _roughness(values[rows]) < _roughness(values[rows[by_time]]):
        return rows, latest_s
    return rows[by_time], row_s[by_time]


def _without_repeated_frames(
    rows: np.ndarray, row_s: np.ndarray, channels: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Drop rows that repeat the stamp of the row before, if nearly all repeat its values too."""
    same_stamp = np.diff(row_s) == 0
    changed = np.any([np.abs(np.diff(values[rows])) > 0 for values in channels.values()], axis=0)
    if same_stamp.any() and same_stamp.mean() < 0.9 and changed[same_stamp].mean() < 0.1:
        kept = np.r_[True, ~same_stamp]
        return rows[kept], row_s[kept]
    return rows, row_s


def _grid_by_arrival(rows: np.ndarray, start_s: float, sampling: packets.EvenSampling) -> Grid:
    """Return the time grid for `rows` that were sampled evenly but stamped only as they arrived.

    `sampling` has the fitted rate and each row's sample number. The first row is at `start_s`.
    """
    positions = sampling.positions + round(start_s * sampling.fs_hz)
    has_gaps = positions[-1] != rows.size - 1
    time_s = positions / sampling.fs_hz if has_gaps else None
    return Grid(sampling.fs_hz, rows, time_s, arrival_hz=sampling.fs_hz)


def _grid_by_stamps(name: str, rows: np.ndarray, row_s: np.ndarray) -> Grid:
    """Return the grid, at the nearest whole rate, for rows that were sampled at their stamps."""
    step_s = typical_step(row_s)
    _check_step(name, step_s)
    row_s = packets.without_stalls(row_s, step_s, shortest_gap_s(1 / step_s))
    step_s = typical_step(row_s)
    row_s = spread(row_s)
    apart = np.diff(row_s, prepend=-np.inf) > 0.2 * step_s  # closer knots make a spline ring
    return Grid(float(round(1 / step_s)), rows[apart], row_s[apart])


def _choose_grid(
    name: str,
    rows: np.ndarray,
    row_s: np.ndarray,
    values: np.ndarray,
    counter: np.ndarray | None,
    rate_is_fixed: bool,
) -> Grid:
    """Return the even time grid for a file's `rows`, by judging what their stamps `row_s` mean.

    The stamps may be even already, be the times at which packets of even samples arrived, or be
    true uneven times; the signal's `values` help to tell. `counter` is the device's number of each
    row, if any, and `rate_is_fixed` says that the user gave the rate.
    """
    is_coarse = np.mean(np.diff(row_s) == 0) > 0.5
    if is_coarse and np.count_nonzero(np.diff(row_s)) < 3:
        raise UserError(f"{name}: its times are too coarse to give a rate. Give it with fs=.")
    if row_s[0] < 1e-9 and not is_coarse and (fs_hz := _rate_if_even(row_s)):
        return Grid(fs_hz, rows)
    is_bunched = packets.is_bunched(row_s)
    may_be_arrivals = is_bunched or (counter is not None and packets.is_jittery(row_s))
    if not (may_be_arrivals and (is_coarse or packets.smoother_by_row(row_s, values))):
        return _grid_by_stamps(name, rows, row_s)
    sampling = packets.fit_even_sampling(row_s - row_s[0], counter)
    if sampling and (sampling.explains_stamps or rate_is_fixed or counter is not None):
        return _grid_by_arrival(rows, row_s[0], sampling)
    # No one rate fits, so each packet's rows share the time up to the next packet.
    firsts = np.r_[0, packets.packet_ends(row_s) + 1]
    packet_s = np.repeat(row_s[firsts], np.diff(firsts, append=row_s.size))
    return _grid_by_stamps(name, rows, packet_s)


def _rows_to_use(name: str, time_s: np.ndarray, channels: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the rows with a time; but if most of them are a faster signal's, only the filled."""
    timed = np.isfinite(time_s)
    filled = timed & np.any([np.isfinite(values) for values in channels.values()], axis=0)
    if np.count_nonzero(filled) < 2 or np.ptp(time_s[filled]) == 0:
        raise UserError(f"{name}: holds fewer than two timed samples. Check the export.")
    is_sparse = np.median(np.diff(np.flatnonzero(filled[timed]))) > 1
    return np.flatnonzero(filled if is_sparse else timed)


def _counted_from_zero(counter: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    """Return the sample numbers of `rows` from 0; None unless the counter rises on each row."""
    if counter is None:
        return None
    steps = np.diff(counter[rows])
    if not (np.all(steps >= 1) and np.median(steps) == 1):
        return None
    return np.r_[0, np.cumsum(steps)].astype(int)


def make_grid(
    time_s: np.ndarray,
    channels: Mapping[str, np.ndarray],
    name: str,
    where: Callable[[int], str],
    fs_hz: float | None = None,
    counter: np.ndarray | None = None,
) -> Grid:
    """Return the even grid for a file's `channels`, whose rows are stamped `time_s` from 0.

    Stamps that were taken on arrival give way to the user's `fs_hz`, and to a `counter` with the
    device's number of each row. `name` and `where` give the file and a row's line for errors.
    """
    rows = _rows_to_use(name, time_s, channels)
    liveliest = max(channels.values(), key=lambda values: _roughness(values[rows[:10_000]]))
    rows, row_s = _in_sampling_order(time_s, rows, liveliest, where)
    if _counted_from_zero(counter, rows) is None:
        rows, row_s = _without_repeated_frames(rows, row_s, channels)
    if row_s[-1] > MAX_DURATION_S:
        after_leap = int(rows[np.argmax(np.diff(row_s)) + 1])
        check_span(where(after_leap), row_s[-1], 0, rows.size)
    counter = _counted_from_zero(counter, rows)
    grid = _choose_grid(name, rows, row_s, liveliest[rows], counter, fs_hz is not None)
    _check_step(name, 1 / grid.fs_hz)
    check_span(name, max(row_s[-1], grid.row_s[-1]), grid.fs_hz, rows.size)
    return grid.at_rate(fs_hz) if fs_hz and grid.arrival_hz else grid
