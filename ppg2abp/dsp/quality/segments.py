"""A batch of windows as the checks see it, with the measures that they share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ppg2abp.dsp.likeness import beat_correlations, denoise
from ppg2abp.dsp.rows import ratio, rms_frequency_hz, row_mean, row_median, skewness
from ppg2abp.dsp.upstrokes import Upstrokes, find_upstrokes, smooth_slope

IRREGULAR_VARIATION = 0.15
IRREGULAR_CORRELATION = 0.9
# A wave this blunt, and with this share of its variance in one sinusoid, is nearly one tone.
TONE_SHARPNESS = 1.6
TONE_SHARE = 0.6
TONE_REACH_HZ = 0.3


@dataclass
class Segments:
    """Gapless windows: filtered and scaled `ppg`, `raw` samples and (n, samples, axes) `acc_g`.

    Each measure has one value a window, NaN where there are too few beats for it.
    """

    ppg: np.ndarray
    fs_hz: float
    raw: np.ndarray
    raw_fs_hz: float
    acc_g: np.ndarray | None

    def __len__(self) -> int:
        return len(self.ppg)

    @property
    def duration_s(self) -> float:
        return self.ppg.shape[1] / self.fs_hz

    def take(self, rows: np.ndarray) -> "Segments":
        """Return the windows at these positions, or where this mask is true."""
        acc_g = None if self.acc_g is None else self.acc_g[rows]
        return replace(self, ppg=self.ppg[rows], raw=self.raw[rows], acc_g=acc_g)

    def keeping(self, rows: np.ndarray, kept: np.ndarray) -> "Segments":
        """Return a copy in which the windows `rows` are filled by repeating their `kept` samples.

        This lets the quality checks see only the good part of a partly spoilt window. `kept` has a
        mask over `ppg` for each of the `rows`; the raw signal and the acceleration are cut alike.
        """
        ppg, raw = self.ppg.copy(), self.raw.copy()
        ppg[rows] = _repeat_kept(ppg[rows], kept)
        raw_kept = _stretch_mask(kept, raw.shape[1])
        raw[rows] = _repeat_kept(_level_stretches(raw[rows], raw_kept), raw_kept)
        acc_g = None
        if self.acc_g is not None:
            acc_g = self.acc_g.copy()
            acc_g[rows] = _repeat_kept(acc_g[rows], _stretch_mask(kept, acc_g.shape[1]))
        return replace(self, ppg=ppg, raw=raw, acc_g=acc_g)

    @cached_property
    def _denoised(self) -> tuple[np.ndarray, np.ndarray]:
        """The PPG, smoothed in windows where fast noise hides the pulse, and a mask of those."""
        return denoise(self.ppg, self.fs_hz)

    @property
    def wave(self) -> np.ndarray:
        """The windows in which beats are sought: `ppg`, smoothed where fast noise hid the pulse."""
        return self._denoised[0]

    @property
    def smoothed(self) -> np.ndarray:
        """Whether each window had to be smoothed before its beats could be seen."""
        return self._denoised[1]

    @cached_property
    def slope(self) -> np.ndarray:
        """The lightly smoothed first derivative of each window's pulse wave."""
        return smooth_slope(self.wave, self.fs_hz)

    @cached_property
    def upstrokes(self) -> Upstrokes:
        """The systolic rises in all the windows, one for each beat that is found."""
        return find_upstrokes(self.wave, self.fs_hz)

    @cached_property
    def beats(self) -> np.ndarray:
        """The number of upstrokes in each window."""
        return np.bincount(self.upstrokes.window, minlength=len(self))

    @cached_property
    def usual_interval(self) -> np.ndarray:
        """The median interval between each window's upstrokes, in samples."""
        return self.upstrokes.usual_interval(len(self))

    @cached_property
    def mean_interval(self) -> np.ndarray:
        """The mean interval between each window's upstrokes, in samples."""
        return row_mean(*self.upstrokes.intervals(), len(self))

    @cached_property
    def hr_bpm(self) -> np.ndarray:
        """The heart rate: from the mean interval if irregular, else from the sturdier median."""
        return 60 * self.fs_hz / np.where(self.irregular, self.mean_interval, self.usual_interval)

    @cached_property
    def irregular(self) -> np.ndarray:
        """Whether the intervals vary though the beats look alike, so that noise is not the cause.

        A wave that is nearly one tone keeps time, so its uneven intervals are our own error.
        """
        alike = (self.wave_correlation >= IRREGULAR_CORRELATION) & ~self.smoothed
        tone = (self.sharpness < TONE_SHARPNESS) & (self.tonality >= TONE_SHARE)
        return alike & ~tone & (self.variation > IRREGULAR_VARIATION)

    @cached_property
    def variation(self) -> np.ndarray:
        """How uneven each window's rhythm is: the RMSSD of its beat intervals, over their mean.

        RMSSD is the root mean square of successive differences. A lone interval gives 0.
        """
        window, lengths = self.upstrokes.intervals()
        same = np.diff(window) == 0
        square = row_mean(window[1:][same], np.diff(lengths)[same] ** 2, len(self))
        return np.sqrt(np.nan_to_num(square)) / self.mean_interval

    @cached_property
    def asymmetry(self) -> np.ndarray:
        """The slope's skewness: about 1 for a pulse, which rises faster than it falls.

        Gaussian noise of any spectrum looks the same played backwards, so it gives about 0.
        """
        return skewness(self.slope)

    @cached_property
    def sharpness(self) -> np.ndarray:
        """The slope's RMS frequency over the beat rate: 1 for a sinusoid, 2 or so for a pulse."""
        interval_s = np.minimum(self.mean_interval, self.usual_interval) / self.fs_hz
        return rms_frequency_hz(self.slope, self.fs_hz) * interval_s

    @cached_property
    def tonality(self) -> np.ndarray:
        """The share of the variance that one steady sinusoid near the beat rate explains."""
        centred, samples = self.ppg - self.ppg.mean(axis=1, keepdims=True), self.ppg.shape[1]
        padded = fft.next_fast_len(4 * samples, real=True)  # for a finer grid of frequencies
        # On a batch of windows, scipy's periodogram takes over ten times as long as this.
        amplitude = 2 * np.abs(fft.rfft(centred, padded)) / samples
        off_hz = fft.rfftfreq(padded, 1 / self.fs_hz) - self.fs_hz / self.usual_interval[:, None]
        largest = amplitude.max(axis=1, where=np.abs(off_hz) < TONE_REACH_HZ, initial=0)
        return ratio(largest**2 / 2, centred.var(axis=1))

    @cached_property
    def slope_correlation(self) -> np.ndarray:
        """How alike each window's beats are in slope, which a wandering baseline hardly changes.

        Each beat's slope is correlated with the average of the window's other beats, and the mean
        of these correlations is taken.
        """
        return row_mean(*beat_correlations(self.slope, self.upstrokes), len(self))

    @cached_property
    def wave_correlation(self) -> np.ndarray:
        """How alike each window's beats are in shape, as a correlation.

        Each beat is correlated with the average of the window's other beats. The median of these is
        taken, which an ectopic beat or two hardly changes.
        """
        return row_median(*beat_correlations(self.wave, self.upstrokes), len(self))


def _stretch_mask(mask: np.ndarray, samples: int) -> np.ndarray:
    """Resample rows of a mask to this many samples over the same time."""
    return mask[:, np.arange(samples) * mask.shape[1] // samples]


def _repeat_kept(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Fill each row of `x` with its own `kept` samples, in order and over again as needed."""
    kept_first = np.argsort(~kept, axis=1, kind="stable")
    place = np.arange(x.shape[1]) % kept.sum(axis=1, keepdims=True).clip(min=1)
    return x[np.arange(len(x))[:, None], np.take_along_axis(kept_first, place, axis=1)]


def _level_stretches(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Shift each stretch of kept, or of other, samples so that its top is 0.

    Kept stretches are then joined, and a step between them would say nothing of the sensor.
    """
    starts = np.flatnonzero(np.diff(kept, prepend=~kept[:, :1]))
    tops = np.maximum.reduceat(x.ravel(), starts)
    return x - np.repeat(tops, np.diff(starts, append=x.size)).reshape(x.shape)
