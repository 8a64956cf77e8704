"""The slopes of unfiltered windows, in which the networks look for beats.

Only short filters are used here: the band-pass would spread one bump over several seconds.
"""

import numpy as np
from scipy import fft, ndimage

from ppg2abp.dsp.rows import ratio, sample_rows
from ppg2abp.dsp.upstrokes import LONGEST_BEAT_S, SHORTEST_BEAT_S

CONTEXT_S = 2.0
FINE_HZ = 125.0
SLOPE_HZ = FINE_HZ / 2
SMOOTHING_S = 0.03
BROAD_SMOOTHING_S = 0.05
DRIFT_S = 1.6
GRAINY_SHARE = 0.65


class Slopes:
    """The slope of each window of a batch, with `CONTEXT_S` more on each side, at four scales.

    `fine` is the plain slope at `FINE_HZ`, and `rough` the same at `SLOPE_HZ`. `smooth` and `broad`
    are `rough` smoothed a little and more, without drift, and about 1 at the row's usual upstroke.
    `seen_s` gives each row's first and last real sample, in seconds from the row's start. Outside
    these, `seen` is false and the slopes are 0.
    """

    def __init__(self, x: np.ndarray, fs_hz: float, seen_s: np.ndarray, window_s: float) -> None:
        self.seen_s, self.window_s = seen_s, window_s
        x = _at_fine_rate(x, fs_hz)
        time_s = np.arange(x.shape[1]) / FINE_HZ
        seen = (time_s > seen_s[:, :1]) & (time_s <= seen_s[:, 1:])
        fine = np.diff(x, axis=1, prepend=x[:, :1])
        fine[~seen] = 0
        self.fine = _divide_rows(fine, np.abs(fine).max(axis=1)).astype(np.float32)
        # The sum of two differences is centred on the sample between them.
        self.rough = self.fine[:, :-1:2] + self.fine[:, 1::2]
        self.seen = seen[:, 1::2]
        self.smooth = self._standardised(_smoothed(self.rough, SMOOTHING_S))
        self.broad = _smoothed(self.smooth, BROAD_SMOOTHING_S)
        self.period_s, self.periodicity = _period(self.broad)

    def __len__(self) -> int:
        return len(self.smooth)

    @property
    def judged_s(self) -> np.ndarray:
        """The start and end, in seconds within each row, of the window without its two margins.

        Only that part is judged for quality. It ends early for a clip shorter than a window.
        """
        return self.seen_s.clip(CONTEXT_S, CONTEXT_S + self.window_s)

    @property
    def grainy(self) -> np.ndarray:
        """Whether most of each row's slope is fast noise, which broad smoothing takes away."""
        return np.abs(self.broad).sum(axis=1) < GRAINY_SHARE * np.abs(self.smooth).sum(axis=1)

    def usual_peak(self, x: np.ndarray) -> np.ndarray:
        """Return the height of each row's usual peak, which one bump hardly moves.

        That is about the median, over the row's real samples, of the highest value nearby.
        `x` is at `SLOPE_HZ`, and is taken in blocks of 8 samples for speed.
        """
        block = 8
        whole_blocks = x[:, : x.shape[1] // block * block]
        highest = np.maximum.reduce([whole_blocks[:, k::block] for k in range(0, block, 2)])
        highest = ndimage.maximum_filter1d(highest, round(DRIFT_S * SLOPE_HZ / block), axis=1)
        seen = self.seen[:, block // 2 :: block][:, : highest.shape[1]]
        ordered = np.sort(np.where(seen, highest, np.inf), axis=1)
        return ordered[np.arange(len(x)), (seen.sum(axis=1) * 0.45).astype(np.intp)]

    def seconds_to_ends(self, row: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """Return how far each time is from its row's first and last real sample, up to 1.5 s."""
        return np.abs(self.seen_s[row] - time_s[:, None]).clip(max=1.5)

    def _standardised(self, slope: np.ndarray) -> np.ndarray:
        """Take the baseline's drift out of a slope, and scale its usual upstroke to 1."""
        limit = self.usual_peak(np.abs(slope))[:, None]
        # Clipped, a knock does not count as drift.
        total = _running_mean(slope.clip(-limit, limit))
        drift = ratio(total, _running_mean(self.seen).round(4))
        slope = np.where(self.seen, slope - drift, 0)
        return _divide_rows(slope, np.maximum(self.usual_peak(slope), 0.05 * limit[:, 0]))


def values_at(x: np.ndarray, row: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Read row `row[i]` of `x` at `positions[i]`, by linear interpolation; 0 beyond its ends."""
    padded = np.zeros((len(x), x.shape[1] + 3), x.dtype)
    padded[:, 1:-2] = x
    positions = (positions.astype(np.float32) + 1).clip(0, x.shape[1] + 1)
    whole = np.floor(positions)
    flat_index = whole.astype(np.intp) + (row * padded.shape[1])[:, None]
    before, after = padded.take(flat_index), padded.take(flat_index + 1)
    return before + (after - before) * (positions - whole)


def _smoothed(slope: np.ndarray, width_s: float) -> np.ndarray:
    """Smooth each row of a slope, sampled at `SLOPE_HZ`, by a Gaussian with an SD of `width_s`."""
    return ndimage.gaussian_filter1d(slope, width_s * SLOPE_HZ, axis=1, truncate=3)


def _divide_rows(x: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    """Divide each row by its own divisor. A row whose divisor is about 0 becomes 0."""
    return x / np.where(divisors > 1e-30, divisors, np.inf)[:, None]


def _running_mean(x: np.ndarray) -> np.ndarray:
    """Return each row's mean over the `DRIFT_S` around each sample, with zeros beyond its ends."""
    odd_size = round(DRIFT_S * SLOPE_HZ) // 2 * 2 + 1
    return ndimage.uniform_filter1d(x, odd_size, axis=1, output=np.float32, mode="constant")


def _at_fine_rate(x: np.ndarray, fs_hz: float) -> np.ndarray:
    """Resample rows to `FINE_HZ`, the rate at which the networks were fitted."""
    if fs_hz == FINE_HZ:
        return x
    step = fs_hz / FINE_HZ
    if step > 1:  # against aliasing
        x = ndimage.gaussian_filter1d(x, 0.4 * step, axis=1)
    positions = np.arange(round(x.shape[1] / step)) * step
    return sample_rows(x, np.arange(len(x)), np.tile(positions, (len(x), 1)))


def _period(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lag in seconds at which each row repeats best, and its autocorrelation there."""
    rate_hz = SLOPE_HZ / 2
    shortest, longest = round(SHORTEST_BEAT_S * rate_hz), round(LONGEST_BEAT_S * rate_hz)
    limited = np.tanh(1.5 * slope[:, ::2])  # so that a knock counts no more than a beat
    size = fft.next_fast_len(limited.shape[1] + longest + 2, real=True)
    covariance = fft.irfft(np.abs(fft.rfft(limited, size)) ** 2, size)
    correlation = _divide_rows(covariance[:, shortest - 1 : longest + 2], covariance[:, 0])
    middle = correlation[:, 1:-1]
    peaks = np.where((middle >= correlation[:, :-2]) & (middle >= correlation[:, 2:]), middle, 0)
    # A multiple of the period repeats nearly as well, so the first high peak is taken.
    best = (peaks >= 0.85 * peaks.max(axis=1, keepdims=True)).argmax(axis=1)
    return (best + shortest) / rate_hz, peaks[np.arange(len(best)), best]
