"""Rebuilding a partly spoilt window from its clean beats alone."""

import math

import numpy as np

from ppg2abp.dsp.batches import WindowBatch
from ppg2abp.dsp.learnt.slopes import CONTEXT_S
from ppg2abp.dsp.quality.beatwise import CleanBeats
from ppg2abp.dsp.rows import row_median

MARGIN_S = 8.0  # a mended wave has no drift, so the filter settles sooner than on a real one
SHORTEST_HOLE_S = 0.008  # two beats that are nearer than this meet


def beat_heights(batch: WindowBatch, clean: CleanBeats) -> np.ndarray:
    """Return the median height of each window's clean beats, measured on the unfiltered PPG.

    The line from a beat's start to its end is subtracted first, so that drift adds no height.
    """
    beats, used, phase = clean.found.beats, clean.is_used, np.linspace(0, 1, 16)
    times_s = np.linspace(beats.start_s[used], beats.end_s[used], len(phase), axis=1)
    at = (times_s * batch.preprocess.fs_hz).astype(np.intp).clip(0, batch.unfiltered.shape[1] - 1)
    waves = batch.unfiltered[beats.row[used, None], at]
    tilt = (waves[:, -1:] - waves[:, :1]) * phase
    return row_median(beats.row[used], np.ptp(waves - tilt, axis=1), len(batch.rows))


def mended_windows(batch: WindowBatch, clean: CleanBeats, rows: np.ndarray) -> np.ndarray:
    """Rebuild these rows of a batch from their clean beats, and filter them anew."""
    preprocess = batch.preprocess
    margin = math.ceil(min(preprocess.margin_s, MARGIN_S) * preprocess.fs_hz)
    start = round(CONTEXT_S * preprocess.fs_hz)
    first, stop = start - margin, start + preprocess.window_samples + margin
    waves = [
        _wave_of_beats(
            batch.unfiltered[row], start + clean.spans_s(row) * preprocess.fs_hz, first, stop
        )
        for row in rows
    ]
    return preprocess.apply(np.stack(waves))[:, margin:-margin]


def holes(spans_s: np.ndarray, window_s: float) -> np.ndarray:
    """Return the (start, end) of each stretch of a window that its clean beats leave to copies."""
    between_s = np.r_[0, spans_s.ravel(), window_s].clip(0, window_s).reshape(-1, 2)
    return between_s[between_s[:, 1] - between_s[:, 0] > SHORTEST_HOLE_S]


def _wave_of_beats(x: np.ndarray, spans: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Return samples `first` to `stop` of a wave that has only the beats of `x` in these `spans`.

    The beats stay where they are, and copies of them, stretched to fit, fill the rest. Each is
    tilted to start and end at 0. `first` and `stop` may lie beyond the ends of `x`.
    """
    edges, sources = _lay_out_beats(spans, first, stop)
    place = np.interp(np.arange(first, stop), edges, np.arange(len(edges)))
    piece = place.astype(np.intp)
    beat, phase = sources[piece], place - piece
    index = np.arange(len(x))
    wave = np.interp(spans[beat, 0] + phase * np.diff(spans)[beat, 0], index, x)
    at_start, at_end = np.interp(spans, index, x).T
    return wave - at_start[beat] - (at_end - at_start)[beat] * phase


def _lay_out_beats(spans: np.ndarray, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Cover samples `first` to `stop` with the beats in `spans`, and with copies in the holes.

    Returns where each piece starts, and the number of the beat that it shows. The last start only
    closes the piece before it.
    """
    starts, ends = spans.T
    usual = float(np.median(ends - starts))
    copies_before = np.ceil(max(starts[0] - first, 0) / usual) + 1
    copies_after = np.ceil(max(stop - starts[-1], 0) / usual) + 1
    hole_starts = [starts[0] - copies_before * usual, *ends]
    hole_ends = [*starts, ends[-1] + copies_after * usual]
    # The copies are of the half of the beats that need the least stretching.
    originals = np.argsort(np.abs(ends - starts - usual), kind="stable")[: (len(spans) + 1) // 2]
    edges: list[float] = []
    sources: list[int] = []
    for next_beat, (start, end) in enumerate(zip(hole_starts, hole_ends, strict=True)):
        copies = max(1, round((end - start) / usual)) if end - start > 1 else 0
        for copy in range(copies):
            edges.append(start + (end - start) * copy / copies)
            sources.append(originals[len(sources) % len(originals)])
        edges.append(end)
        sources.append(next_beat)
    return np.array(edges), np.array(sources)
