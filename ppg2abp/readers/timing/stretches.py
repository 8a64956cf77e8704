"""Joining stretches of a signal that each have their own start time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Stretch:
    start_s: float
    fs_hz: float
    values: np.ndarray

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.values) / self.fs_hz


def join(stretches: Sequence[Stretch], start_s: float, end_s: float, fs_hz: float) -> np.ndarray:
    """Each stretch at its own time, with NaN between. They come in time order."""
    total = round((end_s - start_s) * fs_hz) + 2
    joined = np.full((total, *stretches[0].values.shape[1:]), np.nan, np.float32)
    stop = 0
    for stretch in stretches:
        at = round((stretch.start_s - start_s) * fs_hz)
        at = stop if abs(at - stop) <= 2 else at  # the clock's jitter is no gap
        values = stretch.values[max(-at, 0) : max(total - at, 0)]
        if len(values):
            at = max(at, 0)
            joined[at : at + len(values)] = values
            stop = max(stop, at + len(values))
    return joined[:stop]
