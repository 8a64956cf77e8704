"""Each beat from its upstroke to the next, measured against the beats around it."""

import numpy as np

from ppg2abp.dsp.learnt.networks import as_inputs
from ppg2abp.dsp.learnt.rises import Rises, squash, upstrokes_among
from ppg2abp.dsp.learnt.strips import SLOPE_HZ, Strips, around
from ppg2abp.dsp.rows import row_median, row_sums
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

# A beat starts this share of the usual interval, or of a second if that is less, before its rise.
LEAD = 0.2
POINTS = 20
HEAD = np.linspace(-LEAD, 0.4, 14)  # the part that looks the same in any rhythm


class Cycles:
    """The beats of all rows. Times are from the row's start, and a row's last interval is NaN."""

    def __init__(self, strips: Strips, rises: Rises, chance: np.ndarray) -> None:
        chosen = upstrokes_among(rises, chance)
        self.strips, self.rises, self.chance = strips, rises.take(chosen), chance[chosen]
        self.row, self.time_s = self.rises.row, self.rises.time_s
        self.interval_s = self.rises.neighbour(self.time_s, 1) - self.time_s
        known = self.interval_s <= LONGEST_BEAT_S
        usual_s = row_median(self.row[known], self.interval_s[known], len(strips))
        self.usual_s = np.where(np.isnan(usual_s), strips.period_s, usual_s)

        usual_s = self.usual_s[self.row]
        lead_s = LEAD * np.minimum(usual_s, 1)
        self.start_s = self.time_s - lead_s
        open_end_s = np.minimum(self.start_s + 1.2 * usual_s, strips.seen_s[self.row, 1])
        self.end_s = np.where(known, self.start_s + self.interval_s, open_end_s)

        # An early next beat cuts this one short: that is rhythm, not a difference in shape.
        times_s = self.start_s[:, None] + usual_s[:, None] * np.arange(POINTS) / POINTS
        self.shape = self._slope_at(times_s) * (times_s <= self.end_s[:, None])
        self.head = self._slope_at(self.time_s[:, None] + lead_s[:, None] / LEAD * HEAD)
        self.views = [unit(x) for x in (self.shape, self.head, self.shape.cumsum(axis=1))]
        self.alike = [self._with_next(view, 1) for view in self.views]
        self.alike_but_one = [self._with_next(view, 2) for view in self.views]
        nearby = np.fmax(self.alike[1], self.rises.neighbour(self.alike[1], -1))
        self.weight = self.chance * np.nan_to_num(nearby).clip(0.2) ** 4
        self.likeness = [self.likeness_to(view, self.weight) for view in self.views]

        # The likeliest rise that was passed over within each beat.
        self.doubt = np.zeros(len(chosen))
        passed = np.setdiff1d(np.flatnonzero(chance > 0.02), chosen, assume_unique=True)
        owner = np.searchsorted(chosen, passed) - 1
        owned = (owner >= 0) & (np.append(self.row, -1)[owner] == rises.row[passed])
        np.maximum.at(self.doubt, owner[owned], chance[passed[owned]])

    def __len__(self) -> int:
        return len(self.row)

    def likeness_to(self, view: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Each beat's correlation with the weighted mean of the other beats in its row."""
        weighted = view * weight[:, None]
        others = row_sums(self.row, weighted, len(self.strips))[self.row] - weighted
        return np.einsum("ij,ij->i", view, unit(others))

    def inputs(self) -> np.ndarray:
        """What the network that scores a beat is given."""
        strips, row, near = self.strips, self.row, self.rises.neighbour
        height, length = np.log(self.rises.height), np.log(self.interval_s / self.usual_s[row])
        span_s = (self.end_s - self.start_s)[:, None]
        whole = self._slope_at(self.start_s[:, None] + span_s * np.linspace(0, 1, POINTS))
        power = np.log(np.mean(whole**2, axis=1) + 1e-4) / 2 + height
        steps = (-2, -1, 1, 2)
        row_weight = np.bincount(row, self.weight, len(strips))[row]
        return as_inputs(
            [
                squash(self.shape),
                squash(np.column_stack([whole.min(axis=1), whole[:, POINTS // 2 :].max(axis=1)])),
                *self.alike,
                *self.alike_but_one,
                *(near(x, -1) for x in self.alike),
                *(near(x, -2) for x in self.alike_but_one),
                *self.likeness,
                *(near(x, step) for x in self.likeness[:2] for step in steps),
                *(squash(near(x, step) - x) for x in (height, power) for step in steps),
                *(near(length, step).clip(-1, 1) for step in (0, *steps)),
                *(near(self.chance, step) for step in (0, *steps)),
                *(near(self.doubt, step) for step in (-1, 0, 1)),
                squash(height),
                squash(power - row_median(row, power, len(strips))[row]),
                np.log(self.usual_s[row]),
                np.log(strips.period_s / self.usual_s)[row],
                strips.periodicity[row],
                row_weight / np.bincount(row, minlength=len(strips))[row],
                np.log1p(row_weight),
                np.abs(strips.seen_s[row] - self.time_s[:, None]).clip(max=1.5),
                np.isnan(self.interval_s),
            ]
        )

    def _slope_at(self, times_s: np.ndarray) -> np.ndarray:
        return around(self.strips.slope, self.row, times_s * SLOPE_HZ) / self.rises.height[:, None]

    def _with_next(self, view: np.ndarray, step: int) -> np.ndarray:
        products = np.einsum("ij,ij->i", view, np.roll(view, -step, axis=0))
        return products + self.rises.neighbour(np.zeros(len(self)), step)


def unit(x: np.ndarray) -> np.ndarray:
    """Rows with mean 0 and length 1, so that their products are correlations."""
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.sqrt(np.einsum("ij,ij->i", x, x) + 1e-12)[:, None]
