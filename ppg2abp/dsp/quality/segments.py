"""A batch of windows as the checks see it, with the measures that they share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ppg2abp.dsp.likeness import denoise, likeness
from ppg2abp.dsp.rows import ratio, rms_frequency_hz, row_mean, row_median, skewness
from ppg2abp.dsp.upstrokes import Upstrokes, find_upstrokes, smooth_slope

IRREGULAR_VARIATION = 0.15
IRREGULAR_CORRELATION = 0.9
# A wave this blunt and this close to one tone keeps time: uneven intervals are then our error.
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
        acc_g = None if self.acc_g is None else self.acc_g[rows]
        return replace(self, ppg=self.ppg[rows], raw=self.raw[rows], acc_g=acc_g)

    def only(self, rows: np.ndarray, kept: np.ndarray) -> "Segments":
        """With these rows made of the samples that `kept` marks in their `ppg`, repeated.

        The raw stretches are put level, since a step between them says nothing of the sensor.
        """

        def refill(x: np.ndarray, level: bool = False) -> np.ndarray:
            index = np.arange(x.shape[1])
            mask = kept[:, index * kept.shape[1] // max(x.shape[1], 1)]
            place = index % mask.sum(axis=1, keepdims=True).clip(min=1)
            source = np.take_along_axis(np.argsort(~mask, axis=1, kind="stable"), place, axis=1)
            x = x.copy()
            if level:
                first = np.flatnonzero(np.diff(mask, prepend=~mask[:, :1]))
                tops = np.maximum.reduceat(x[rows].ravel(), first)
                x[rows] -= np.repeat(tops, np.diff(first, append=mask.size)).reshape(mask.shape)
            x[rows] = x[rows[:, None], source]
            return x

        acc_g = None if self.acc_g is None else refill(self.acc_g)
        return replace(self, ppg=refill(self.ppg), raw=refill(self.raw, True), acc_g=acc_g)

    @cached_property
    def _denoised(self) -> tuple[np.ndarray, np.ndarray]:
        return denoise(self.ppg, self.fs_hz)

    @property
    def wave(self) -> np.ndarray:
        return self._denoised[0]

    @property
    def smoothed(self) -> np.ndarray:
        return self._denoised[1]

    @cached_property
    def slope(self) -> np.ndarray:
        return smooth_slope(self.wave, self.fs_hz)

    @cached_property
    def upstrokes(self) -> Upstrokes:
        return find_upstrokes(self.wave, self.fs_hz)

    @cached_property
    def beats(self) -> np.ndarray:
        return np.bincount(self.upstrokes.window, minlength=len(self))

    @cached_property
    def usual_interval(self) -> np.ndarray:
        return self.upstrokes.usual_interval(len(self))

    @cached_property
    def mean_interval(self) -> np.ndarray:
        return row_mean(*self.upstrokes.intervals(), len(self))

    @cached_property
    def hr_bpm(self) -> np.ndarray:
        """From the median interval, which a missed beat hardly moves; the mean if irregular."""
        return 60 * self.fs_hz / np.where(self.irregular, self.mean_interval, self.usual_interval)

    @cached_property
    def irregular(self) -> np.ndarray:
        """The intervals vary, though the beats look alike."""
        alike = (self.wave_correlation >= IRREGULAR_CORRELATION) & ~self.smoothed
        tone = (self.sharpness < TONE_SHARPNESS) & (self.tonality >= TONE_SHARE)
        return alike & ~tone & (self.variation > IRREGULAR_VARIATION)

    @cached_property
    def variation(self) -> np.ndarray:
        """The RMS of successive differences of the intervals, over their mean; 0 for a lone one."""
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
        centred = self.ppg - self.ppg.mean(axis=1, keepdims=True)
        samples = centred.shape[1]
        size = fft.next_fast_len(4 * samples, real=True)
        off_hz = fft.rfftfreq(size, 1 / self.fs_hz) - self.fs_hz / self.usual_interval[:, None]
        peak = np.abs(fft.rfft(centred, size)).max(1, where=abs(off_hz) < TONE_REACH_HZ, initial=0)
        return ratio(2 * peak**2 / samples, (centred**2).sum(axis=1))

    @cached_property
    def slope_correlation(self) -> np.ndarray:
        """The beats' mean likeness in slope, which a wandering baseline hardly changes."""
        return row_mean(*likeness(self.slope, self.upstrokes), len(self))

    @cached_property
    def wave_correlation(self) -> np.ndarray:
        """The beats' median likeness, which an ectopic beat or two hardly changes."""
        return row_median(*likeness(self.wave, self.upstrokes), len(self))
