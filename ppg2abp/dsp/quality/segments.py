"""A batch of windows as the checks see it, with the measures that they share."""

from functools import cached_property

import numpy as np
from scipy import fft

from ppg2abp.dsp.likeness import denoise, likeness
from ppg2abp.dsp.rows import ratio, rms_frequency_hz, row_mean, row_median, skewness
from ppg2abp.dsp.upstrokes import find_upstrokes, smooth_slope

IRREGULAR_VARIATION = 0.15
IRREGULAR_CORRELATION = 0.9
# A wave this blunt and this close to one tone keeps time: uneven intervals are then our error.
TONE_SHARPNESS = 1.6
TONE_SHARE = 0.6
TONE_REACH_HZ = 0.3


class Segments:
    """Gapless windows: filtered and scaled `ppg`, `raw` samples and (n, samples, axes) `acc_g`.

    Each measure has one value a window, NaN where there are too few beats for it.
    """

    def __init__(
        self,
        ppg: np.ndarray,
        fs_hz: float,
        raw: np.ndarray,
        raw_fs_hz: float,
        acc_g: np.ndarray | None,
    ) -> None:
        self.ppg, self.fs_hz = ppg, fs_hz
        self.raw, self.raw_fs_hz, self.acc_g = raw, raw_fs_hz, acc_g
        self.wave, self.smoothed = denoise(ppg, fs_hz)
        self.slope = smooth_slope(self.wave, fs_hz)
        self.upstrokes = find_upstrokes(self.wave, fs_hz)
        self.beats = np.bincount(self.upstrokes.window, minlength=len(ppg))
        self.usual_interval = self.upstrokes.usual_interval(len(ppg))
        self.mean_interval = row_mean(*self.upstrokes.intervals(), len(ppg))

    def __len__(self) -> int:
        return len(self.ppg)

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
