"""The beats between the chosen upstrokes, and the inputs by which a network scores each."""

import numpy as np

from ppg2abp.dsp.learnt.networks import as_inputs, squash
from ppg2abp.dsp.learnt.slope_peaks import SlopePeaks, choose_upstrokes
from ppg2abp.dsp.learnt.slopes import SLOPE_HZ, Slopes, values_at
from ppg2abp.dsp.rows import row_median, row_sums, unit_rows
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

# A beat starts this share of the usual interval, or of a second if that is less, before its rise.
LEAD = 0.2
POINTS = 20
SYSTOLE = np.linspace(-LEAD, 0.4, 14)  # the part of a beat that looks the same in any rhythm


class DetectedBeats:
    """The beats of all rows of a batch, each from its upstroke to the next, and how alike they are.

    Times are from the row's start, and a row's last `interval_s` is NaN. `chance` is the upstroke
    network's for each beat, and `doubt` its highest for a peak that was passed over in the beat.

    Beats are compared in three `views`: their slope, their slope in systole, and their wave. For
    each view, `like_next`, `like_next_but_one` and `like_rest` hold a beat's correlation with those
    beats of its row. `weight` is a beat's say in the mean of the rest.
    """

    def __init__(self, slopes: Slopes, peaks: SlopePeaks, chance: np.ndarray) -> None:
        chosen = choose_upstrokes(peaks, chance)
        self.slopes, self.upstrokes, self.chance = slopes, peaks.take(chosen), chance[chosen]
        self.doubt = _highest_chance_passed_over(peaks, chance, chosen)
        self.row, self.time_s = self.upstrokes.row, self.upstrokes.time_s
        self.interval_s = self.upstrokes.neighbour(self.time_s, 1) - self.time_s
        whole = self.interval_s <= LONGEST_BEAT_S
        median_s = row_median(self.row[whole], self.interval_s[whole], len(slopes))
        self.usual_s = np.where(np.isnan(median_s), slopes.period_s, median_s)

        usual_s = self.usual_s[self.row]
        lead_s = LEAD * np.minimum(usual_s, 1)
        self.start_s = self.time_s - lead_s
        open_end_s = np.minimum(self.start_s + 1.2 * usual_s, slopes.seen_s[self.row, 1])
        self.end_s = np.where(whole, self.start_s + self.interval_s, open_end_s)

        # An early next beat cuts this one short: that is rhythm, not a difference in shape.
        times_s = self.start_s[:, None] + usual_s[:, None] * np.arange(POINTS) / POINTS
        self.shape = np.where(times_s <= self.end_s[:, None], self.slope_at(times_s), 0)
        systole = self.slope_at(self.time_s[:, None] + lead_s[:, None] / LEAD * SYSTOLE)
        self.views = [unit_rows(x) for x in (self.shape, systole, self.shape.cumsum(axis=1))]
        self.like_next = [self._correlation_with_later(view, 1) for view in self.views]
        self.like_next_but_one = [self._correlation_with_later(view, 2) for view in self.views]
        like_a_neighbour = np.fmax(
            self.like_next[1], self.upstrokes.neighbour(self.like_next[1], -1)
        )
        self.weight = self.chance * np.nan_to_num(like_a_neighbour).clip(0.2) ** 4
        self.like_rest = [self.correlation_with_rest(view, self.weight) for view in self.views]

    def __len__(self) -> int:
        return len(self.row)

    def seconds_inside(self) -> np.ndarray:
        """Return the seconds of each beat that lie in its window, not in the margin around it."""
        first_s, last_s = self.slopes.judged_s[self.row].T
        return self.end_s.clip(first_s, last_s) - self.start_s.clip(first_s, last_s)

    def slope_at(self, times_s: np.ndarray) -> np.ndarray:
        """Read the PPG's slope at a row of times for each beat, relative to its steepest rise."""
        slope = values_at(self.slopes.smooth, self.row, times_s * SLOPE_HZ)
        return slope / self.upstrokes.height[:, None]

    def correlation_with_rest(self, view: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Correlate each beat's shape with the weighted mean shape of its window's other beats.

        `view` has a row of points for each beat, with mean 0 and length 1, and `weight` says how
        much each beat counts in the mean.
        """
        weighted = view * weight[:, None]
        others = row_sums(self.row, weighted, len(self.slopes))[self.row] - weighted
        return np.einsum("ij,ij->i", view, unit_rows(others))

    def _correlation_with_later(self, view: np.ndarray, step: int) -> np.ndarray:
        """Correlate each beat's shape with the beat `step` later in its window; NaN if none.

        `view` has a row of points for each beat, with mean 0 and length 1.
        """
        products = np.einsum("ij,ij->i", view, np.roll(view, -step, axis=0))
        has_later = self.upstrokes.neighbour(self.row, step) == self.row
        return np.where(has_later, products.astype(np.float64), np.nan)


def _highest_chance_passed_over(
    peaks: SlopePeaks, chance: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """Return, for each beat, the highest chance that an upstroke within it was missed.

    `chance` is each slope peak's probability of being an upstroke, and `chosen` numbers the peaks
    that were taken to start beats. A high value means that the beat may really be two.
    """
    passed = np.setdiff1d(np.flatnonzero(chance > 0.02), chosen, assume_unique=True)
    beat = np.searchsorted(chosen, passed) - 1
    passed, beat = passed[beat >= 0], beat[beat >= 0]
    same_row = peaks.row[chosen[beat]] == peaks.row[passed]
    highest = np.zeros(len(chosen))
    np.maximum.at(highest, beat[same_row], chance[passed[same_row]])
    return highest


def quality_inputs(beats: DetectedBeats) -> np.ndarray:
    """Describe each beat to the network that says whether it is one true beat, intact in shape.

    It sees the beat's shape, how its shape, size and length compare with its neighbours', how sure
    the upstroke network was, and how regular the whole row is.
    """
    slopes, row, neighbour = beats.slopes, beats.row, beats.upstrokes.neighbour
    span_s = (beats.end_s - beats.start_s)[:, None]
    slope = beats.slope_at(beats.start_s[:, None] + span_s * np.linspace(0, 1, POINTS))
    steepest_fall, latest_rise = slope.min(axis=1), slope[:, POINTS // 2 :].max(axis=1)
    log_height = np.log(beats.upstrokes.height)
    log_rms = np.log(np.mean(slope**2, axis=1) + 1e-4) / 2 + log_height
    log_length = np.log(beats.interval_s / beats.usual_s[row])
    row_weight = np.bincount(row, beats.weight, len(slopes))[row]
    steps = (-2, -1, 1, 2)
    return as_inputs(
        [
            squash(beats.shape),
            squash(steepest_fall),
            squash(latest_rise),
            *beats.like_next,
            *beats.like_next_but_one,
            *(neighbour(x, -1) for x in beats.like_next),
            *(neighbour(x, -2) for x in beats.like_next_but_one),
            *beats.like_rest,
            *(neighbour(x, step) for x in beats.like_rest[:2] for step in steps),
            *(squash(neighbour(x, step) - x) for x in (log_height, log_rms) for step in steps),
            *(neighbour(log_length, step).clip(-1, 1) for step in (0, *steps)),
            *(neighbour(beats.chance, step) for step in (0, *steps)),
            *(neighbour(beats.doubt, step) for step in (-1, 0, 1)),
            squash(log_height),
            squash(log_rms - row_median(row, log_rms, len(slopes))[row]),
            np.log(beats.usual_s[row]),
            np.log(slopes.period_s / beats.usual_s)[row],
            slopes.periodicity[row],
            row_weight / np.bincount(row, minlength=len(slopes))[row],
            np.log1p(row_weight),
            slopes.seconds_to_ends(row, beats.time_s),
            np.isnan(beats.interval_s),
        ]
    )
