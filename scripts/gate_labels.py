"""The inputs and the right answers of each of the gate's networks, for a set of examples."""

import numpy as np
from gate_examples import WINDOW_S, Example
from gate_signals import FS_HZ
from scipy import ndimage

from ppg2abp.dsp.learnt.beat_features import DetectedBeats, quality_inputs
from ppg2abp.dsp.learnt.detection import KINDS
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.slope_peaks import SlopePeaks, find_slope_peaks, upstroke_inputs
from ppg2abp.dsp.learnt.slopes import SLOPE_HZ, Slopes, values_at
from ppg2abp.dsp.learnt.window_features import kind_inputs
from ppg2abp.dsp.rows import ratio, row_median

CLEAN = 0.4  # the default gate's least quality of a clean beat
MATCH_S = 0.09
# A beat is clean where what spoils its slope is under the first share of it, and not past the next.
SPOILT_SHARE = (0.4, 0.8)
ROW_S = 100.0  # rows are laid this far apart on one time axis
#: A network's inputs, and the probability of each class that it should give for them.
Labelled = tuple[np.ndarray, np.ndarray]


class ExampleSet:
    """Examples of one kind as the gate sees them, made with the phone clips of one fold."""

    def __init__(self, kind: str, fold: int, examples: list[Example]) -> None:
        self.kind, self.fold = "pulse" if kind == "lookalike" else kind, fold
        if self.kind == "pulse":
            examples = [example for example in examples if not _has_hidden_beats(example)]
        self.bpm = np.array([example.bpm for example in examples])
        self.good = np.array([example.good for example in examples])
        x = np.stack([example.x for example in examples])
        self.slopes = Slopes(x, FS_HZ, np.array([each.seen_s for each in examples]), WINDOW_S)
        self.peaks = find_slope_peaks(self.slopes)
        if self.kind == "pulse":
            clean = np.stack([example.clean for example in examples])
            self.clean_slope, self.error_slope = _slope(clean), _slope(x - clean)
            times_s = [each.upstrokes_s + ROW_S * row for row, each in enumerate(examples)]
            self.true_s = np.sort(np.concatenate(times_s))

    def upstrokes(self) -> Labelled:
        """Label each peak of a pulse's slope: is it the tallest one at a true upstroke?"""
        peaks, beat = self.peaks, self._true_beat(self.peaks)
        is_upstroke = np.isfinite(beat)
        for step in (-1, 1):
            taller = peaks.neighbour(peaks.height, step) > peaks.height
            is_upstroke &= ~(taller & (peaks.neighbour(beat, step) == beat))
        return upstroke_inputs(self.slopes, peaks), _two_classes(is_upstroke)

    def detect_beats(self, networks: Networks) -> DetectedBeats:
        chance = networks.probabilities("upstroke", upstroke_inputs(self.slopes, self.peaks))
        return DetectedBeats(self.slopes, self.peaks, chance[:, 1])

    def beats(self, beats: DetectedBeats) -> Labelled:
        """Label each detected beat with how clean it is. A phone clip's last beat is not known."""
        known = beats.interval_s > 0 if self.kind == "phone" else np.ones(len(beats), bool)
        return quality_inputs(beats)[known], _two_classes(self._cleanness(beats)[known])

    def windows(self, beats: DetectedBeats, networks: Networks) -> Labelled:
        """Label each window with its kind. A pulse is `spoilt` as far as it is not usable."""
        quality = networks.probabilities("quality", quality_inputs(beats))[:, 1]
        targets = np.zeros((len(self.slopes), len(KINDS)), np.float32)
        if self.kind in ("pulse", "phone"):
            usable = self._usable(beats, taken=quality > CLEAN)
            targets[:, KINDS.index("pulse")] = usable
            targets[:, KINDS.index("spoilt")] = 1 - usable
        else:
            targets[:, KINDS.index(self.kind)] = 1
        return kind_inputs(beats, quality), targets

    def _true_beat(self, peaks: SlopePeaks) -> np.ndarray:
        """Return the number of the true upstroke at each peak, or NaN where there is none."""
        time_s = peaks.time_s + ROW_S * peaks.row
        nearest = np.searchsorted((self.true_s[1:] + self.true_s[:-1]) / 2, time_s)
        return np.where(np.abs(self.true_s[nearest] - time_s) < MATCH_S, nearest, np.nan)

    def _cleanness(self, beats: DetectedBeats) -> np.ndarray:
        """Score each beat from 0 to 1: it is one true beat, whose shape is little changed."""
        if self.kind == "phone":
            return self._cleanness_by_rate(beats)
        if self.kind != "pulse":
            return np.zeros(len(beats))
        at = np.linspace(beats.start_s, beats.end_s, 32, axis=1) * SLOPE_HZ
        error = values_at(self.error_slope, beats.row, at).std(axis=1)
        size = values_at(self.clean_slope, beats.row, at).std(axis=1)
        intact = np.nan_to_num(np.interp(ratio(error, size), SPOILT_SHARE, (1, 0)))
        number = self._true_beat(beats.upstrokes)
        ends_at_next = beats.upstrokes.neighbour(number, 1) == number + 1
        is_last = np.isfinite(number) & np.isnan(beats.interval_s)
        return np.where(ends_at_next | is_last, intact, 0)

    def _cleanness_by_rate(self, beats: DetectedBeats) -> np.ndarray:
        """Score a phone clip's beats: clean ones are alike, three in a row at the ECG's rate."""
        on_time = np.abs(np.log(beats.interval_s * self.bpm[beats.row] / 60)) < 0.13
        near = [beats.upstrokes.neighbour(on_time, step) == 1 for step in range(-2, 3)]
        in_a_run = np.any([np.all(near[first : first + 3], axis=0) for first in range(3)], axis=0)
        return np.where(in_a_run, np.interp(beats.like_rest[0], (0.4, 0.7), (0, 1)), 0)

    def _usable(self, beats: DetectedBeats, taken: np.ndarray) -> np.ndarray:
        """Score each window from 0 to 1: the beats `taken` for clean fill enough, and are right."""
        count, taken_s = len(self.slopes), np.where(taken, beats.seconds_inside(), 0)
        filled_s = np.bincount(beats.row, taken_s, count)
        if self.kind == "phone":
            timed = (taken_s > 0) & (beats.interval_s > 0)
            bpm = 60 / row_median(beats.row[timed], beats.interval_s[timed], count)
            right = np.interp(np.abs(bpm - self.bpm), (5, 10), (1, 0)) * np.where(self.good, 1, 0.3)
        else:
            clean_s = np.bincount(beats.row, taken_s * self._cleanness(beats), count)
            right = np.interp(ratio(clean_s, filled_s), (0.5, 0.75), (0, 1))
        share = filled_s / np.diff(self.slopes.judged_s)[:, 0]
        return np.nan_to_num(right) * np.interp(share, (0.2, 0.35), (0, 1))


def _has_hidden_beats(pulse: Example) -> bool:
    """Tell whether many of a pulse's beats are as early and as weak as a dicrotic wave.

    Such a pulse is left out. Dicrotic waves are far commoner, and it would teach doubt about them.
    """
    assert pulse.clean is not None and pulse.upstrokes_s is not None
    at = np.round(pulse.upstrokes_s * FS_HZ).astype(int)
    at = at[(at >= 3) & (at < len(pulse.clean) - 3)]
    steepness = pulse.clean[at + 3] - pulse.clean[at - 3]
    weakest = np.interp(np.diff(at) / FS_HZ, (0.33, 0.45, 0.6, 0.7), (0.35, 0.3, 0.22, 0))
    return np.sum(steepness[1:] < weakest * steepness[:-1]) > 0.2 * len(at)


def _slope(x: np.ndarray) -> np.ndarray:
    """Return the rows' slope, smoothed over about 0.1 s, at `SLOPE_HZ`."""
    return ndimage.gaussian_filter1d(x, 5, order=1)[:, ::2].copy()


def _two_classes(chance: np.ndarray) -> np.ndarray:
    return np.column_stack([1.0 - chance, chance]).astype(np.float32)
