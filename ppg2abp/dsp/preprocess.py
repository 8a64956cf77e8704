"""From a recording to filtered, scaled and gated windows: the one path for every use."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from ppg2abp.dsp import clips, filters
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.resample import (
    BLOCK_SAMPLES,
    SETTLING_SAMPLES,
    finite_runs,
    interpolate,
    level_of,
    samples_before,
)
from ppg2abp.dsp.settings import check_numbers
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.recording import MIN_FS_HZ, Recording

MIN_DURATION_S = 2.0
MAX_WINDOW_S = 300.0
MAX_MARGIN_S = 3600.0
FILTERS = ("chebyshev2", "butterworth")
# The columns of the table, with their values in a gap.
GAP_ROW = {
    "reason": "gap",
    "hr_bpm": np.nan,
    "skewness": np.nan,
    "irregular": False,
    "amplitude": np.nan,
    "dc": np.nan,
}


@dataclass(frozen=True)
class Preprocess:
    """The settings in configs/preprocess, which a checkpoint stores.

    `low_hz` and `high_hz` are the stop edges of a Chebyshev II filter, which attenuates by
    `stop_db` beyond them, or the half-power edges of a Butterworth filter.
    """

    fs_hz: float
    window_samples: int
    filter: str
    order: int
    low_hz: float
    high_hz: float
    stop_db: float | None
    detrend_hz: float | None
    device_fs_hz: float | None

    def __post_init__(self) -> None:
        check_numbers(self, "preprocess")
        if self.filter not in FILTERS:
            raise unknown("preprocess.filter", self.filter, FILTERS)
        rules = {
            "fs_hz must be from 20 to 2000": 20 <= self.fs_hz <= 2000,
            f"window_samples must span {MIN_DURATION_S:g} to {MAX_WINDOW_S:g} s at fs_hz": (
                MIN_DURATION_S * self.fs_hz <= self.window_samples <= MAX_WINDOW_S * self.fs_hz
            ),
            "order must be from 1 to 12": 1 <= self.order <= 12,
            "low_hz and high_hz must rise from 0.01 to under half of fs_hz": (
                0.01 <= self.low_hz < self.high_hz < self.fs_hz / 2
            ),
            "stop_db must be from 0.1 to 120 for chebyshev2": (
                self.filter != "chebyshev2" or 0.1 <= (self.stop_db or 0) <= 120
            ),
            "detrend_hz must be null, or from fs_hz/5000 to under high_hz": (
                self.detrend_hz is None or self.fs_hz / 5000 <= self.detrend_hz < self.high_hz
            ),
            f"device_fs_hz must be null, or at least {MIN_FS_HZ:g}": (
                self.device_fs_hz is None or self.device_fs_hz >= MIN_FS_HZ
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
) -> Windows:
    """Every whole window from time 0, accepted or not; or one short window for a short clip.

    Time 0 is at sample `origin`, which lets a stream's buffer start between two samples.
    """
    gate = Gate(quality)
    check_signal(recording)
    total = samples_before((recording.duration_s - origin / recording.fs) * preprocess.fs_hz)
    short = total < preprocess.window_samples
    count = max(1, total // preprocess.window_samples)
    real = min(total, preprocess.window_samples)

    ppg = np.zeros((count, preprocess.window_samples), np.float32)
    columns = {
        name: np.full(count, value, object if name == "reason" else None)
        for name, value in GAP_ROW.items()
    }
    for rows, raw, filtered in _batches(recording, preprocess, count, real, origin):
        low, amplitude = filtered.min(axis=1), np.ptp(filtered, axis=1)
        # Where the sensor stood still, the filter's output is only the neighbours' ringing.
        amplitude[np.ptp(raw, axis=1) == 0] = 0
        ppg[rows] = (filtered - low[:, None]) / np.where(amplitude > 0, amplitude, np.inf)[:, None]
        acc_g = _acceleration(recording, rows * preprocess.window_s, real / preprocess.fs_hz)
        segments = Segments(ppg[rows, :real], preprocess.fs_hz, raw, recording.fs, acc_g)
        found = gate.judge(segments) | {"amplitude": amplitude, "dc": raw.mean(axis=1)}
        for name, values in found.items():
            columns[name][rows] = values

    edges_s = np.arange(count + 1) * preprocess.window_samples / preprocess.fs_hz
    table = pd.DataFrame(
        {
            "start_s": edges_s[:-1],
            "end_s": recording.duration_s if short else edges_s[1:],
            "accepted": columns["reason"] == "",
            **columns,
        }
    )
    table.insert(table.columns.get_loc("amplitude"), "short", short)
    return Windows(table, Rows([ppg]), preprocess.fs_hz)


def _batches(
    recording: Recording, preprocess: Preprocess, count: int, real: int, origin: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Row numbers, raw and filtered samples of the gapless windows, a bounded batch at a time."""
    size, step = preprocess.window_samples, recording.fs / preprocess.fs_hz
    bounds = np.ceil(np.arange(count + 1) * size * step + origin - 1e-6).astype(np.intp)
    bounds = np.minimum(bounds, len(recording.ppg))
    width = np.diff(bounds).min()
    runs = finite_runs(recording.ppg)
    runs = runs[runs[:, 1] - runs[:, 0] >= width]
    run_of = np.searchsorted(runs[:, 0], bounds[:-1], side="right") - 1
    whole = np.flatnonzero(bounds[1:] <= np.append(runs[:, 1], -1)[run_of])
    batch = max(1, BLOCK_SAMPLES // max(size, width))
    margin = math.ceil(preprocess.margin_s * preprocess.fs_hz)
    for low in range(0, len(whole), batch):
        rows = whole[low : low + batch]
        filtered = []
        for part in np.split(rows, np.flatnonzero(np.diff(run_of[rows])) + 1):
            start, stop = runs[run_of[part[0]]]
            first, last = part[0] * size, part[-1] * size + real
            left = np.clip(first - samples_before((start - origin) / step), 0, margin)
            right = np.clip(samples_before((stop - origin) / step) - last, 0, margin)
            times_s = (np.arange(first - left, last + right) + origin / step) / preprocess.fs_hz
            x = _at_times(recording, start, stop, times_s, preprocess)
            x = _extend(x - level_of(x), margin - left, margin - right, size - real, preprocess)
            filtered.append(_filter(x, preprocess)[margin:-margin].reshape(-1, size))
        raw = recording.ppg[bounds[rows, None] + np.arange(width)].astype(np.float64)
        yield rows, raw, np.concatenate(filtered)


def _at_times(
    recording: Recording, start: int, stop: int, times_s: np.ndarray, preprocess: Preprocess
) -> np.ndarray:
    """A gapless run of samples at these times, by way of the device's rate if that is lower."""
    x, fs_hz, device_hz = recording.ppg[start:stop], recording.fs, preprocess.device_fs_hz
    if device_hz and device_hz < fs_hz:
        step = fs_hz / device_hz
        frames = np.arange(
            max(samples_before(start / step), int(times_s[0] * device_hz) - SETTLING_SAMPLES),
            min(samples_before(stop / step), int(times_s[-1] * device_hz) + SETTLING_SAMPLES),
        )
        x, fs_hz, start = interpolate(x, frames * step - start, step), device_hz, frames[0]
    return interpolate(x, times_s * fs_hz - start, fs_hz / preprocess.fs_hz)


def _extend(
    x: np.ndarray, before: int, after: int, fill: int, preprocess: Preprocess
) -> np.ndarray:
    """Supply the margins that the recording lacks, and the `fill` that a short clip lacks."""
    if not fill:
        # A mirror keeps the level; point reflection would add a step for the filter to ring on.
        return np.pad(x, (before, after), mode="reflect")
    rough = _filter(np.pad(signal.detrend(x), before, mode="reflect"), preprocess)[before:-before]
    return clips.repeat_beats(x, clips.beat_span(rough, preprocess.fs_hz), before, after + fill)


def _filter(x: np.ndarray, preprocess: Preprocess) -> np.ndarray:
    if preprocess.detrend_hz:
        x = filters.detrend(x, preprocess.detrend_hz, preprocess.fs_hz)
    return signal.sosfiltfilt(preprocess._sections(), x, padlen=0)


def _acceleration(recording: Recording, start_s: np.ndarray, length_s: float) -> np.ndarray | None:
    """(windows, samples, axes) of acceleration, NaN past its end."""
    acc_g, fs_hz = recording.acc_g, recording.acc_fs_hz
    if acc_g is None or not fs_hz or not len(acc_g):
        return None
    index = np.round(start_s * fs_hz).astype(np.intp)[:, None] + np.arange(int(length_s * fs_hz))
    found = np.reshape(acc_g, (len(acc_g), -1))[np.minimum(index, len(acc_g) - 1)]
    return np.where((index < len(acc_g))[..., None], found, np.nan)
