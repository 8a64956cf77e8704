"""Quality by the beat, and the check that a window holds a pulse at all."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.learnt.beat_features import DetectedBeats
from ppg2abp.dsp.learnt.detection import Detection
from ppg2abp.dsp.learnt.slopes import CONTEXT_S
from ppg2abp.dsp.quality.motion import Motion, motion_g, spread_g
from ppg2abp.dsp.quality.segments import IRREGULAR_VARIATION, Segments
from ppg2abp.dsp.rows import ratio, row_mean, row_median
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S

WHOLE_SHARE = 0.97  # a window this clean is used as it is
LIKELY = 0.5
MOTION_POINTS = 32


@dataclass(frozen=True)
class Impostor:
    """Rejects a window that is likelier than `max_score` to hold something other than a pulse."""

    max_score: float

    def reasons(self, found: Detection) -> np.ndarray:
        """Name what each rejected window most likely holds, such as "ecg"; "" for the others."""
        return np.where(found.impostor_score > self.max_score, found.likeliest_impostor, "")


@dataclass(frozen=True)
class BeatLimits:
    """Beats of `min_quality` must fill `min_share` of a window that has `min_pulse_score`.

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

    `is_clean` and `is_used` have a value a beat; a used beat is clean, whole and mostly in its
    window. The rest have a value a window. One with `enough` clean beats is judged on them, and is
    `partial` if they do not fill it. One that is `hopeless` is not even tried as a whole.
    """

    def __init__(
        self, found: Detection, limits: BeatLimits, segments: Segments, motion: Motion | None
    ) -> None:
        self.found, beats, count = found, found.beats, len(segments)
        row, inside_s = beats.row, beats.seconds_inside()
        too_long = beats.interval_s > LONGEST_BEAT_S
        self.is_clean = (found.quality >= limits.min_quality) & ~too_long
        if motion is not None:
            self.is_clean &= ~_shaken(beats, segments, motion.max_sd_g)
        used = self.is_used = self.is_clean & (inside_s >= beats.interval_s / 2)
        self._is_shown = self.is_clean & (inside_s > 0) & np.isfinite(beats.interval_s)

        weighted_quality = np.bincount(row, inside_s * found.quality, count)
        self.mean_quality = ratio(weighted_quality, np.bincount(row, inside_s, count))
        self.share = _share_filled(beats, self.is_clean)
        self.hr_bpm, self.irregular = _rate_and_irregularity(beats, used)
        correlation = beats.correlation_with_rest(beats.views[0], used)
        self.slope_correlation = row_mean(row[used], correlation[used], count)

        alike = self.slope_correlation >= limits.sure_correlation
        is_pulse = found.pulse_score >= np.where(alike, LIKELY, limits.min_pulse_score)
        several = np.bincount(row[used], minlength=count) >= 2
        self.enough = (self.share >= limits.min_share) & is_pulse & several
        self.partial = self.enough & (self.share < WHOLE_SHARE)
        # Under fast noise every beat scores poorly, yet a weak pulse can still show as a whole.
        passable = (self.mean_quality >= limits.min_mean_quality) | beats.slopes.grainy
        self.hopeless = ~self.enough & ~passable

    def spans_s(self, row: int | np.integer) -> np.ndarray:
        """Return the (start, end) of each clean, whole beat that overlaps the window `row`.

        The times are in seconds from that window's start.
        """
        beats = self.found.beats
        own = slice(*np.searchsorted(beats.row, np.array([row, row + 1])))
        spans_s = np.column_stack([beats.start_s[own], beats.end_s[own]])
        return spans_s[self._is_shown[own]] - CONTEXT_S

    def without_spoilt_parts(self, segments: Segments) -> Segments:
        """Return the windows with each partial one made of its clean beats' samples alone."""
        rows = np.flatnonzero(self.partial)
        if not len(rows):
            return segments
        kept = np.zeros((len(rows), segments.ppg.shape[1]), bool)
        for mask, row in zip(kept, rows, strict=True):
            for start, end in (self.spans_s(row).clip(min=0) * segments.fs_hz).astype(int):
                mask[start:end] = True
        return segments.keeping(rows, kept)


def _share_filled(beats: DetectedBeats, is_clean: np.ndarray) -> np.ndarray:
    """Return the share of each window that its clean beats fill.

    Where the signal starts just before a row's first beat, the unfinished beat before it cannot
    be judged, so that stretch counts with the first beat.
    """
    row, (first_s, last_s) = beats.row, beats.slopes.judged_s.T
    signal_start_s = beats.slopes.seen_s[row, 0]
    is_first = np.diff(row, prepend=-1) > 0
    starts_soon = beats.start_s - signal_start_s < 1.2 * beats.usual_s[row]
    opens_signal = is_first & (signal_start_s > 0) & starts_soon
    lead_in_s = np.where(opens_signal, (beats.start_s - first_s[row]).clip(min=0), 0)
    filled_s = beats.seconds_inside() + lead_in_s
    clean_s = np.bincount(row[is_clean], filled_s[is_clean], len(first_s))
    return (clean_s / (last_s - first_s)).clip(max=1).round(4)


def _rate_and_irregularity(beats: DetectedBeats, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's rate in bpm, and whether it is irregular, from the `used` beats.

    The rate is from the median interval, which a missed beat hardly moves; the mean if irregular.
    """
    row, interval_s, count = beats.row, beats.interval_s, len(beats.slopes)
    mean_s = row_mean(row[used], interval_s[used], count)
    median_s = row_median(row[used], interval_s[used], count)
    with_next = used & (beats.upstrokes.neighbour(used, 1) == 1)
    change_s = (np.roll(interval_s, -1) - interval_s)[with_next]
    rmssd_s = np.sqrt(row_mean(row[with_next], change_s**2, count))
    irregular = rmssd_s / mean_s > IRREGULAR_VARIATION
    return 60 / np.where(irregular, mean_s, median_s), irregular


def _shaken(beats: DetectedBeats, segments: Segments, max_sd_g: float) -> np.ndarray:
    """Mark the beats spoilt by movement, during which the acceleration's SD is over `max_sd_g`.

    Only the beats of windows that exceed that limit as a whole are tested.
    """
    shaken = (motion_g(segments) > max_sd_g)[beats.row]
    if segments.acc_g is None or not shaken.any():
        return shaken
    times_s = np.linspace(beats.start_s, beats.end_s, MOTION_POINTS, axis=1)[shaken]
    samples = segments.acc_g.shape[1]
    at = ((times_s - CONTEXT_S) / segments.duration_s * samples).clip(0, samples - 1)
    acc_g = segments.acc_g[beats.row[shaken, None], at.astype(np.intp)]
    shaken[shaken] = spread_g(acc_g) > max_sd_g
    return shaken
