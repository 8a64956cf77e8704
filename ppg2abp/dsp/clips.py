"""Continuing a clip that is shorter than a window, by repeating its beats."""

import numpy as np

from ppg2abp.dsp.upstrokes import find_upstrokes


def beat_span(ppg: np.ndarray, fs_hz: float) -> int:
    """The samples in as many whole beats as this filtered clip shows; with none, all of it."""
    steepest = find_upstrokes(ppg[None], fs_hz).steepest
    return round(steepest[-1] - steepest[0]) if len(steepest) >= 2 else len(ppg) - 1


def repeat_beats(x: np.ndarray, span: int, before: int, after: int) -> np.ndarray:
    """`x` with its first and last `span` samples repeated outwards, without steps or drift."""

    def onwards(y: np.ndarray, count: int) -> np.ndarray:
        cycle = y[-span - 1 :]
        closed = cycle - np.linspace(cycle[0] - cycle[-1], 0, span + 1)
        return np.resize(closed[1:], count)

    return np.concatenate([onwards(x[::-1], before)[::-1], x, onwards(x, after)])
