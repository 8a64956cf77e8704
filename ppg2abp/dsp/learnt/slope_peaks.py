"""Peaks of the slope, and the inputs by which a network tells upstrokes from the other peaks."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.learnt.networks import as_inputs, squash
from ppg2abp.dsp.learnt.slopes import SLOPE_HZ, Slopes, values_at
from ppg2abp.dsp.rows import vertex
from ppg2abp.dsp.upstrokes import EDGE_S, SHORTEST_BEAT_S

FAINTEST_SLOPE = 0.04
# The samples of slope that the network sees: closely near the peak, broadly further off.
NEAR = np.arange(-16, 21, 2, dtype=np.float32)
FAR = np.r_[-84:-16:4, 24:88:4].astype(np.float32)
# Where, in periods from a peak, the next beats and the dicrotic waves would be.
PERIODS = np.array([-2, -1, -0.5, 0.5, 1, 2])
# A dicrotic wave's own upstroke lies within this time before it, and within this many peaks.
DICROTIC_REACH_S = 0.7
DICROTIC_REACH_PEAKS = 5


@dataclass(frozen=True)
class SlopePeaks:
    """Peaks of the slope in time order within each row, timed from the row's start."""

    row: np.ndarray
    time_s: np.ndarray
    height: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: np.ndarray) -> "SlopePeaks":
        """Return the peaks at these positions, or where this mask is true."""
        return SlopePeaks(self.row[which], self.time_s[which], self.height[which])

    def neighbour(self, values: np.ndarray, step: int, missing: float = np.nan) -> np.ndarray:
        """Give each peak the value of the peak `step` places later in its row, or `missing`.

        `values` has one value a peak. A negative `step` looks back.
        """
        found = np.full(len(self), missing, np.float64)
        earlier, later = slice(None, -abs(step) or None), slice(abs(step), None)
        here, there = (earlier, later) if step > 0 else (later, earlier)
        np.copyto(found[here], values[there], where=self.row[here] == self.row[there])
        return found


def find_slope_peaks(slopes: Slopes) -> SlopePeaks:
    """Find every local maximum of the smooth slope that could be a beat's upstroke."""
    slope, middle = slopes.smooth, slopes.smooth[:, 1:-1]
    is_peak = (middle > slope[:, :-2]) & (middle >= slope[:, 2:]) & (middle > FAINTEST_SLOPE)
    row, at = np.nonzero(is_peak)
    peaks = SlopePeaks(row, vertex(slope, row, at + 1) / SLOPE_HZ, middle[row, at])
    # At the very edge a peak is the smoothing's doing.
    first_s, last_s = slopes.seen_s[row].T
    return peaks.take(np.minimum(peaks.time_s - first_s, last_s - peaks.time_s) > 1.5 * EDGE_S)


def upstroke_inputs(slopes: Slopes, peaks: SlopePeaks) -> np.ndarray:
    """Describe each peak to the network that says whether it is a systolic upstroke.

    It sees the slope around the peak and where the next beats are due, in units of the peak's
    height; how periodic the row is; and how the peak compares with its tallest neighbours.
    """
    row, height = peaks.row, peaks.height[:, None]
    at = (peaks.time_s * SLOPE_HZ).astype(np.float32)[:, None]
    period = (slopes.period_s[row, None] * SLOPE_HZ).astype(np.float32)
    near = squash(values_at(slopes.smooth, row, at + NEAR) / height)
    far = squash(values_at(slopes.broad, row, at + FAR) / height)
    # The next beats may come a little early or late.
    due = [values_at(slopes.broad, row, at + period * PERIODS * k) for k in (0.92, 1, 1.08)]
    return as_inputs(
        [
            near,
            far,
            squash(np.maximum.reduce(due) / height),
            np.log(height).clip(-3, 3),
            np.log(slopes.period_s[row]),
            slopes.periodicity[row],
            slopes.seconds_to_ends(row, peaks.time_s),
            # Version 1 of the network reads no further.
            *_compared_with_tallest(peaks, near, direction=-1),
            *_compared_with_tallest(peaks, near, direction=1),
        ]
    )


def _compared_with_tallest(
    peaks: SlopePeaks, shape: np.ndarray, direction: int
) -> list[np.ndarray]:
    """Compare each peak with the tallest one shortly before it (-1) or after it (1).

    A premature beat is a small copy of the beat before it, and a dicrotic wave is not. Returns the
    time to that peak, the log ratio of their heights, and how their rows of `shape` differ. All
    are 0 for a peak with no such neighbour.
    """
    own = np.arange(len(peaks))
    tallest, tallest_height = own.copy(), np.zeros(len(peaks))
    for step in range(direction, direction * (DICROTIC_REACH_PEAKS + 1), direction):
        height = peaks.neighbour(peaks.height, step)
        apart_s = np.abs(peaks.neighbour(peaks.time_s, step) - peaks.time_s)
        taller = (apart_s < DICROTIC_REACH_S) & (height > tallest_height)
        tallest[taller], tallest_height[taller] = own[taller] + step, height[taller]
    difference = shape[tallest, 4:] - shape[:, 4:]  # the first points can show the beat before
    return [
        np.abs(peaks.time_s[tallest] - peaks.time_s),
        squash(np.log(peaks.height[tallest] / peaks.height)),
        np.sqrt(np.abs(difference[:, :8]).mean(axis=1)),
        np.sqrt(np.abs(difference[:, 8:]).mean(axis=1)),
        difference[:, ::2] if direction < 0 else difference[:, 2:7:4],
    ]


def choose_upstrokes(peaks: SlopePeaks, chance: np.ndarray) -> np.ndarray:
    """Return the numbers of the peaks whose `chance` of being an upstroke is over a half.

    Of two that are too close to both be beats, the likelier is kept, or else the earlier.
    """
    likely = np.flatnonzero(chance > 0.5)
    peaks, chance = peaks.take(likely), chance[likely]
    beaten = np.zeros(len(likely), bool)
    for step in (-2, -1, 1):
        too_close = np.abs(peaks.neighbour(peaks.time_s, step) - peaks.time_s) < SHORTEST_BEAT_S
        other = peaks.neighbour(chance, step)
        beaten |= too_close & (other >= chance if step < 0 else other > chance)
    return likely[~beaten]
