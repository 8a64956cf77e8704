"""Continuing a clip that is shorter than a window, by repeating its beats."""

import numpy as np

from ppg2abp.dsp.upstrokes import find_upstrokes


def beat_span(ppg: np.ndarray, fs_hz: float) -> int:
    """Count the samples from a clip's first upstroke to its last, which hold only whole beats.

    That stretch can be repeated to lengthen the clip. With under two upstrokes it is the whole
    clip.
    """
    steepest = find_upstrokes(ppg[None], fs_hz).steepest
    return round(steepest[-1] - steepest[0]) if len(steepest) >= 2 else len(ppg) - 1


def repeat_beats(x: np.ndarray, span: int, before: int, after: int) -> np.ndarray:
    """Extend `x` by `before` and `after` samples, by repeating its first and last `span`."""
    return np.concatenate([_continued(x[::-1], span, before)[::-1], x, _continued(x, span, after)])


def _continued(x: np.ndarray, span: int, count: int) -> np.ndarray:
    """Return `count` samples that follow on from `x`: its last `span` samples, over and over."""
    cycle = x[-span - 1 :]
    # Tilted to end where it starts, the cycle repeats without steps or drift.
    closed = cycle - np.linspace(cycle[0] - cycle[-1], 0, span + 1)
    return np.resize(closed[1:], count)
