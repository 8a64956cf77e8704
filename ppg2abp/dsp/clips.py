"""Continuing a clip that is shorter than a window, by repeating its beats."""

import numpy as np
from scipy import signal

from ppg2abp.dsp.beats import LONGEST_BEAT_S, SHORTEST_BEAT_S, find_upstrokes

MIN_OVERLAP_S = 0.5


def beat_span(ppg: np.ndarray, fs_hz: float) -> int:
    """The length in samples of as many whole beats as this filtered clip shows."""
    steepest = find_upstrokes(ppg[None], fs_hz).steepest
    if len(steepest) >= 2:
        return round(steepest[-1] - steepest[0])
    # One upstroke only: the shift at which the clip best matches itself.
    longest = min(int(LONGEST_BEAT_S * fs_hz), len(ppg) - int(MIN_OVERLAP_S * fs_hz))
    shifts = np.arange(int(2 * SHORTEST_BEAT_S * fs_hz), longest)
    misfit = [np.var(signal.detrend(ppg[shift:] - ppg[:-shift])) for shift in shifts]
    return int(shifts[np.argmin(misfit)])


def repeat_beats(x: np.ndarray, span: int, before: int, after: int) -> np.ndarray:
    """`x` with its first and last `span` samples repeated outwards, without steps or drift."""

    def onwards(y: np.ndarray, count: int) -> np.ndarray:
        cycle = y[-span - 1 :]
        closed = cycle - np.linspace(cycle[0] - cycle[-1], 0, span + 1)
        return np.resize(closed[1:], count)

    return np.concatenate([onwards(x[::-1], before)[::-1], x, onwards(x, after)])
