"""The windows of one recording, filled in as the gate judges batch after batch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.batches import Batch
from ppg2abp.dsp.learnt.findings import Findings
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.strips import CONTEXT_S, Strips
from ppg2abp.dsp.marks import Marks, joined, marks_of
from ppg2abp.dsp.mending import from_beats
from ppg2abp.dsp.quality.beatwise import CleanBeats
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import row_median, skewness
from ppg2abp.dsp.windows import Windows

if TYPE_CHECKING:
    from ppg2abp.dsp.preprocess import Preprocess

# A filtered window this many times as tall as its beats rings from a bump beside it.
RINGING = 2.0
MENDING_MARGIN_S = 8.0  # a mended wave has no drift, so the filter settles sooner
SAME_PULSE = 0.3  # two colours that correlate by this much show the same pulse


@dataclass
class GatedWindows(Windows):
    """With the `marks` of the beats that the gate found, or None if it looks for none."""

    marks: pd.DataFrame | None = None


@dataclass(frozen=True)
class _Judged:
    ppg: np.ndarray
    columns: dict[str, np.ndarray]
    clean: CleanBeats | None


class Sheet:
    """`count` windows with `real` samples each, which are gaps until they are entered."""

    def __init__(
        self,
        gap_row: Mapping[str, Any],
        count: int,
        real: int,
        raw_fs_hz: float,
        preprocess: "Preprocess",
        gate: Gate,
    ) -> None:
        self._real, self._raw_fs_hz, self._preprocess = real, raw_fs_hz, preprocess
        self._gate = gate
        self.ppg = np.zeros((count, preprocess.window_samples), np.float32)
        self.columns = {
            name: np.full(count, value, object if name == "reason" else None)
            for name, value in gap_row.items()
        }
        self._marks: list[Marks] = []

    @property
    def wanting(self) -> np.ndarray:
        """The windows that another colour may save. Movement spoils all alike."""
        reason = self.columns["reason"]
        return (reason != "") & (reason != "motion") & (reason != "swing")

    def enter(self, batch: Batch) -> None:
        judged = self._judge(batch)
        self._write(batch.rows, judged, np.ones(len(batch.rows), bool), 0)

    def try_colour(self, batch: Batch, colour: int) -> None:
        """Take each rejected window from this colour, if it has enough clean beats there."""
        batch = batch.take(self.wanting[batch.rows])
        if not len(batch.rows):
            return
        judged = self._judge(batch)
        if judged.clean is None:
            return
        saved = (judged.columns["reason"] == "") & judged.clean.enough
        for row in np.flatnonzero(saved & (self.columns["amplitude"][batch.rows] > 0)):
            # Models read changes in amplitude, so it stays in the first colour's units.
            window, spans_s = batch.rows[row], judged.clean.spans_s(row)
            time_s = np.arange(self.ppg.shape[1]) / self._preprocess.fs_hz
            used = np.searchsorted(spans_s.ravel(), time_s) % 2 == 1
            first = self.ppg[window, used] * self.columns["amplitude"][window]
            judged.columns["amplitude"][row] *= _gain(batch.filtered[row, used], first)
            judged.columns["dc"][row] = self.columns["dc"][window]
        self._write(batch.rows, judged, saved, colour)

    def marks(self) -> pd.DataFrame | None:
        return joined(self._marks, self.columns["colour"]) if "beats" in self._gate.checks else None

    def _judge(self, batch: Batch) -> _Judged:
        preprocess = self._preprocess
        # Where the sensor stood still, the filter's output is only the neighbours' ringing.
        ppg, amplitude = _scaled(batch.filtered, np.ptp(batch.raw, axis=1) > 0)
        segments = Segments(
            ppg[:, : self._real], preprocess.fs_hz, batch.raw, self._raw_fs_hz, batch.acc_g
        )
        found = findings(batch, preprocess, self._gate.networks) if self._gate.is_learnt else None
        verdicts = self._gate.judge(segments, found)
        columns, clean = verdicts.columns, verdicts.clean
        if clean is not None:
            ringing = amplitude > RINGING * self._beat_height(batch, clean)
            rows = np.flatnonzero(
                (columns["reason"] == "") & clean.enough & (clean.partial | ringing)
            )
            if len(rows):
                ppg[rows], amplitude[rows] = _scaled(self._mended(batch, clean, rows), True)
                columns["skewness"][rows] = skewness(ppg[rows])
        return _Judged(ppg, columns | {"amplitude": amplitude, "dc": batch.raw.mean(axis=1)}, clean)

    def _beat_height(self, batch: Batch, clean: CleanBeats) -> np.ndarray:
        """The usual range of each window's clean beats before filtering, without their drift."""
        cycles, used, phase = clean.found.cycles, clean.is_used, np.linspace(0, 1, 16)
        times_s = np.linspace(cycles.start_s[used], cycles.end_s[used], len(phase), axis=1)
        at = (times_s * self._preprocess.fs_hz).astype(np.intp)
        beats = batch.unfiltered[cycles.row[used, None], at.clip(0, batch.unfiltered.shape[1] - 1)]
        heights = np.ptp(beats - (beats[:, -1:] - beats[:, :1]) * phase, axis=1)
        return row_median(cycles.row[used], heights, len(batch.rows))

    def _mended(self, batch: Batch, clean: CleanBeats, rows: np.ndarray) -> np.ndarray:
        fs_hz, size = self._preprocess.fs_hz, self._preprocess.window_samples
        margin = math.ceil(min(self._preprocess.margin_s, MENDING_MARGIN_S) * fs_hz)
        first = round(CONTEXT_S * fs_hz)
        waves = np.stack(
            [
                from_beats(
                    batch.unfiltered[row],
                    first + clean.spans_s(row) * fs_hz,
                    first - margin,
                    first + size + margin,
                )
                for row in rows
            ]
        )
        return self._preprocess.apply(waves)[:, margin:-margin]

    def _write(self, rows: np.ndarray, judged: _Judged, which: np.ndarray, colour: int) -> None:
        self.ppg[rows[which]] = judged.ppg[which]
        self.columns["colour"][rows[which]] = colour
        for name, values in judged.columns.items():
            self.columns[name][rows[which]] = values[which]
        if judged.clean is not None:
            clean, windows = judged.clean, np.where(which, rows, -1)
            self._marks.append(marks_of(clean.found, windows, clean.is_clean, colour))


def findings(batch: Batch, preprocess: "Preprocess", networks: Networks) -> Findings:
    strips = Strips(batch.unfiltered, preprocess.fs_hz, batch.seen_s, preprocess.window_s)
    return Findings(strips, networks)


def _scaled(filtered: np.ndarray, moves: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    """Rows from 0 to 1, and their ranges before. Both are 0 where a row never `moves`."""
    low = filtered.min(axis=1)
    amplitude = (filtered.max(axis=1) - low) * moves
    scale = np.where(amplitude > 0, amplitude, np.inf)
    return ((filtered - low[:, None]) / scale[:, None]).astype(np.float32), amplitude


def _gain(pulse: np.ndarray, other: np.ndarray) -> float:
    """How large `pulse` is in `other`; where it cannot be made out there, how large all is."""
    (of_pulse, shared), (_, of_other) = np.cov(pulse, other)
    if shared > SAME_PULSE * math.sqrt(of_pulse * of_other):
        return shared / of_pulse
    return math.sqrt(of_other / of_pulse) or 1.0
