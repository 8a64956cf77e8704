"""Quality by the beat, and the check that a window holds a pulse at all."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.learnt.findings import Findings
from ppg2abp.dsp.learnt.kinds import time_inside
from ppg2abp.dsp.learnt.strips import CONTEXT_S
from ppg2abp.dsp.quality.motion import Motion, motion_g, spread_g
from ppg2abp.dsp.quality.segments import IRREGULAR_VARIATION, Segments
from ppg2abp.dsp.rows import ratio, row_mean, row_median
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

WHOLE_SHARE = 0.97  # a window this clean is used as it is
LIKELY = 0.5
MOTION_POINTS = 32


@dataclass(frozen=True)
class Impostor:
    """The window is likelier than `max_score` to hold something other than a pulse."""

    max_score: float

    def reasons(self, found: Findings) -> np.ndarray:
        return np.where(found.impostor_score > self.max_score, found.likeliest_impostor, "")


@dataclass(frozen=True)
class ByBeat:
    """Beats of `min_quality` fill `min_share` of the window, whose `pulse_score` is high.

    Beats alike by `sure_correlation` need only be `LIKELY` a pulse.
    A window that falls short may still pass as a whole, given `min_mean_quality`.
    """

    min_quality: float
    min_share: float
    min_pulse_score: float
    sure_correlation: float
    min_mean_quality: float


class CleanBeats:
    """Which beats are clean, and the measures of each window that rest on those alone.

    `is_clean` and `is_used` have a value a beat; a used beat is clean, whole and in its window.
    """

    def __init__(
        self, found: Findings, limits: ByBeat, segments: Segments, motion: Motion | None
    ) -> None:
        self.found, cycles, count = found, found.cycles, len(segments)
        row, inside_s = cycles.row, time_inside(cycles)
        self.is_clean = (found.quality >= limits.min_quality) & ~(
            cycles.interval_s > LONGEST_BEAT_S
        )
        if motion is not None:
            self.is_clean &= ~self._moving(segments, motion.max_sd_g)
        self.is_used = self.is_clean & (inside_s >= cycles.interval_s / 2)
        self._is_shown = self.is_clean & (inside_s > 0) & np.isfinite(cycles.interval_s)
        self.mean_quality = ratio(
            *(np.bincount(row, inside_s * x, count) for x in (found.quality, 1))
        )

        # What comes before a recording's first upstroke is part of a beat that cannot be judged.
        first_s, last_s = cycles.strips.judged_s.T
        opens = (np.diff(row, prepend=-1) > 0) & (cycles.strips.seen_s[row, 0] > 0)
        opens &= cycles.start_s - cycles.strips.seen_s[row, 0] < 1.2 * cycles.usual_s[row]
        inside_s = inside_s + opens * (cycles.start_s - first_s[row]).clip(min=0)
        clean_s = np.bincount(row, inside_s * self.is_clean, count)
        self.share = (clean_s / (last_s - first_s)).clip(max=1).round(4)

        used, interval_s = self.is_used, cycles.interval_s
        mean_s = row_mean(row[used], interval_s[used], count)
        pair = used & (cycles.rises.neighbour(used, 1, 0) > 0)
        change_s = (np.roll(interval_s, -1) - interval_s)[pair]
        variation = np.sqrt(row_mean(row[pair], change_s**2, count)) / mean_s
        self.irregular = variation > IRREGULAR_VARIATION
        usual_s = row_median(row[used], interval_s[used], count)
        self.hr_bpm = 60 / np.where(self.irregular, mean_s, usual_s)
        likeness = cycles.likeness_to(cycles.views[0], used)
        self.slope_correlation = row_mean(row[used], likeness[used], count)

        alike = self.slope_correlation >= limits.sure_correlation
        is_pulse = found.pulse_score >= np.where(alike, LIKELY, limits.min_pulse_score)
        several = np.bincount(row, used, count) >= 2
        self.enough = (self.share >= limits.min_share) & is_pulse & several
        self.partial = self.enough & (self.share < WHOLE_SHARE)
        poor = ~(self.mean_quality >= limits.min_mean_quality)
        self.hopeless = poor & ~self.enough & ~cycles.strips.grainy

    def spans_s(self, row: int | np.integer) -> np.ndarray:
        """Rows of (start, end) of the clean, whole beats that show in a window, from its start."""
        cycles = self.found.cycles
        own = slice(*np.searchsorted(cycles.row, np.array([row, row + 1])))
        spans_s = np.column_stack([cycles.start_s[own], cycles.end_s[own]])
        return spans_s[self._is_shown[own]] - CONTEXT_S

    def without_the_rest(self, segments: Segments) -> Segments:
        """The windows with only the clean beats' samples in the partial ones."""
        rows = np.flatnonzero(self.partial)
        kept = np.zeros((len(rows), segments.ppg.shape[1]), bool)
        for mask, row in zip(kept, rows, strict=True):
            for start, end in (self.spans_s(row).clip(min=0) * segments.fs_hz).astype(int):
                mask[start:end] = True
        return segments.only(rows, kept) if len(rows) else segments

    def _moving(self, segments: Segments, max_sd_g: float) -> np.ndarray:
        """The beats that moved, in the windows that moved too much as a whole."""
        cycles = self.found.cycles
        moving = (motion_g(segments) > max_sd_g)[cycles.row]
        if segments.acc_g is not None and moving.any():
            times_s = np.linspace(cycles.start_s, cycles.end_s, MOTION_POINTS, axis=1)[moving]
            samples = segments.acc_g.shape[1]
            at = ((times_s - CONTEXT_S) / segments.duration_s * samples).clip(0, samples - 1)
            acc_g = segments.acc_g[cycles.row[moving, None], at.astype(np.intp)]
            moving[moving] = spread_g(acc_g) > max_sd_g
        return moving
