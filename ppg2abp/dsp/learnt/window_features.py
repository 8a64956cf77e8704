"""The inputs by which a network tells a pulse from the signals that can pass for one."""

import numpy as np
from scipy import fft, signal

from ppg2abp.dsp.learnt.beat_features import DetectedBeats
from ppg2abp.dsp.learnt.networks import as_inputs, squash
from ppg2abp.dsp.learnt.slopes import CONTEXT_S, FINE_HZ, SLOPE_HZ, Slopes, values_at
from ppg2abp.dsp.rows import ratio, row_sums, unit_rows

BANDS_HZ = np.array([0, 0.3, 0.55, 0.8, 1.2, 1.8, 2.6, 3.6, 5, 7, 10, 14, 20, 30])
EDGE_SAMPLES = np.arange(-24, 26, 2)  # around an upstroke, where a QRS or a corner shows
QUALITY_STEPS = np.array([0.15, 0.4, 0.75, 0.95])


def kind_inputs(beats: DetectedBeats, quality: np.ndarray) -> np.ndarray:
    """Describe each window to the network that says what kind of signal it holds.

    It sees how alike and how regular the beats are, their mean shape, how much of the window good
    beats fill, and the window's spectrum and moments. `quality` is the score of each beat.
    """
    slopes, row = beats.slopes, beats.row
    inside_s, length_s = beats.seconds_inside(), np.diff(slopes.judged_s)
    trust = inside_s * (beats.weight + quality)
    measures = _beat_measures(beats, quality)
    at = beats.time_s[:, None] * FINE_HZ + EDGE_SAMPLES
    edges = unit_rows(values_at(slopes.fine, row, at) + values_at(slopes.fine, row, at + 1))
    shapes = np.column_stack([squash(beats.shape), beats.views[1], edges])
    good = (quality[:, None] > QUALITY_STEPS) & (inside_s[:, None] > 0)
    return as_inputs(
        [
            _window_means(beats, measures, trust),
            _window_means(beats, measures[:, -4:], inside_s),
            _window_means(beats, shapes, trust),
            # A mean of unit rows is long only where the beats agree in their fine detail.
            np.linalg.norm(_window_means(beats, edges, trust), axis=1),
            np.linalg.norm(_window_means(beats, unit_rows(np.diff(edges)), trust), axis=1),
            row_sums(row, np.where(good, inside_s[:, None], 0), len(slopes)) / length_s,
            np.log1p(row_sums(row, good, len(slopes))),
            np.log(length_s.clip(max=10)),
            np.log(slopes.period_s),
            np.log(beats.usual_s),
            slopes.periodicity,
            *_spectrum_and_moments(slopes),
        ]
    )


def _beat_measures(beats: DetectedBeats, quality: np.ndarray) -> np.ndarray:
    """Return each beat's features, for the network that tells a pulse from other signals.

    They are how unlike its shape is to other beats', how its length and height change over the next
    two beats, its log length, its `quality`, the chance that its upstroke is real, and the chance
    that it hides a missed one.
    """
    log_length, log_height = np.log(beats.interval_s), np.log(beats.upstrokes.height)
    changes = [
        np.sqrt(np.abs(beats.upstrokes.neighbour(x, step) - x).clip(max=1))
        for x in (log_length, log_height)
        for step in (1, 2)
    ]
    correlations = np.column_stack([*beats.like_next, *beats.like_next_but_one, *beats.like_rest])
    unlike = np.log(1.002 - correlations)  # spreads out the correlations that are near 1
    return np.column_stack([unlike, *changes, log_length, quality, beats.chance, beats.doubt])


def _window_means(beats: DetectedBeats, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average each column of `values`, which has a row a beat, over each window, skipping NaN."""
    known, count = np.isfinite(values), len(beats.slopes)
    sums = row_sums(beats.row, np.where(known, values * weights[:, None], 0), count)
    return ratio(sums, row_sums(beats.row, np.where(known, weights[:, None], 0), count))


def _spectrum_and_moments(slopes: Slopes) -> list[np.ndarray]:
    """Return features of each window that need no beats, by which a network tells if it is a pulse.

    They are the spectrum of the PPG's slope, and the moments, such as skewness, of the slope, of
    its derivative and of its running sum, which is the wave.
    """
    first = round(CONTEXT_S * FINE_HZ)
    window = np.s_[:, first // 2 : (first + round(slopes.window_s * FINE_HZ)) // 2]
    seen = slopes.seen[window]
    # One step or spike must not decide what a whole window looks like.
    limit = 2 * slopes.usual_peak(np.abs(slopes.rough))[:, None]
    rough = _centred(slopes.rough[window].clip(-limit, limit), seen)
    smooth = slopes.smooth[window].clip(-4, 4)
    curvature = np.diff(rough, axis=1, prepend=np.float32(0))
    columns = _spectrum(rough)
    for x in (rough, curvature, smooth, rough.cumsum(axis=1), smooth.cumsum(axis=1)):
        columns += _moments(x, seen)
    return columns


def _spectrum(slope: np.ndarray) -> list[np.ndarray]:
    """Return each row's log power in `BANDS_HZ`, and the power of its strongest tone.

    Both are shares of the power from 0.5 to 5 Hz, where a pulse has most of its own.
    """
    # On a batch of windows, scipy's periodogram takes over ten times as long as this.
    taper = signal.get_window(("tukey", 0.5), slope.shape[1]).astype(np.float32)
    hz, power = fft.rfftfreq(slope.shape[1], 1 / SLOPE_HZ), np.abs(fft.rfft(slope * taper)) ** 2
    in_band = (hz[:, None] >= BANDS_HZ[:-1]) & (hz[:, None] < BANDS_HZ[1:])
    heart = power[:, (hz > 0.5) & (hz < 5)]
    total = heart.sum(axis=1, keepdims=True)
    tone = (heart[:, 1:] + heart[:, :-1]).max(axis=1, keepdims=True)
    return [np.log(ratio(power @ in_band.astype(np.float32), total) + 3e-4), ratio(tone, total)]


def _centred(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Subtract each row's mean over the samples that are `seen`, and set the others to 0."""
    count = seen.sum(axis=1, keepdims=True, dtype=np.float32)
    return np.where(seen, x - np.where(seen, x, 0).sum(axis=1, keepdims=True) / count, 0)


def _moments(x: np.ndarray, seen: np.ndarray) -> list[np.ndarray]:
    """Return each row's skewness, kurtosis and mean deviation, on scales that suit a network."""
    x, count = _centred(x, seen), seen.sum(axis=1, dtype=np.float32)
    x = ratio(x, np.sqrt(np.einsum("ij,ij->i", x, x) / count)[:, None])
    squares = x * x
    return [
        np.arcsinh(np.einsum("ij,ij->i", squares, x) / count),
        np.log(np.einsum("ij,ij->i", squares, squares) / count + 1e-3),
        np.abs(x).sum(axis=1) / count,
    ]
