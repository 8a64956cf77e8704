"""Prediction on samples that arrive in chunks."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import History
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.readings import NO_READINGS, REACH_S
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.inputs import CUFF
from ppg2abp.dsp.preprocess import GAP_ROW, make_windows
from ppg2abp.dsp.windows import CHANNELS, Rows, Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.inference.cautions import surprise_notes
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.estimates import Calibrated, estimate
from ppg2abp.inference.person import with_person
from ppg2abp.inference.prediction import predicted_table, with_clock_time
from ppg2abp.inference.stream_model import StreamModel
from ppg2abp.models.estimator import check_finite
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Channel, Recording, check_extent


def _unknown(channel: str, samples: int) -> np.ndarray:
    """Return so many samples of NaN, in the shape of this channel."""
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
        if method.runs_model and not checkpoint.estimator.inputs.among(CUFF):
            raise UserError(f"A stream of {checkpoint.name} needs cuff_method='offset'.")
        self._model = StreamModel(checkpoint.estimator, method.runs_model)
        self._checkpoint, self._fs_hz, self._method = checkpoint, fs_hz, method
        self._buffer, self._dropped_samples, self._emitted_windows = np.zeros(0), 0, 0
        self._person, self._history = person, history
        self._waiting: list[tuple[float, float, float]] = []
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
        """Check that a push has each channel that the model takes, with `count` samples."""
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
        """Cut the buffered samples into gated windows, the first of which starts at `origin`."""
        checkpoint, fs_hz = self._checkpoint, self._fs_hz
        channels = {n: Channel(x, fs_hz) for n, x in self._channels.items() if n != "acc"}
        recording = Recording(
            self._buffer, fs_hz, acc_g=self._channels.get("acc"), acc_fs_hz=fs_hz, channels=channels
        )
        windows = make_windows(recording, checkpoint.preprocess, checkpoint.quality, origin)
        names = checkpoint.estimator.inputs.channels
        return with_channels(windows, recording, checkpoint.preprocess, names, origin)

    def _gaps(self, count: int) -> Windows:
        """Make so many rejected windows with no signal, with the columns of any others."""
        preprocess = self._checkpoint.preprocess
        table = pd.DataFrame({"start_s": 0.0, "end_s": 0.0, "accepted": False, **GAP_ROW}, [0])
        table.insert(len(table.columns) - 2, "short", False)
        rows = Rows([np.zeros((1, preprocess.window_samples))])
        for name in self._checkpoint.estimator.inputs.channels:
            table[f"has_{name}"] = False
        return Windows(table, rows, preprocess.fs_hz).take(np.zeros(count, int))

    def _emit(self, delay_s: float) -> pd.DataFrame:
        """Estimate and return the rows of the new windows that ended at least `delay_s` ago.

        Each window is returned once, and the samples that no later one needs leave the buffer.
        """
        preprocess = self._checkpoint.preprocess
        window_samples = preprocess.window_s * self._fs_hz
        settled_samples = self._dropped_samples + len(self._buffer) - delay_s * self._fs_hz
        ready = int(settled_samples / window_samples + 1e-9)
        if ready <= self._emitted_windows:
            return self._nothing.copy()
        # The filter needs to see as far back as it sees ahead.
        margin_windows = math.ceil(preprocess.margin_s / preprocess.window_s)
        first_seen = max(0, self._emitted_windows - margin_windows)
        numbers = np.arange(self._emitted_windows, ready)
        values = self._buffer[np.isfinite(self._buffer)]
        if values.size and np.ptp(values):
            origin = first_seen * window_samples - self._dropped_samples
            windows = self._windows(origin).take(numbers - first_seen)
        else:  # a sensor that is off must not end the stream
            windows = self._gaps(len(numbers))
            windows.table["reason"] = "flat" if values.size else "gap"
        edges = np.column_stack([numbers, numbers + 1]) * preprocess.window_samples
        windows.table[["start_s", "end_s"]] = edges / preprocess.fs_hz
        self._emitted_windows = ready
        self._drop_before(int(max(0, ready - margin_windows) * window_samples))
        accepted = with_person(windows.take(windows.table["accepted"]), self._person)
        return self._table(windows, self._estimate(accepted) if len(accepted) else None)

    def _drop_before(self, sample: int) -> None:
        """Forget the buffered samples before this one, which counts from the stream's start."""
        kept = slice(sample - self._dropped_samples, None)
        self._buffer, self._dropped_samples = self._buffer[kept], sample
        self._channels = {name: values[kept] for name, values in self._channels.items()}

    def _table(self, windows: Windows, result: Calibrated | None) -> pd.DataFrame:
        """Return the rows of windows.csv for these windows, given the accepted ones' estimates."""
        population = self._method.population.name
        table = predicted_table(windows.table, result, self._checkpoint, population)
        return with_clock_time(table, None)

    def _take_readings(self, until_s: float) -> pd.DataFrame:
        """Remove the queued cuff readings from before `until_s`, and return them as a table."""
        due = sorted({each for each in self._waiting if each[0] < until_s})
        self._waiting = [each for each in self._waiting if each[0] >= until_s]
        if not due:
            return NO_READINGS
        return pd.DataFrame(due, columns=["time_s", "sbp", "dbp"]).assign(record="", timed=True)

    def _estimate(self, windows: Windows) -> Calibrated:
        """Estimate the newest accepted windows, and keep what the next ones will need."""
        readings = self._take_readings(windows.table["end_s"].iloc[-1])
        result = estimate(self._model, self._method, windows, readings, history=self._history)
        check_finite(result.estimate, self._checkpoint.name, self._checkpoint.estimator)
        self._history = result.evidence.history
        self._model.remember(result.evidence.windows, self._history)
        for note in surprise_notes(self._method, result.evidence):
            warnings.warn(note, stacklevel=4)
        return result
