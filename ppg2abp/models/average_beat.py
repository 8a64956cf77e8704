"""The baseline for a wave: the average arterial beat, placed at the PPG's beats."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppg2abp.dsp.arterial import wave_indices
from ppg2abp.dsp.rows import sample_rows
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S, find_upstrokes

LEAD_S = 0.064  # a beat starts this long before its steepest rise
SYSTOLE_S, BEAT_S = 0.36, 0.8  # systole lasts so long in such a beat, and goes by its length's root
LONGEST_SYSTOLE = 0.75  # as a share of the beat, which only the fastest rhythms reach
#: Where a beat is sampled: systole runs from 0 to a half, and diastole from there to 1.
PHASES = np.linspace(0, 1, 97)


def _systole(length: np.ndarray, fs_hz: float) -> np.ndarray:
    """Return the samples of systole in beats that have so many samples."""
    by_root = SYSTOLE_S * fs_hz * np.sqrt(length / (BEAT_S * fs_hz))
    return np.minimum(by_root, LONGEST_SYSTOLE * length)


def _unit_beats(abp: np.ndarray, fs_hz: float) -> np.ndarray:
    """Cut the whole beats out of pressure waves, as rows over PHASES that run from 0 to 1."""
    upstrokes = find_upstrokes(abp, fs_hz)
    start, length = upstrokes.steepest[:-1] - LEAD_S * fs_hz, np.diff(upstrokes.steepest)
    whole = (np.diff(upstrokes.window) == 0) & (start >= 0) & (length <= LONGEST_BEAT_S * fs_hz)
    window, start, length = upstrokes.window[:-1][whole], start[whole, None], length[whole, None]
    systole = _systole(length, fs_hz)
    in_systole = start + systole * 2 * PHASES
    in_diastole = start + systole + (length - systole) * (2 * PHASES - 1)
    beats = sample_rows(abp, window, np.where(PHASES <= 0.5, in_systole, in_diastole))
    return (beats - beats.min(axis=1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)


def _beat_starts(ppg: np.ndarray, fs_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the start of each beat, in order, with enough to pass both ends of a row.

    Before a row's first upstroke and after its last, the beats keep its usual interval.
    """
    upstrokes = find_upstrokes(ppg, fs_hz)
    window, start = upstrokes.window, upstrokes.steepest - LEAD_S * fs_hz
    usual = np.nan_to_num(upstrokes.usual_interval(len(ppg)), nan=BEAT_S * fs_hz)[window]
    is_first, is_last = np.diff(window, prepend=-1) != 0, np.diff(window, append=-1) != 0
    before = np.where(is_first, np.ceil(start.clip(min=0) / usual), 0).astype(np.intp)
    after = np.where(is_last, np.ceil((ppg.shape[1] - start) / usual), 0).astype(np.intp)
    sizes = before + 1 + after
    found = np.repeat(np.arange(len(window)), sizes)
    steps = np.arange(len(found)) - (np.cumsum(sizes) - sizes + before)[found]
    return window[found], start[found] + steps * usual[found]


@dataclass
class AverageBeat:
    """The median training beat over PHASES, from 0 to 1, and the median of each index of the line.

    Those medians are the constants that an estimated index has to beat.
    """

    beat: list[float]
    indices: dict[str, float]

    @classmethod
    def fit(cls, abp: np.ndarray, fs_hz: float) -> "AverageBeat | None":
        """Fit it on arterial waves of (windows, samples), or return None if they hold no beat."""
        abp = abp[np.isfinite(abp).all(axis=1)]
        if not len(abp) or not len(beats := _unit_beats(abp, fs_hz)):
            return None
        beat = np.median(beats, axis=0)
        indices = pd.DataFrame(wave_indices(abp, fs_hz)).dropna(axis=1, how="all").median()
        return cls(((beat - beat.min()) / np.ptp(beat)).tolist(), indices.to_dict())

    def draw(self, ppg: np.ndarray, fs_hz: float) -> np.ndarray:
        """Place the beat at each upstroke of these windows. One with no upstroke gets its mean."""
        count, samples = ppg.shape
        waves = np.full(ppg.shape, np.mean(self.beat), np.float32)
        window, start = _beat_starts(ppg, fs_hz)
        if not len(window):
            return waves
        # The rows are laid end to end, far enough apart for the beats that reach beyond them.
        row_starts = np.arange(count) * (3 * samples + 2 * BEAT_S * fs_hz)
        start = start + row_starts[window]
        systole_end = start[:-1] + _systole(np.diff(start), fs_hz)
        knots = np.append(np.column_stack([start[:-1], systole_end]), start[-1])
        rows = np.unique(window)
        beats = np.interp(row_starts[rows, None] + np.arange(samples), knots, np.arange(len(knots)))
        beats /= 2  # each has two knots
        waves[rows] = np.interp(beats - np.floor(beats), PHASES, self.beat)
        return waves
