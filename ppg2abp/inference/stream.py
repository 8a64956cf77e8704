"""Prediction on samples that arrive in chunks."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.preprocess import GAP_ROW, make_windows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.inference import calibration as cuffs
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import pressure_columns, window_table
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Readings, Recording, check_extent

REMEMBERED = ["start_s", "end_s", "amplitude", "hr_bpm"]


class Stream:
    """Gives the rows that `predict` would, each `delay_s` after its window has ended.

    The delay is what the zero-phase filter needs to see ahead. It keeps under a minute of
    samples, and a few numbers for each accepted window. NaN samples mark a gap.
    """

    def __init__(self, checkpoint: Checkpoint, fs_hz: float, cuff_method: str) -> None:
        check_extent("stream", 0, fs_hz)
        self._method = cuffs.choose_method(cuff_method, checkpoint.estimator)
        in_network = isinstance(checkpoint.estimator, NetworkEstimator)
        if self._method == "scaling" or (self._method == "model" and not in_network):
            raise UserError(f"A stream of {checkpoint.name} needs cuff_method='offset'.")
        self._checkpoint, self._fs_hz = checkpoint, fs_hz
        self._buffer, self._dropped, self._emitted = np.zeros(0), 0, 0
        self._readings: list[tuple[float, float, float]] = []
        self._history = np.zeros((0, len(REMEMBERED) + 5))
        self._closed = False
        self._nothing = window_table(self._gaps(0).table, None)

    @property
    def delay_s(self) -> float:
        return self._checkpoint.preprocess.margin_s

    def calibrate(self, time_s: float, sbp: float, dbp: float) -> None:
        """Add a cuff reading, timed from the first sample. Rows already given do not change."""
        check_reading(sbp, dbp, f"calibration at {time_s:g} s")
        self._readings.append((time_s, sbp, dbp))

    def push(self, samples: Any) -> pd.DataFrame:
        """Add samples (systole up). Returns the windows that they complete, often none."""
        chunk = np.atleast_1d(np.asarray(samples, dtype=float))
        if self._closed or chunk.ndim != 1:
            raise UserError("push takes one channel of samples, and none after close().")
        self._buffer = np.concatenate([self._buffer, chunk])
        return self._emit(self.delay_s)

    def close(self) -> pd.DataFrame:
        """The whole windows that were still waiting for their delay."""
        self._closed = True
        return self._emit(0.0)

    def _gaps(self, count: int) -> Windows:
        preprocess = self._checkpoint.preprocess
        table = pd.DataFrame({"start_s": 0.0, "end_s": 0.0, "accepted": False, **GAP_ROW}, [0])
        table.insert(len(table.columns) - 2, "short", False)
        rows = Rows([np.zeros((1, preprocess.window_samples))])
        return Windows(table, rows, preprocess.fs_hz).take(np.zeros(count, int))

    def _emit(self, delay_s: float) -> pd.DataFrame:
        preprocess, quality = self._checkpoint.preprocess, self._checkpoint.quality
        window = preprocess.window_s * self._fs_hz
        behind = math.ceil(preprocess.margin_s / preprocess.window_s)
        ready = int((self._dropped + len(self._buffer) - delay_s * self._fs_hz) / window + 1e-9)
        if ready <= self._emitted:
            return self._nothing.copy()
        first, numbers = max(0, self._emitted - behind), np.arange(self._emitted, ready)
        values = self._buffer[np.isfinite(self._buffer)]
        if values.size and np.ptp(values):
            recording = Recording(self._buffer, self._fs_hz)
            windows = make_windows(recording, preprocess, quality, first * window - self._dropped)
            windows = windows.take(numbers - first)
        else:  # a sensor that is off must not end the stream
            windows = self._gaps(len(numbers))
            windows.table["reason"] = "flat" if values.size else "gap"
        edges_s = np.column_stack([numbers, numbers + 1]) * preprocess.window_samples
        windows.table[["start_s", "end_s"]] = edges_s / preprocess.fs_hz
        keep_from = int(max(0, ready - behind) * window)
        self._buffer = self._buffer[keep_from - self._dropped :]
        self._dropped, self._emitted = keep_from, ready
        accepted = windows.take(windows.table["accepted"])
        return window_table(windows.table, self._estimate(accepted) if len(accepted) else None)

    def _estimate(self, windows: Windows) -> pd.DataFrame:
        checkpoint, count = self._checkpoint, len(windows)
        plain = checkpoint.estimator.predict(windows)
        change = plain.pressures if plain.change is None else plain.change
        seen = np.column_stack([windows.table[REMEMBERED], plain.pressures, plain.map, change])
        self._history = np.vstack([self._history, seen])
        age_s = np.full(count, np.nan)
        due = sorted(each for each in self._readings if each[0] < windows.table["end_s"].max())
        if due:
            time_s, cuff_sbp, cuff_dbp = np.array(due).T
            table, (sbp, dbp, mean), change = np.split(self._history.T, [4, 7])
            past = Windows(pd.DataFrame(table.T, columns=REMEMBERED), windows.ppg, windows.fs_hz)
            cuff, _ = cuffs.tie(Readings(time_s, cuff_sbp, cuff_dbp), past)
            whole = Estimate(sbp, dbp, mean, change=change.T)
            moved = cuffs.apply(self._method, checkpoint.estimator, whole, past, cuff)
            plain, age_s = (
                plain.moved_to(moved.pressures[-count:]),
                cuffs.age_s(past, cuff)[-count:],
            )
        columns = pressure_columns(plain, checkpoint.intervals, self._method, age_s)
        return columns.assign(novelty=checkpoint.novelty.distance(windows))
