"""Prediction on samples that arrive in chunks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History, Observed
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.readings import REACH_S, place
from ppg2abp.calibration.trace import Trace
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.inputs import CUFF
from ppg2abp.dsp.preprocess import GAP_ROW, make_windows
from ppg2abp.dsp.windows import CHANNELS, Rows, Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.person import with_person
from ppg2abp.inference.prediction import pressure_columns, window_table, with_clock_time
from ppg2abp.inference.stream_context import KEPT_WINDOWS, Context
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import not_finite
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Channel, Readings, Recording, check_extent


def _unknown(channel: str, samples: int) -> np.ndarray:
    return np.full((samples, axes) if (axes := CHANNELS[channel]) > 1 else samples, np.nan)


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
        if not method.remembers and not checkpoint.estimator.inputs.among(CUFF):
            raise UserError(f"A stream of {checkpoint.name} needs cuff_method='offset'.")
        self._context = Context(checkpoint.estimator, with_readings=not method.remembers)
        self._checkpoint, self._fs_hz, self._method = checkpoint, fs_hz, method
        self._buffer, self._dropped, self._emitted = np.zeros(0), 0, 0
        self._person, self._history = person, history
        self._waiting: list[tuple[float, float, float]] = []
        self._recent: Trace | None = None
        self._channels: dict[str, np.ndarray] = {}  # beside the buffer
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

    def push(self, samples: Any, channels: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Add samples (systole up). Returns the windows that they complete, often none.

        `channels` are further signals on the same samples, such as `ecg`. `acc` is (samples, 3).
        """
        chunk = np.atleast_1d(np.asarray(samples, dtype=float))
        if self._closed or chunk.ndim != 1:
            raise UserError("push takes one channel of samples, and none after close().")
        further = self._checked(channels or {}, len(chunk))
        for name in further.keys() | self._channels.keys():
            before = self._channels.get(name)
            before = _unknown(name, len(self._buffer)) if before is None else before
            new = further.get(name, _unknown(name, len(chunk)))
            self._channels[name] = np.concatenate([before, new])
        self._buffer = np.concatenate([self._buffer, chunk])
        return self._emit(self.delay_s)

    def close(self) -> pd.DataFrame:
        """End the stream. Returns the whole windows that were still waiting for their delay."""
        self._closed = True
        return self._emit(0.0)

    def _checked(self, channels: Mapping[str, Any], count: int) -> dict[str, np.ndarray]:
        found = {name: np.atleast_1d(np.asarray(x, dtype=float)) for name, x in channels.items()}
        for name, values in found.items():
            if name not in CHANNELS:
                raise unknown("channel", name, CHANNELS)
            if values.shape != (shape := _unknown(name, count).shape):
                raise UserError(
                    f"push: {name} has shape {values.shape}. Give it on the PPG's samples: {shape}."
                )
        for name in set(self._checkpoint.estimator.inputs.channels) - found.keys():
            raise UserError(
                f"{self._checkpoint.name} takes {name}. Give it to the stream as push(ppg, "
                f"channels={{'{name}': ...}}), with NaN where it is missing."
            )
        return found

    def _windows(self, origin: float) -> Windows:
        """Of the buffer."""
        checkpoint, fs_hz = self._checkpoint, self._fs_hz
        channels = {n: Channel(x, fs_hz) for n, x in self._channels.items() if n != "acc"}
        recording = Recording(
            self._buffer, fs_hz, acc_g=self._channels.get("acc"), acc_fs_hz=fs_hz, channels=channels
        )
        windows = make_windows(recording, checkpoint.preprocess, checkpoint.quality, origin)
        names = checkpoint.estimator.inputs.channels
        return with_channels(windows, recording, checkpoint.preprocess, names, origin)

    def _gaps(self, count: int) -> Windows:
        preprocess = self._checkpoint.preprocess
        table = pd.DataFrame({"start_s": 0.0, "end_s": 0.0, "accepted": False, **GAP_ROW}, [0])
        table.insert(len(table.columns) - 2, "short", False)
        rows = Rows([np.zeros((1, preprocess.window_samples))])
        for name in self._checkpoint.estimator.inputs.channels:
            table[f"has_{name}"] = False
        return Windows(table, rows, preprocess.fs_hz).take(np.zeros(count, int))

    def _emit(self, delay_s: float) -> pd.DataFrame:
        preprocess = self._checkpoint.preprocess
        window = preprocess.window_s * self._fs_hz
        behind = math.ceil(preprocess.margin_s / preprocess.window_s)
        ready = int((self._dropped + len(self._buffer) - delay_s * self._fs_hz) / window + 1e-9)
        if ready <= self._emitted:
            return self._nothing.copy()
        first, numbers = max(0, self._emitted - behind), np.arange(self._emitted, ready)
        values = self._buffer[np.isfinite(self._buffer)]
        if values.size and np.ptp(values):
            windows = self._windows(first * window - self._dropped).take(numbers - first)
        else:  # a sensor that is off must not end the stream
            windows = self._gaps(len(numbers))
            windows.table["reason"] = "flat" if values.size else "gap"
        edges_s = np.column_stack([numbers, numbers + 1]) * preprocess.window_samples
        windows.table[["start_s", "end_s"]] = edges_s / preprocess.fs_hz
        keep_from = int(max(0, ready - behind) * window)
        kept = slice(keep_from - self._dropped, None)
        self._buffer = self._buffer[kept]
        self._channels = {name: values[kept] for name, values in self._channels.items()}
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

    def _estimate(self, windows: Windows) -> pd.DataFrame:
        cuff = self._due(windows)
        plain, own = self._context.estimates(windows.blind(), cuff)
        if not np.isfinite(own.pressures).all():
            raise not_finite(self._checkpoint.name, self._checkpoint.estimator)
        observed = Observed.of(windows, plain, cuff, self._recent)
        observed = observed.after(self._history)
        trace = self._recent + observed.trace if self._recent else observed.trace
        self._history, self._recent = observed.history, trace[-KEPT_WINDOWS:]
        if not self._method.remembers:  # the model has had its readings, and must not run again
            observed = replace(observed, plain=own, cuff=observed.cuff.take(np.zeros(0, int)))
        columns = pressure_columns(self._method(observed))
        return columns.assign(novelty=self._checkpoint.novelty.distance(windows))
