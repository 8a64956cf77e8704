"""Joining stretches of a signal that each have their own start time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_JITTER_SAMPLES = 2  # a stretch that starts this near the end of the last one follows it directly


@dataclass(frozen=True)
class Stretch:
    """Evenly spaced samples with no gap, the first of them at `start_s`."""

    start_s: float
    fs_hz: float
    values: np.ndarray

    @property
    def end_s(self) -> float:
        """The time at which a stretch that follows directly would start."""
        return self.start_s + len(self.values) / self.fs_hz


def join(stretches: Sequence[Stretch], start_s: float, end_s: float, fs_hz: float) -> np.ndarray:
    """Lay stretches, which come in time order, on one axis from `start_s`, with NaN between.

    What lies outside `start_s` to `end_s` is cut off.
    """
    size = round((end_s - start_s) * fs_hz) + _JITTER_SAMPLES
    joined = np.full((size, *stretches[0].values.shape[1:]), np.nan, np.float32)
    filled_to = 0
    for stretch in stretches:
        first = round((stretch.start_s - start_s) * fs_hz)
        if abs(first - filled_to) <= _JITTER_SAMPLES:
            first = filled_to
        inside = stretch.values[max(-first, 0) : max(size - first, 0)]
        if len(inside):
            first = max(first, 0)
            joined[first : first + len(inside)] = inside
            filled_to = max(filled_to, first + len(inside))
    return joined[:filled_to]
