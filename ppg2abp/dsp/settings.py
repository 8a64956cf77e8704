"""The settings of resampling, filtering and windowing."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat
from scipy import signal

from ppg2abp.dsp import filters
from ppg2abp.errors import UserError
from ppg2abp.recording import MIN_FS_HZ
from ppg2abp.validation import check_fields

MIN_DURATION_S = 2.0
MAX_WINDOW_S = 300.0
MAX_MARGIN_S = 3600.0


@dataclass(frozen=True)
class Preprocess:
    """The settings in configs/preprocess, which a checkpoint stores.

    `low_hz` and `high_hz` are the stop edges of a Chebyshev II filter, which attenuates by
    `stop_db` beyond them, or the half-power edges of a Butterworth filter.
    """

    fs_hz: Annotated[float, Field(ge=20, le=2000)]
    window_samples: int
    filter: Literal["chebyshev2", "butterworth"]
    order: Annotated[int, Field(ge=1, le=12)]
    low_hz: Annotated[float, Field(ge=0.01)]
    high_hz: float
    stop_db: NonNegativeFloat | None
    detrend_hz: float | None
    device_fs_hz: Annotated[float, Field(ge=MIN_FS_HZ)] | None

    def __post_init__(self) -> None:
        """Check each setting, and then that together they make a usable window and filter."""
        check_fields(self, "preprocess")
        rules = {
            f"window_samples must span {MIN_DURATION_S:g} to {MAX_WINDOW_S:g} s at fs_hz": (
                MIN_DURATION_S * self.fs_hz <= self.window_samples <= MAX_WINDOW_S * self.fs_hz
            ),
            "high_hz must be above low_hz and under half of fs_hz": (
                self.low_hz < self.high_hz < self.fs_hz / 2
            ),
            "stop_db must be from 0.1 to 120 for chebyshev2": (
                self.filter != "chebyshev2" or 0.1 <= (self.stop_db or 0) <= 120
            ),
            "detrend_hz must be null, or from fs_hz/5000 to under high_hz": (
                self.detrend_hz is None or self.fs_hz / 5000 <= self.detrend_hz < self.high_hz
            ),
        }
        for rule, kept in rules.items():
            if not kept:
                raise UserError(f"preprocess.{rule}. See configs/preprocess/default.yaml.")
        if self.margin_s > MAX_MARGIN_S:
            raise UserError(
                f"preprocess: this filter rings for {self.margin_s:.0f} s. "
                "Lower its order, or raise low_hz or stop_db."
            )

    @property
    def window_s(self) -> float:
        return self.window_samples / self.fs_hz

    @property
    def margin_s(self) -> float:
        """The signal needed on each side for a window to be filtered as in the whole recording."""
        margin_s = filters.settling_samples(self._sections()) / self.fs_hz
        return max(margin_s, 2 / self.detrend_hz) if self.detrend_hz else margin_s

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Detrend `x` if that is set, and band-pass it with zero phase along its last axis.

        The first and last `margin_s` seconds hold the filter's edge effects, and should be cut off.
        """
        if self.detrend_hz:
            x = filters.detrend(x, self.detrend_hz, self.fs_hz)
        return signal.sosfiltfilt(self._sections(), x, padlen=0)

    def _sections(self) -> np.ndarray:
        """Return the band-pass filter as second-order sections."""
        stop_db = self.stop_db if self.filter == "chebyshev2" else None
        return filters.band_pass(self.order, self.low_hz, self.high_hz, stop_db, self.fs_hz)
