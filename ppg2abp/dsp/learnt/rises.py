"""Which rises are systolic upstrokes, and which are dicrotic waves or noise."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.learnt.networks import as_inputs
from ppg2abp.dsp.learnt.strips import SLOPE_HZ, Strips, around
from ppg2abp.dsp.rows import vertex
from ppg2abp.dsp.upstrokes import EDGE_S, SHORTEST_BEAT_S

FAINTEST_SLOPE = 0.04
# The samples of slope that the network sees: closely near the rise, broadly further off.
NEAR = np.arange(-16, 21, 2)
FAR = np.r_[-84:-16:4, 24:88:4]
# Where, in periods from a rise, the next beats and the dicrotic waves would be.
PERIODS = np.array([-2, -1, -0.5, 0.5, 1, 2])


@dataclass(frozen=True)
class Rises:
    """Peaks of the slope in time order within each row, timed from the row's start."""

    row: np.ndarray
    time_s: np.ndarray
    height: np.ndarray

    def __len__(self) -> int:
        return len(self.row)

    def take(self, which: np.ndarray) -> "Rises":
        return Rises(self.row[which], self.time_s[which], self.height[which])

    def neighbour(self, values: np.ndarray, step: int, missing: float = np.nan) -> np.ndarray:
        """The value of the rise that is `step` places later in the same row."""
        found = np.full(len(self), missing, np.float64)
        early, late = slice(None, -abs(step) or None), slice(abs(step), None)
        here, there = (early, late) if step > 0 else (late, early)
        np.copyto(found[here], values[there], where=self.row[here] == self.row[there])
        return found


def find_rises(strips: Strips) -> Rises:
    slope, middle = strips.slope, strips.slope[:, 1:-1]
    peak = (middle > slope[:, :-2]) & (middle >= slope[:, 2:]) & (middle > FAINTEST_SLOPE)
    row, at = np.nonzero(peak)
    rises = Rises(row, vertex(slope, row, at + 1) / SLOPE_HZ, middle[row, at])
    # At the very edge the slope's peak is the smoothing's doing.
    first_s, last_s = strips.seen_s[row].T
    return rises.take(np.minimum(rises.time_s - first_s, last_s - rises.time_s) > 1.5 * EDGE_S)


def rise_inputs(strips: Strips, rises: Rises) -> np.ndarray:
    row, height = rises.row, rises.height[:, None]
    at = (rises.time_s * SLOPE_HZ).astype(np.float32)[:, None]
    period = (strips.period_s[row, None] * SLOPE_HZ).astype(np.float32)
    due = [around(strips.broad, row, at + period * PERIODS * k) for k in (0.92, 1, 1.08)]
    slopes = [
        around(strips.slope, row, at + NEAR.astype(np.float32)),
        around(strips.broad, row, at + FAR.astype(np.float32)),
        np.maximum.reduce(due),
    ]
    return as_inputs(
        [
            *(squash(x / height) for x in slopes),
            np.log(height).clip(-3, 3),
            np.log(strips.period_s[row]),
            strips.periodicity[row],
            np.abs(strips.seen_s[row] - rises.time_s[:, None]).clip(max=1.5),
        ]
    )


def upstrokes_among(rises: Rises, chance: np.ndarray) -> np.ndarray:
    """The likely rises, less those with a likelier one too near to be another beat."""
    likely = np.flatnonzero(chance > 0.5)
    rivals, chance = rises.take(likely), chance[likely]
    beaten = np.zeros(len(likely), bool)
    for step, wins in ((-2, np.greater_equal), (-1, np.greater_equal), (1, np.greater)):
        near = np.abs(rivals.neighbour(rivals.time_s, step) - rivals.time_s) < SHORTEST_BEAT_S
        beaten |= near & wins(rivals.neighbour(chance, step), chance)
    return likely[~beaten]


def squash(x: np.ndarray) -> np.ndarray:
    """Nearly `x` up to 1, and never beyond 3, so that a bump does not swamp a network."""
    return 3 * x / (3 + np.abs(x))
