"""Unfiltered windows with some signal on each side, and the slopes in which beats are sought.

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


class Strips:
    """Rows at `fs_hz` that start `CONTEXT_S` before their windows and end as long after.

    `seen_s` gives each row's first and last real sample, in seconds from the row's start.
    `fine` is the signal's slope at `FINE_HZ`, and `rough` at `SLOPE_HZ`. `slope` and `broad` are
    the latter smoothed, without drift, and about 1 at the row's usual upstroke. All are 0 where
    the signal is not seen.
    """

    def __init__(self, x: np.ndarray, fs_hz: float, seen_s: np.ndarray, window_s: float) -> None:
        self.seen_s, self.window_s = seen_s, window_s
        x = _at_fine_rate(x, fs_hz)
        fine = np.diff(x, axis=1, prepend=x[:, :1])
        time_s = np.arange(fine.shape[1]) / FINE_HZ
        seen = (time_s > seen_s[:, :1]) & (time_s <= seen_s[:, 1:])
        fine *= seen
        self.fine = _scaled(fine, np.abs(fine).max(axis=1)).astype(np.float32)
        self.seen = seen[:, 1::2]

        # A pair of differences is centred on the sample between them.
        self.rough = self.fine[:, :-1:2] + self.fine[:, 1::2]
        slope = ndimage.gaussian_filter1d(self.rough, SMOOTHING_S * SLOPE_HZ, axis=1, truncate=3)
        limit = self.usual(np.abs(slope))[:, None]
        drift = ratio(_running_mean(slope.clip(-limit, limit)), _running_mean(self.seen).round(4))
        slope = np.where(self.seen, slope - drift, 0)
        self.slope = _scaled(slope, np.maximum(self.usual(slope), 0.05 * limit[:, 0]))
        self.broad = ndimage.gaussian_filter1d(
            self.slope, BROAD_SMOOTHING_S * SLOPE_HZ, axis=1, truncate=3
        )
        self.period_s, self.periodicity = _period(self.broad)

    def __len__(self) -> int:
        return len(self.slope)

    @property
    def judged_s(self) -> np.ndarray:
        """Where each row's window starts and ends; a short clip's ends early."""
        return self.seen_s.clip(CONTEXT_S, CONTEXT_S + self.window_s)

    @property
    def grainy(self) -> np.ndarray:
        """Most of the slope is fast noise, under which a weak pulse can still show as a whole."""
        return np.abs(self.broad).sum(axis=1) < GRAINY_SHARE * np.abs(self.slope).sum(axis=1)

    def usual(self, x: np.ndarray) -> np.ndarray:
        """The median over each row of the highest value nearby, which one bump hardly moves."""
        step = 8
        blocks = x[:, : x.shape[1] // step * step]
        highest = np.maximum.reduce([blocks[:, k::step] for k in range(0, step, 2)])
        highest = ndimage.maximum_filter1d(highest, round(DRIFT_S * SLOPE_HZ / step), axis=1)
        seen = self.seen[:, step // 2 :: step][:, : highest.shape[1]]
        ordered = np.sort(np.where(seen, highest, np.inf), axis=1)
        return ordered[np.arange(len(x)), (seen.sum(axis=1) * 0.45).astype(np.intp)]


def around(x: np.ndarray, row: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Row `row[i]` of `x` at `positions[i]`, by linear interpolation; 0 beyond its ends."""
    padded = np.zeros((len(x), x.shape[1] + 3), x.dtype)
    padded[:, 1:-2] = x
    positions = (positions.astype(np.float32) + 1).clip(0, x.shape[1] + 1)
    whole = np.floor(positions)
    index = whole.astype(np.intp) + (row * padded.shape[1])[:, None]
    before = padded.take(index)
    return before + (padded.take(index + 1) - before) * (positions - whole)


def _scaled(x: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return x / np.where(unit > 1e-30, unit, np.inf)[:, None]


def _running_mean(x: np.ndarray) -> np.ndarray:
    size = round(DRIFT_S * SLOPE_HZ) | 1
    return ndimage.uniform_filter1d(x, size, axis=1, output=np.float32, mode="constant")


def _at_fine_rate(x: np.ndarray, fs_hz: float) -> np.ndarray:
    if fs_hz == FINE_HZ:
        return x
    step = fs_hz / FINE_HZ
    if step > 1:
        x = ndimage.gaussian_filter1d(x, 0.4 * step, axis=1)
    positions = np.arange(round(x.shape[1] / step)) * step
    return sample_rows(x, np.arange(len(x)), np.tile(positions, (len(x), 1)))


def _period(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag at which each row repeats best, and its autocorrelation there."""
    shortest, longest = (round(s * SLOPE_HZ / 2) for s in (SHORTEST_BEAT_S, LONGEST_BEAT_S))
    limited = np.tanh(1.5 * slope[:, ::2])
    size = fft.next_fast_len(limited.shape[1] + longest + 2, real=True)
    lagged = fft.irfft(np.abs(fft.rfft(limited, size)) ** 2, size)
    lagged = _scaled(lagged[:, shortest - 1 : longest + 2], lagged[:, 0])
    middle = lagged[:, 1:-1]
    peaks = np.where((middle >= lagged[:, :-2]) & (middle >= lagged[:, 2:]), middle, 0)
    # A multiple of the period repeats nearly as well as the period.
    best = (peaks >= 0.85 * peaks.max(axis=1, keepdims=True)).argmax(axis=1)
    return (best + shortest) * 2 / SLOPE_HZ, peaks[np.arange(len(best)), best]
