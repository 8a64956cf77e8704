"""The windows of one recording, filled in as the gate judges batch after batch."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppg2abp.dsp.batches import WindowBatch, WindowGrid
from ppg2abp.dsp.marks import Marks, join_marks, marks_of
from ppg2abp.dsp.mending import beat_heights, holes, mended_windows
from ppg2abp.dsp.quality.beatwise import CleanBeats
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.rows import skewness
from ppg2abp.dsp.windows import Rows, Windows

# A filtered window this many times as tall as its beats rings from a bump beside it.
RINGING = 2.0
SAME_PULSE = 0.3  # two colours that correlate by this much show the same pulse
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


@dataclass
class GatedWindows(Windows):
    """Windows with the `marks` of the beats that the gate found, or None if it looks for none.

    `copies_s` has the (start, end) of each stretch that mending filled with copies of clean beats.
    """

    marks: pd.DataFrame | None = None
    copies_s: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))


@dataclass(frozen=True)
class _JudgedBatch:
    """A batch's windows scaled to 0..1, their columns of the table, and their clean beats.

    The rows in `mended` were rebuilt from those beats.
    """

    ppg: np.ndarray
    columns: dict[str, np.ndarray]
    clean: CleanBeats | None
    mended: np.ndarray


class WindowCollector:
    """Collects the gate's verdicts on a grid of windows. A window is a gap until it is added."""

    def __init__(self, grid: WindowGrid, gate: Gate) -> None:
        self._grid, self._gate = grid, gate
        self._ppg = np.zeros((grid.count, grid.preprocess.window_samples), np.float32)
        self._columns = {
            name: np.full(grid.count, value, object if name == "reason" else None)
            for name, value in GAP_ROW.items()
        }
        self._marks: list[Marks] = []
        self._copies_s = [np.zeros((0, 2))]

    @property
    def worth_retrying(self) -> np.ndarray:
        """Which windows to retry in another light colour: the rejected, unless for movement."""
        return ~np.isin(self._columns["reason"], ["", "motion", "swing"])

    def add(self, batch: WindowBatch) -> None:
        """Judge a batch of the recording's own PPG, and keep every window, accepted or not."""
        self._keep(batch.rows, self._judge(batch), np.ones(len(batch.rows), bool), colour=0)

    def retry(self, batch: WindowBatch, colour: int) -> None:
        """Replace rejected windows by the same ones in another light colour, where those pass.

        `batch` is cut from the PPG of colour number `colour`. A replacement must be accepted, and
        have enough clean beats.
        """
        batch = batch.take(self.worth_retrying[batch.rows])
        if not len(batch.rows):
            return
        judged = self._judge(batch)
        if judged.clean is None:
            return
        saved = (judged.columns["reason"] == "") & judged.clean.enough
        # Models read changes in amplitude, so it stays in the first colour's units.
        for row in np.flatnonzero(saved & (self._columns["amplitude"][batch.rows] > 0)):
            window, spans_s = batch.rows[row], judged.clean.spans_s(row)
            time_s = np.arange(self._ppg.shape[1]) / batch.preprocess.fs_hz
            in_clean_beat = np.searchsorted(spans_s.ravel(), time_s) % 2 == 1
            first_colour = self._ppg[window, in_clean_beat] * self._columns["amplitude"][window]
            gain = _gain(batch.filtered[row, in_clean_beat], first_colour)
            judged.columns["amplitude"][row] *= gain
            judged.columns["dc"][row] = self._columns["dc"][window]
        self._keep(batch.rows, judged, saved, colour)

    def windows(self, duration_s: float) -> GatedWindows:
        """Return every window's scaled PPG, its row of quality measures, and the beats found in it.

        A clip that is shorter than a window has one, which ends at `duration_s`.
        """
        preprocess = self._grid.preprocess
        short = self._grid.real_samples < preprocess.window_samples
        edges_s = np.arange(self._grid.count + 1) * preprocess.window_samples / preprocess.fs_hz
        table = pd.DataFrame(
            {
                "start_s": edges_s[:-1],
                "end_s": duration_s if short else edges_s[1:],
                "accepted": self._columns["reason"] == "",
                **self._columns,
            }
        )
        table.insert(table.columns.get_loc("amplitude"), "short", short)
        marks = None
        if self._gate.judges_beats:
            marks = join_marks(self._marks, self._columns["colour"])
        ppg, copies_s = Rows([self._ppg]), np.concatenate(self._copies_s)
        return GatedWindows(table, ppg, preprocess.fs_hz, marks=marks, copies_s=copies_s)

    def _judge(self, batch: WindowBatch) -> _JudgedBatch:
        """Scale a batch's windows to 0..1, and have the quality gate accept or reject each.

        An accepted window is rebuilt from its clean beats alone if part of it is spoilt, or if it
        is far taller than its beats because the filter rings from a bump nearby.
        """
        # Where the sensor stood still, the filter's output is only the neighbours' ringing.
        still = np.ptp(batch.raw, axis=1) == 0
        ppg, amplitude = _scaled_to_unit(np.where(still[:, None], 0, batch.filtered))
        real = ppg[:, : self._grid.real_samples]
        segments = Segments(real, batch.preprocess.fs_hz, batch.raw, batch.raw_fs_hz, batch.acc_g)
        found = batch.detect(self._gate.networks) if self._gate.uses_networks else None
        columns, clean = self._gate.judge(segments, found)
        rows = np.zeros(0, np.intp)
        if clean is not None:
            ringing = amplitude > RINGING * beat_heights(batch, clean)
            accepted_by_beat = (columns["reason"] == "") & clean.enough
            rows = np.flatnonzero(accepted_by_beat & (clean.partial | ringing))
            if len(rows):
                ppg[rows], amplitude[rows] = _scaled_to_unit(mended_windows(batch, clean, rows))
                columns["skewness"][rows] = skewness(ppg[rows])
        columns |= {"amplitude": amplitude, "dc": batch.raw.mean(axis=1)}
        return _JudgedBatch(ppg, columns, clean, rows)

    def _keep(self, rows: np.ndarray, judged: _JudgedBatch, which: np.ndarray, colour: int) -> None:
        """Store the judged windows that `which` marks: their PPG, quality measures and beats.

        `rows` are their numbers in the recording, and `colour` numbers the light colour that they
        came from, with 0 for the main PPG.
        """
        self._ppg[rows[which]] = judged.ppg[which]
        self._columns["colour"][rows[which]] = colour
        for name, values in judged.columns.items():
            self._columns[name][rows[which]] = values[which]
        if judged.clean is not None:
            windows = np.where(which, rows, -1)
            self._marks.append(marks_of(judged.clean.found, windows, judged.clean.is_clean, colour))
            window_s = self._grid.preprocess.window_s
            for row in judged.mended[which[judged.mended]]:
                holes_s = holes(judged.clean.spans_s(row), window_s)
                self._copies_s.append(rows[row] * window_s + holes_s)


def _scaled_to_unit(filtered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each row to 0..1, and also return the range that it had. A flat row becomes 0."""
    low = filtered.min(axis=1)
    amplitude = filtered.max(axis=1) - low
    divisor = np.where(amplitude > 0, amplitude, np.inf)
    return ((filtered - low[:, None]) / divisor[:, None]).astype(np.float32), amplitude


def _gain(pulse: np.ndarray, other: np.ndarray) -> float:
    """Estimate how many times as large `pulse` is in another colour's signal, `other`.

    That is the regression slope if the two correlate, and else the ratio of their SDs.
    """
    (pulse_variance, covariance), (_, other_variance) = np.cov(pulse, other)
    if covariance > SAME_PULSE * math.sqrt(pulse_variance * other_variance):
        return covariance / pulse_variance
    return math.sqrt(other_variance / pulse_variance) if other_variance else 1.0
