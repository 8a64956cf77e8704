"""A batch of windows as the checks see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppg2abp.dsp.beats import Upstrokes, find_upstrokes


@dataclass
class Segments:
    filled: np.ndarray
    real: int
    fs_hz: float
    raw: np.ndarray
    raw_fs_hz: float
    acc_g: np.ndarray | None

    @cached_property
    def ppg(self) -> np.ndarray:
        return self.filled[:, : self.real]

    @cached_property
    def upstrokes(self) -> Upstrokes:
        return find_upstrokes(self.filled, self.fs_hz)

    @cached_property
    def hr_bpm(self) -> np.ndarray:
        rises, count = self.upstrokes, len(self.raw)
        same = np.diff(rises.window) == 0
        window = rises.window[1:][same]
        total = np.bincount(window, np.diff(rises.steepest)[same], count)
        return (
            60 * self.fs_hz * np.bincount(window, minlength=count) / np.where(total, total, np.nan)
        )
