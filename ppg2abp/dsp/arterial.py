"""The beats and the indices of pressure waves, measured alike on an estimate and on the line."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppg2abp.dsp.fiducials import RISE_S, Landmarks, find_feet
from ppg2abp.dsp.rows import ratio, row_mean, row_sums
from ppg2abp.dsp.upstrokes import Upstrokes, find_upstrokes

INDICES = (
    "pulse_pressure_mmhg",
    "form_factor",
    "dpdt_max_mmhg_s",
    "notch_time_s",
    "augmentation_index_percent",
    "ppv_percent",
)
MAX_SHIFT_S = 0.064  # an estimate may be this early or late, and still have the right shape
AFTER_UPSTROKE_S = 1.0  # of the mean beat, which holds the notch at any heart rate
UPSTROKE_HZ = 40.0  # the upstrokes are sought in a wave thinned to no less, to save time
BREATH_S = 4.0
MIN_BREATH_BEATS = 3
REGULAR_SHARE = 0.15  # in a regular rhythm, every interval is within this of the median


def without_gaps(waves: np.ndarray) -> np.ndarray:
    """Hold each row's first and last known value over the NaN at its ends. Other NaN become 0.

    A line that was shifted into step with the PPG has such ends.
    """
    known = np.isfinite(waves)
    if known.all():
        return waves
    samples = waves.shape[1]
    first, last = known.argmax(axis=1), samples - 1 - known[:, ::-1].argmax(axis=1)
    index = np.arange(samples).clip(first[:, None], last[:, None])
    return np.nan_to_num(np.take_along_axis(waves, index, axis=1))


def _reduced(how: np.ufunc, values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Reduce each `values[first:stop]`. None is empty, and each stops before the last value."""
    if not len(first):
        return np.zeros(0)
    return how.reduceat(values, np.column_stack([first, stop]).ravel())[::2].astype(float)


@dataclass(frozen=True)
class PressureBeats:
    """The beats whose foot and peak lie inside their window.

    `upstroke` is the sample of a beat's steepest rise. Its foot lies within `before` samples of
    that, and its peak within `after`.
    """

    window: np.ndarray
    upstroke: np.ndarray
    before: np.ndarray
    after: np.ndarray
    fs_hz: float

    @classmethod
    def of(cls, upstrokes: Upstrokes, waves: np.ndarray, fs_hz: float) -> "PressureBeats":
        """Select the beats among the `upstrokes` of these waves, whose ends may be NaN."""
        samples = waves.shape[1]
        window, at = upstrokes.window, np.round(upstrokes.steepest).astype(np.intp)
        halfway = np.where(np.diff(window) == 0, np.diff(at) // 2, samples)
        reach = round(RISE_S * fs_hz)
        before = np.append(reach, halfway)[: len(at)].clip(1, reach)
        after = np.append(halfway, reach)[: len(at)].clip(1, reach)
        margin = reach // 2 + 1
        inside = (at >= margin) & (at < samples - 1 - margin)
        ends = (at[:, None] + [-margin, margin]).clip(0, samples - 1)
        inside &= np.isfinite(waves[window[:, None], ends]).all(axis=1)
        before, after = np.minimum(before, at), np.minimum(after, samples - 1 - at)
        return cls(window[inside], at[inside], before[inside], after[inside], fs_hz)

    def pressures(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each beat's SBP and DBP in these waves, which may be a little early or late."""
        at, slack = self.window * waves.shape[1] + self.upstroke, int(MAX_SHIFT_S * self.fs_hz)
        return (
            _reduced(np.maximum, waves.ravel(), at - slack, at + self.after),
            _reduced(np.minimum, waves.ravel(), at - self.before, at + slack + 1),
        )


def has_uneven_beats(table: pd.DataFrame) -> np.ndarray:
    """Mark the windows whose beats say nothing of the breath: irregular, or partly made up."""
    uneven = np.zeros(len(table), bool)
    for name in ("irregular", "partial", "short"):
        if name in table:
            uneven |= table[name].to_numpy(bool)
    return uneven


def wave_indices(
    waves: np.ndarray, fs_hz: float, irregular: np.ndarray | bool = False
) -> dict[str, np.ndarray]:
    """Measure the INDICES of each pressure wave in (windows, samples). NaN where there is none.

    The pulse pressure variation is also NaN if the wave's rhythm is irregular, or if the caller
    marks its window as `irregular`.
    """
    given, waves, (count, samples) = waves, without_gaps(waves), waves.shape
    step = max(1, int(fs_hz / UPSTROKE_HZ))
    thinned = find_upstrokes(waves[:, ::step], fs_hz / step)
    upstrokes = Upstrokes(thinned.window, thinned.foot * step, thinned.steepest * step)
    beats = PressureBeats.of(upstrokes, given, fs_hz)
    sbp, dbp = beats.pressures(waves)
    pulse_pressure = row_mean(beats.window, sbp - dbp, count)
    above_dbp = _mean_of_whole_beats(waves, beats) - row_mean(beats.window, dbp, count)

    usual = upstrokes.usual_interval(count)
    window, interval = upstrokes.intervals()
    odd_beats = np.bincount(window, np.abs(interval / usual[window] - 1) > REGULAR_SHARE, count)
    variation = _pulse_pressure_variation(beats, sbp - dbp, count, samples)
    indices = {
        "pulse_pressure_mmhg": pulse_pressure,
        "form_factor": ratio(above_dbp, pulse_pressure),
        **_contour_indices(waves, beats, usual),
        "ppv_percent": np.where((odd_beats > 0) | irregular, np.nan, variation),
    }
    return {name: indices[name] for name in INDICES}


def _mean_of_whole_beats(waves: np.ndarray, beats: PressureBeats) -> np.ndarray:
    """Average each wave from its first upstroke to its last, so that no part of a beat counts."""
    at, whole = beats.window * waves.shape[1] + beats.upstroke, np.diff(beats.window) == 0
    first, stop, window = at[:-1][whole], at[1:][whole], beats.window[1:][whole]
    areas = _reduced(np.add, waves.ravel(), first, stop)
    return row_mean(window, areas, len(waves)) / row_mean(window, stop - first, len(waves))


def _pulse_pressure_variation(
    beats: PressureBeats, pulse_pressure: np.ndarray, count: int, samples: int
) -> np.ndarray:
    """Return the mean, over each window's breaths, of 100 (largest - smallest) / their mean.

    The breaths are not seen, so a window is cut into equal parts of about BREATH_S.
    """
    breaths = max(1, round(samples / beats.fs_hz / BREATH_S))
    breath = beats.window * breaths + beats.upstroke * breaths // samples
    numbers, first, sizes = np.unique(breath, return_index=True, return_counts=True)
    largest = np.maximum.reduceat(pulse_pressure, first)
    smallest = np.minimum.reduceat(pulse_pressure, first)
    variation = 100 * ratio(largest - smallest, (largest + smallest) / 2)
    enough = sizes >= MIN_BREATH_BEATS
    return row_mean(numbers[enough] // breaths, variation[enough], count)


def _contour_indices(
    waves: np.ndarray, beats: PressureBeats, usual: np.ndarray
) -> dict[str, np.ndarray]:
    """Measure the largest dP/dt, the time to the notch and the augmentation of each mean beat.

    A window's beats are averaged about their upstrokes, since one beat of a line is too noisy
    for its second derivative. `usual` is each window's interval in samples.
    """
    fs_hz, (count, samples) = beats.fs_hz, waves.shape
    lead = round(RISE_S * fs_hz) + 2
    offsets = np.arange(-lead, round(AFTER_UPSTROKE_S * fs_hz))
    whole = beats.upstroke + usual[beats.window] < samples
    window, upstroke = beats.window[whole], beats.upstroke[whole]
    rows, sizes = np.unique(window, return_counts=True)
    names = ("dpdt_max_mmhg_s", "notch_time_s", "augmentation_index_percent")
    indices = np.full((len(names), count), np.nan)
    if len(rows):
        cut = waves[window[:, None], (upstroke[:, None] + offsets).clip(0, samples - 1)]
        mean_beats = row_sums(window, cut, count)[rows] / sizes[:, None]
        near = int(MAX_SHIFT_S * fs_hz) + 1
        steepest = np.diff(mean_beats[:, lead - near : lead + near + 1]).max(axis=1)

        wave, upstroke = mean_beats.ravel(), np.arange(len(rows)) * len(offsets) + float(lead)
        foot = find_feet(wave, fs_hz, upstroke)
        found = Landmarks(wave, fs_hz, foot, upstroke, foot + usual[rows])
        # Many lines have no dip at the end of systole, only the bend that is the e wave.
        notch = np.where(np.isnan(found.notch), found.waves["e"], found.notch)
        indices[:, rows] = steepest * fs_hz, (notch - foot) / fs_hz, found.augmentation_percent()
    return dict(zip(names, indices, strict=True))
