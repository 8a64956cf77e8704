"""Samples that a device took evenly, but that were stamped as their packets arrived.

A packet's lateness is its stamp less the time that its sample number takes at the device's rate.
A delayed packet is late alone, since the next ones make up for it. After a loss, all stay late.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_OUTAGE_S = 2.5  # a longer silence is a pause in the recording
_BUNCHED = 0.25  # of the mean step; no sensor samples this unevenly
_CATCH_UP_S = 3.0  # a late packet's successors are on time again within this
_SMALLEST_LOSS_S = 0.04


@dataclass(frozen=True)
class EvenSampling:
    """A device's rate, and each row's sample number, which skips where samples were lost.

    `explains_stamps` is false where the stamps wander too far for any one rate.
    """

    fs_hz: float
    positions: np.ndarray
    explains_stamps: bool


def mean_step(time_s: np.ndarray) -> float:
    """Return the mean time from one row to the next, without the pauses in the recording."""
    steps_s = np.diff(time_s)
    is_pause = steps_s > _OUTAGE_S
    mean_stretch_s = steps_s[~is_pause].sum() / (np.count_nonzero(is_pause) + 1)
    if mean_stretch_s < 2.0:  # the long steps are then the waits between large packets
        return float(np.mean(steps_s))
    return float(np.mean(steps_s[~is_pause]))


def is_bunched(time_s: np.ndarray) -> bool:
    """Tell whether many rows follow each other faster than a sensor could have sampled them."""
    return bool(np.mean(np.diff(time_s) < _BUNCHED * mean_step(time_s)) > 0.05)


def is_jittery(time_s: np.ndarray) -> bool:
    """Tell whether many steps are short, as after a late stamp. Dropped frames give long ones."""
    steps_s = np.diff(time_s)
    steps_s = steps_s[steps_s > 0]
    return bool(np.mean(steps_s < 0.75 * np.median(steps_s)) >= 0.05)


def packet_ends(time_s: np.ndarray) -> np.ndarray:
    """Return the last row of each packet, but for the final packet, which may be cut short."""
    return np.flatnonzero(np.diff(time_s) >= _BUNCHED * mean_step(time_s))


def _burst_ends(time_s: np.ndarray) -> np.ndarray:
    """Return the last row of each burst: a run of data packets that arrived at nearly one time.

    Where a backlog arrives as several packets, only the last one's stamp is near its samples.
    """
    ends = packet_ends(time_s)
    next_ends = np.r_[ends[1:], time_s.size - 1][: ends.size]
    waited_s = time_s[next_ends] - time_s[ends]
    sampled_s = (next_ends - ends) * mean_step(time_s)
    return ends[waited_s >= _BUNCHED * sampled_s]


def smoother_by_row(time_s: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether the signal is at least as smooth evenly spaced as it is at its stamps.

    Each value is compared with the straight line between its two neighbours, under both spacings.
    """
    before_s, span_s = np.diff(time_s[:-1]), time_s[2:] - time_s[:-2]
    share_before = np.divide(before_s, span_s, out=np.full(span_s.size, 0.5), where=span_s > 0)
    rise, rise_across = np.diff(values[:-1]), values[2:] - values[:-2]
    error_if_even = np.nansum(np.abs(rise - 0.5 * rise_across))
    error_at_stamps = np.nansum(np.abs(rise - share_before * rise_across))
    return bool(error_if_even <= error_at_stamps)


def without_stalls(time_s: np.ndarray, step_s: float, gap_s: float) -> np.ndarray:
    """Spread the rows that a stalled logger stamped late back over the stall.

    A stall is a wait of over `gap_s` that the next rows make up for, by coming faster than
    `step_s`. A wait that they do not make up for is a true gap, and stays.
    """
    lateness_s = time_s - np.arange(time_s.size) * step_s
    mended_s = time_s.copy()
    waits_s = np.diff(time_s)
    for before in np.flatnonzero(waits_s > gap_s):
        stop = np.searchsorted(time_s, time_s[before + 1] + min(3 * waits_s[before], _CATCH_UP_S))
        still_late_s = lateness_s[before + 1 : stop + 1] - lateness_s[before]
        if still_late_s.min() < max(step_s, 0.1 * waits_s[before]):
            is_on_time = still_late_s < max(still_late_s.min(), 0) + step_s / 2
            after = before + 1 + np.argmax(is_on_time)
            rows = slice(before, after + 1)
            mended_s[rows] = np.linspace(mended_s[before], time_s[after], after - before + 1)
    return np.maximum.accumulate(mended_s)


def _rough_step(positions: np.ndarray, time_s: np.ndarray, lag: int) -> float:
    """Return a first guess of the seconds per sample, from the arrival times of bursts of data.

    `positions` and `time_s` are each burst's last sample number and stamp, and bursts `lag` apart
    are compared. The guess is a low quantile, since lost samples only ever lengthen the time.
    """
    steps_s = (time_s[lag:] - time_s[:-lag]) / (positions[lag:] - positions[:-lag])
    return float(np.quantile(steps_s, 0.25))


def _least_ahead(lateness_s: np.ndarray, reach: int) -> np.ndarray:
    """Return the least delay among each burst of data and the next ones, `reach` bursts in all.

    `lateness_s` is how long after its sampling each burst arrived. The minimum ignores a passing
    delay, and so shows the lasting one that lost samples cause.
    """
    return ndimage.minimum_filter1d(lateness_s, reach, mode="nearest", origin=-(reach // 2))


def _lasting_jumps(lateness_s: np.ndarray, reach: int, least_s: float) -> np.ndarray:
    """Return the jump in delay after each burst of data, or 0 unless it holds for `reach` bursts.

    `lateness_s` is each burst's arrival time less the time that its sample number implies. It jumps
    up where samples were lost, and down where a clock or a stream was restarted. A jump counts if
    it is over `least_s`, and well over what the jitter gives by chance.
    """
    ahead_s = _least_ahead(lateness_s, reach)
    behind_s = _least_ahead(lateness_s[::-1], reach)[::-1]
    jump_s = ahead_s[1:] - behind_s[:-1]
    # Losses only ever add lateness, so its falls show how far it moves by chance.
    least_s = max(least_s, 3 * np.quantile(-jump_s, 0.85))
    rises = (jump_s > least_s) & (np.diff(ahead_s) > least_s / 2)
    falls = (jump_s < -least_s) & (np.diff(behind_s) < -least_s / 2)
    # Near the ends of the file, too few bursts are left to tell a short delay from a jump.
    edge = max(1, reach // 2)
    rises[-edge:] &= jump_s[-edge:] > 1.0
    falls[:edge] = False
    # The last burst before a loss often waits for the first one after it, and is no loss itself.
    rises[:-1] &= ~rises[1:]
    return np.where(rises | falls, jump_s, 0.0)


def _is_sawtooth(jump_s: np.ndarray, wait_s: float) -> bool:
    """Tell whether jumps in the delay of arriving data are small and regular, and so are no losses.

    `jump_s` is the jump after each burst of packets, and `wait_s` the usual time between bursts.
    Jumps of up to about one wait come where a host polls, or its clock ticks, a little out of step
    with the device's packets, and so now and then gets one packet fewer or more.
    """
    small_jumps = np.flatnonzero((jump_s != 0) & (np.abs(jump_s) < 1.2 * wait_s))
    if small_jumps.size < 3:
        return False
    intervals = np.diff(small_jumps)
    usual = np.median(intervals)
    is_regular = np.mean(np.abs(intervals - usual) <= max(1, 0.2 * usual)) >= 0.7
    return bool(is_regular and usual * (small_jumps.size + 1) > 0.6 * jump_s.size)


def _common_slope(x: np.ndarray, y: np.ndarray, run: np.ndarray) -> tuple[float, float]:
    """Fit parallel lines, one to each run of points. Return the slope and its standard error."""
    x = x - (np.bincount(run, x) / np.bincount(run))[run]
    y = y - (np.bincount(run, y) / np.bincount(run))[run]
    slope = float(x @ y / (x @ x))
    return slope, float(np.std(y - slope * x) / np.sqrt(x @ x))


def _find_runs(positions: np.ndarray, end_s: np.ndarray, reach: int, least_s: float) -> np.ndarray:
    """Split a device's bursts of data into runs with no lost samples, and return each one's run.

    `positions` and `end_s` are each burst's last sample number and arrival time. A run ends where
    the delay between sampling and arrival jumps by over `least_s` for `reach` bursts. The rate and
    the runs are found in turn, since each shows the other better.
    """
    wait_s = float(np.median(np.diff(end_s)))
    step_s = _rough_step(positions, end_s, lag=min(end_s.size // 3, 2 * reach // 3))
    for _ in range(4):
        jump_s = _lasting_jumps(end_s - positions * step_s, reach, least_s)
        if _is_sawtooth(jump_s, wait_s):
            least_s = 1.2 * wait_s
            jump_s[np.abs(jump_s) < least_s] = 0
        if jump_s.all():  # no run would be long enough to give a rate
            jump_s[:] = 0
        run = np.r_[0, np.cumsum(jump_s != 0)]
        step_s, _ = _common_slope(positions, end_s, run)
    return run


def _lost_s(run_lateness_s: np.ndarray, run_start_s: np.ndarray, least_s: float) -> np.ndarray:
    """Return the seconds of samples that were lost just before each unbroken run of packets.

    A loss shows as a rise of over `least_s` in `run_lateness_s`, the run's arrival time less the
    time that its sample numbers imply. A rise that is undone within seconds was only a long delay.
    """
    soon_after = np.searchsorted(run_start_s, run_start_s + 3 * _CATCH_UP_S)
    lasting_s = [run_lateness_s[run:stop].min() for run, stop in enumerate(soon_after)]
    rises_s = np.diff(lasting_s, prepend=lasting_s[0])
    return np.where(rises_s > least_s, rises_s, 0.0)


def _whole_rate_if_near(step_s: float, tolerance_s: float) -> float:
    """Return the rate for a step: a whole number of Hz if its step is within the tolerance."""
    whole_hz = max(1, round(1 / step_s))
    return float(whole_hz) if abs(1 / whole_hz - step_s) < tolerance_s else 1 / step_s


def fit_even_sampling(time_s: np.ndarray, counter: np.ndarray | None = None) -> EvenSampling | None:
    """Fit one rate to stamps of arrival, and find where samples were lost.

    `counter` is the device's own number of each row, from 0. It is believed about losses, and
    the stamps then add only pauses of seconds. Returns None if there are too few packets.
    """
    positions = np.arange(time_s.size) if counter is None else counter
    ends = _burst_ends(time_s)
    if ends.size < 3:
        return None
    end_s, end_positions = time_s[ends], positions[ends]
    reach = int(np.clip(_CATCH_UP_S / np.median(np.diff(end_s)), 3, ends.size))
    # Samples are lost in whole packets, so a jump well under the smallest packet is jitter.
    half_packet = np.diff(packet_ends(time_s)).min() / 2
    least_s = max(_SMALLEST_LOSS_S, max(2.5, half_packet) * mean_step(time_s))
    run = _find_runs(end_positions, end_s, reach, least_s)
    runs = np.arange(run[-1] + 1)

    step_s, step_error_s = _common_slope(end_positions, end_s, run)
    lateness_s = end_s - end_positions * step_s
    run_lateness_s = np.array(ndimage.median(lateness_s, run, runs))
    run_start_s = end_s[np.searchsorted(run, runs)]
    lost_s = _lost_s(run_lateness_s, run_start_s, least_s / 2 if counter is None else _OUTAGE_S)
    samples_lost = np.round(np.cumsum(lost_s) / step_s).astype(int)
    burst_of_row = np.searchsorted(ends, np.arange(time_s.size)).clip(max=ends.size - 1)

    # One rate explains the stamps if, within runs, they stay within a wait or so of its line.
    wander_s = np.abs(ndimage.median_filter(lateness_s - run_lateness_s[run], reach))
    allowed_s = max(0.25, 0.6 * np.median(np.diff(end_s)), 2e-4 * time_s[-1])
    is_steady = np.quantile(wander_s, 0.95) <= allowed_s and runs.size <= max(3, 0.3 * ends.size)
    return EvenSampling(
        _whole_rate_if_near(step_s, max(3 * step_error_s, 0.03 / time_s.size)),
        positions + samples_lost[run[burst_of_row]],
        explains_stamps=bool(is_steady),
    )
