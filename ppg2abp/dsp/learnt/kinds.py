"""What a window holds: a pulse, or one of the signals that can pass for one."""

import numpy as np
from scipy import fft, signal

from ppg2abp.dsp.learnt.cycles import Cycles, unit
from ppg2abp.dsp.learnt.networks import as_inputs
from ppg2abp.dsp.learnt.rises import squash
from ppg2abp.dsp.learnt.strips import CONTEXT_S, FINE_HZ, Strips, around
from ppg2abp.dsp.rows import ratio, row_sums

IMPOSTORS = ("ecg", "artificial", "breathing", "movement", "no_pulse")
# A pulse is `spoilt` where under half of the window is clean.
KINDS = ("pulse", "spoilt", "inverted", *IMPOSTORS)
BANDS_HZ = np.array([0, 0.3, 0.55, 0.8, 1.2, 1.8, 2.6, 3.6, 5, 7, 10, 14, 20, 30])
EDGE_SAMPLES = np.arange(-24, 26, 2)  # around an upstroke, where a QRS or a corner shows


def time_inside(cycles: Cycles) -> np.ndarray:
    """The seconds of each beat that lie in its row's window."""
    first_s, last_s = cycles.strips.judged_s[cycles.row].T
    return cycles.end_s.clip(first_s, last_s) - cycles.start_s.clip(first_s, last_s)


def kind_inputs(cycles: Cycles, quality: np.ndarray) -> np.ndarray:
    strips, row, near = cycles.strips, cycles.row, cycles.rises.neighbour
    inside_s, length_s = time_inside(cycles), np.diff(strips.judged_s)
    weight = inside_s * (cycles.weight + quality)

    def mean(values: np.ndarray, weights: np.ndarray = weight) -> np.ndarray:
        known = np.isfinite(values)
        sums = row_sums(row, np.where(known, values, 0) * weights[:, None], len(strips))
        return ratio(sums, row_sums(row, known * weights[:, None], len(strips)))

    length, height = np.log(cycles.interval_s), np.log(cycles.rises.height)
    changes = [np.abs(near(x, k) - x).clip(max=1) ** 0.5 for x in (length, height) for k in (1, 2)]
    alike = np.column_stack([*cycles.alike, *cycles.alike_but_one, *cycles.likeness])
    measures = np.column_stack(
        [np.log(1.002 - alike), *changes, length, quality, cycles.chance, cycles.doubt]
    )
    at = cycles.time_s[:, None] * FINE_HZ + EDGE_SAMPLES
    edges = unit(around(strips.fine, row, at) + around(strips.fine, row, at + 1))
    bends = unit(np.diff(edges))
    clean = quality[:, None] > np.array([0.15, 0.4, 0.75, 0.95])
    return as_inputs(
        [
            mean(measures),
            mean(measures[:, -4:], inside_s),
            mean(np.column_stack([squash(cycles.shape), cycles.views[1], edges])),
            *(np.linalg.norm(mean(x), axis=1) for x in (edges, bends)),
            row_sums(row, clean * inside_s[:, None], len(strips)) / length_s,
            np.log1p(row_sums(row, clean * (inside_s[:, None] > 0), len(strips))),
            np.log(length_s.clip(max=10)),
            np.log(strips.period_s),
            np.log(cycles.usual_s),
            strips.periodicity,
            *_whole_window(strips),
        ]
    )


def _whole_window(strips: Strips) -> list[np.ndarray]:
    """The spectrum and the moments, which need no beats."""
    first = round(CONTEXT_S * FINE_HZ)
    window = np.s_[:, first // 2 : (first + round(strips.window_s * FINE_HZ)) // 2]
    # One step or spike must not decide what a whole window looks like.
    limit = 2 * strips.usual(np.abs(strips.rough))[:, None]
    slope, seen = strips.rough[window].clip(-limit, limit), strips.seen[window]
    count = seen.sum(axis=1, keepdims=True, dtype=np.float32)
    slope = (slope - slope.sum(axis=1, keepdims=True) / count) * seen
    smooth = strips.slope[window].clip(-4, 4)

    taper = signal.get_window(("tukey", 0.5), slope.shape[1]).astype(np.float32)
    power = np.abs(fft.rfft(slope * taper)) ** 2
    hz = fft.rfftfreq(slope.shape[1], 2 / FINE_HZ)
    bands = power @ ((hz[:, None] >= BANDS_HZ[:-1]) & (hz[:, None] < BANDS_HZ[1:])).astype("f4")
    in_band = power[:, (hz > 0.5) & (hz < 5)]
    total = in_band.sum(axis=1, keepdims=True)
    tone = (in_band[:, 1:] + in_band[:, :-1]).max(axis=1, keepdims=True)
    columns = [np.log(ratio(bands, total) + 3e-4), ratio(tone, total)]

    wave = slope.cumsum(axis=1), smooth.cumsum(axis=1)
    for x in (slope, np.diff(slope, axis=1, prepend=np.float32(0)), smooth, *wave):
        x = (x - (x * seen).sum(axis=1, keepdims=True) / count) * seen
        x = ratio(x, np.sqrt(np.einsum("ij,ij->i", x, x)[:, None] / count))
        squares = x * x
        columns += [
            np.arcsinh(np.einsum("ij,ij->i", squares, x)[:, None] / count),
            np.log(np.einsum("ij,ij->i", squares, squares)[:, None] / count + 1e-3),
            np.abs(x).sum(axis=1, keepdims=True) / count,
        ]
    return columns
