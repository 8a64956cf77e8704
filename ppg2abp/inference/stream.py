"""Prediction on samples that arrive in chunks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History, Observed
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.readings import REACH_S, place
from ppg2abp.calibration.trace import Trace
from ppg2abp.dsp.inputs import PAST
from ppg2abp.dsp.preprocess import GAP_ROW, make_windows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.person import with_person
from ppg2abp.inference.prediction import pressure_columns, window_table, with_clock_time
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, not_finite
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Readings, Recording, check_extent

KEPT_WINDOWS = 200  # for a reading that is given late


class Stream:
    """Gives the rows that `predict` would, each `delay_s` after its window has ended.

    The delay is what the zero-phase filter needs to see ahead. It keeps under a minute of
    samples, and a few numbers for each reading and recent window. NaN samples mark a gap.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        fs_hz: float,
        method: Method,
        person: dict[str, float],
        history: History | None,
    ) -> None:
        check_extent("stream", 0, fs_hz)
        inputs = checkpoint.estimator.inputs
        if inputs.channels:
            raise UserError(
                f"{checkpoint.name} takes {', '.join(inputs.channels)}, and a stream carries only "
                "the PPG. Use predict on a recording."
            )
        if not method.remembers:
            raise UserError(f"A stream of {checkpoint.name} needs cuff_method='offset'.")
        self._checkpoint, self._fs_hz, self._method = checkpoint, fs_hz, method
        self._buffer, self._dropped, self._emitted = np.zeros(0), 0, 0
        self._person, self._history = person, history
        self._waiting: list[tuple[float, float, float]] = []
        self._recent: Trace | None = None
        self._past: Windows | None = None
        self._closed = False
        self._nothing = self._table(self._gaps(0), None)

    @property
    def delay_s(self) -> float:
        return self._checkpoint.preprocess.margin_s

    def calibrate(self, time_s: float, sbp: float, dbp: float) -> None:
        """Add a cuff reading, timed from the first sample. Rows already given do not change."""
        check_reading(sbp, dbp, f"calibration at {time_s:g} s")
        if not time_s >= -REACH_S:
            raise UserError(f"calibration at {time_s:g} s: is too long before the first sample.")
        self._waiting.append((time_s, sbp, dbp))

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
            origin = first * window - self._dropped
            windows = make_windows(recording, preprocess, quality, origin).take(numbers - first)
        else:  # a sensor that is off must not end the stream
            windows = self._gaps(len(numbers))
            windows.table["reason"] = "flat" if values.size else "gap"
        edges_s = np.column_stack([numbers, numbers + 1]) * preprocess.window_samples
        windows.table[["start_s", "end_s"]] = edges_s / preprocess.fs_hz
        keep_from = int(max(0, ready - behind) * window)
        self._buffer = self._buffer[keep_from - self._dropped :]
        self._dropped, self._emitted = keep_from, ready
        accepted = windows.take(windows.table["accepted"])
        estimated = self._estimate(with_person(accepted, self._person)) if len(accepted) else None
        return self._table(windows, estimated)

    def _table(self, windows: Windows, estimated: pd.DataFrame | None) -> pd.DataFrame:
        table = window_table(windows.table, estimated, self._method.population.name)
        return with_clock_time(table, None)

    def _due(self, windows: Windows) -> Cuff | None:
        """The readings that these windows are the first to come after."""
        start_s, end_s = windows.table[["start_s", "end_s"]].to_numpy().T
        if not (due := sorted(each for each in self._waiting if each[0] < end_s[-1])):
            return None
        self._waiting = [each for each in self._waiting if each[0] >= end_s[-1]]
        if recent := self._recent:
            start_s, end_s = np.append(recent.start_s, start_s), np.append(recent.end_s, end_s)
        cuff, before = place(Readings(*np.array(due).T), start_s, end_s), len(recent or ())
        cuff = replace(cuff, row=np.maximum(cuff.row - before, 0), span=cuff.spans - before)
        return cuff if self._method.weighs_readings else cuff.merged()

    def _plain(self, windows: Windows) -> Estimate:
        """A model that looks back is shown the last windows of the earlier chunks again."""
        estimator, count, windows = self._checkpoint.estimator, len(windows), windows.blind()
        if estimator.inputs.among(PAST):
            parts = [windows] if self._past is None else [self._past, windows]
            table = pd.concat([each.table for each in parts], ignore_index=True)
            windows = Windows(table, Rows([np.vstack([p.ppg[:] for p in parts])]), windows.fs_hz)
            self._past = windows.take(np.arange(len(windows))[-estimator.inputs.past_windows :])
        plain = estimator.predict(windows).take(slice(-count, None))
        if not np.isfinite(plain.pressures).all():
            raise not_finite(self._checkpoint.name, estimator)
        return plain

    def _estimate(self, windows: Windows) -> pd.DataFrame:
        plain = self._plain(windows)
        observed = Observed.of(windows, plain, self._due(windows), self._recent)
        observed = observed.after(self._history)
        trace = self._recent + observed.trace if self._recent else observed.trace
        self._history, self._recent = observed.history, trace[-KEPT_WINDOWS:]
        columns = pressure_columns(self._method(observed))
        return columns.assign(novelty=self._checkpoint.novelty.distance(windows))
