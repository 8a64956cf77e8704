"""From a recording to filtered, scaled and gated windows: the one path for every use."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat
from scipy import signal

from ppg2abp.dsp import filters
from ppg2abp.dsp.batches import batches
from ppg2abp.dsp.gated import GatedWindows, Sheet, findings
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.marks import joined, marks_of
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.resample import BLOCK_SAMPLES, bridge_gaps, samples_before
from ppg2abp.dsp.windows import Rows
from ppg2abp.errors import UserError
from ppg2abp.recording import COLOURS, MIN_FS_HZ, Recording
from ppg2abp.validation import check_fields

MIN_DURATION_S = 2.0
MAX_WINDOW_S = 300.0
MAX_MARGIN_S = 3600.0
CAMERA_FORMATS = ("video", "but_ppg")
# The columns of the table, with their values in a gap.
GAP_ROW = {
    "reason": "gap",
    "hr_bpm": np.nan,
    "skewness": np.nan,
    "irregular": False,
    "partial": False,
    "clean_share": np.nan,
    "beat_quality": np.nan,
    "pulse_score": np.nan,
    "impostor_score": np.nan,
    "motion_g": np.nan,
    "colour": 0,
    "amplitude": np.nan,
    "dc": np.nan,
}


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
        """With this much signal on each side, a window is as in the whole recording."""
        margin_s = filters.settling_samples(self._sections()) / self.fs_hz
        return max(margin_s, 2 / self.detrend_hz) if self.detrend_hz else margin_s

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Filter along the last axis. The first and last `margin_s` are not settled."""
        if self.detrend_hz:
            x = filters.detrend(x, self.detrend_hz, self.fs_hz)
        return signal.sosfiltfilt(self._sections(), x, padlen=0)

    def _sections(self) -> np.ndarray:
        stop_db = self.stop_db if self.filter == "chebyshev2" else None
        return filters.band_pass(self.order, self.low_hz, self.high_hz, stop_db, self.fs_hz)


def check_signal(recording: Recording) -> None:
    """Refuse a recording that is too short, or holds no signal at all."""
    if recording.duration_s < MIN_DURATION_S - 1e-9:
        raise UserError(
            f"{recording.name}: lasts {recording.duration_s:.3g} s at {recording.fs:g} Hz, and at "
            f"least {MIN_DURATION_S:g} s are needed. Check fs=, or record for longer."
        )
    level = None
    for low in range(0, len(recording.ppg), BLOCK_SAMPLES):
        block = recording.ppg[low : low + BLOCK_SAMPLES]
        block = block[np.isfinite(block)]
        if block.size:
            level = block[0] if level is None else level
            if (block != level).any():
                return
    cause = "holds no finite value" if level is None else f"is flat (always {level:g})"
    raise UserError(f"{recording.name}: the PPG {cause}. Check the sensor and the column.")


def make_windows(
    recording: Recording, preprocess: Preprocess, quality: Mapping[str, Any], origin: float = 0.0
) -> GatedWindows:
    """Every whole window from time 0, accepted or not; or one short window for a short clip.

    Time 0 is at sample `origin`, which lets a stream's buffer start between two samples.
    """
    gate = Gate(quality, _by_camera(recording))
    check_signal(recording)
    count, real = _extent(recording, preprocess, origin)
    short = real < preprocess.window_samples

    sheet = Sheet(GAP_ROW, count, real, recording.fs, preprocess, gate)
    for batch in batches(in_colour(recording, 0), preprocess, count, real, origin):
        sheet.enter(batch)
    if "beats" in gate.checks:
        for colour in _other_colours(recording):
            if sheet.wanting.any():
                for batch in batches(in_colour(recording, colour), preprocess, count, real, origin):
                    sheet.try_colour(batch, colour)

    edges_s = np.arange(count + 1) * preprocess.window_samples / preprocess.fs_hz
    table = pd.DataFrame(
        {
            "start_s": edges_s[:-1],
            "end_s": recording.duration_s if short else edges_s[1:],
            "accepted": sheet.columns["reason"] == "",
            **sheet.columns,
        }
    )
    table.insert(table.columns.get_loc("amplitude"), "short", short)
    return GatedWindows(table, Rows([sheet.ppg]), preprocess.fs_hz, marks=sheet.marks())


def find_marks(windows: GatedWindows, recording: Recording, preprocess: Preprocess) -> pd.DataFrame:
    """The marks of a recording's windows. If their gate looked for none, all count as clean."""
    if windows.marks is not None:
        return windows.marks
    count, real = _extent(recording, preprocess, 0.0)
    parts = []
    for batch in batches(in_colour(recording, 0), preprocess, count, real, 0.0):
        found = findings(batch, preprocess, Networks())
        parts.append(marks_of(found, batch.rows, np.ones(len(found.quality), bool)))
    return joined(parts, np.zeros(count, int))


def _extent(recording: Recording, preprocess: Preprocess, origin: float) -> tuple[int, int]:
    """The number of windows, and of real samples in each."""
    total = samples_before((recording.duration_s - origin / recording.fs) * preprocess.fs_hz)
    return max(1, total // preprocess.window_samples), min(total, preprocess.window_samples)


def in_colour(recording: Recording, colour: int) -> Recording:
    """With the PPG that the `colour` column stands for, and its tiny gaps bridged."""
    ppg = recording.channels[COLOURS[colour - 1]].values if colour else recording.ppg
    return replace(recording, ppg=bridge_gaps(ppg, recording.fs))


def _by_camera(recording: Recording) -> bool:
    others = recording.channels.keys() & {"red", "green", "blue"}
    return len(others) >= 2 or recording.format in CAMERA_FORMATS


def _other_colours(recording: Recording) -> list[int]:
    return [
        number
        for number, name in enumerate(COLOURS, 1)
        if (channel := recording.channels.get(name))
        and (channel.fs_hz, len(channel.values)) == (recording.fs, len(recording.ppg))
        and not np.array_equal(channel.values, recording.ppg, equal_nan=True)
    ]
