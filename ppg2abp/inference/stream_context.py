"""The earlier windows that a stream shows its model again: the last few, and the readings' own."""

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator

KEPT_WINDOWS = 200  # for a reading that is given late


def _joined(earlier: Windows, later: Windows) -> Windows:
    def stacked(first: Rows, second: Rows) -> Rows:
        return Rows([np.concatenate([first[:], second[:]])])

    table = pd.concat([earlier.table, later.table], ignore_index=True)
    channels = {name: stacked(earlier.channels[name], x) for name, x in later.channels.items()}
    return Windows(table, stacked(earlier.ppg, later.ppg), later.fs_hz, channels=channels)


class Context:
    """`with_readings` is for a network that takes the readings as inputs."""

    def __init__(self, estimator: Estimator, with_readings: bool) -> None:
        self._estimator, self._with_readings = estimator, with_readings
        self._past = estimator.inputs.past_reach
        self._kept: Windows | None = None
        # The start of a reading's own window and of the first that may use it, its SBP and DBP.
        self._readings = np.zeros((0, 4))

    def estimates(self, windows: Windows, due: Cuff | None) -> tuple[Estimate, Estimate]:
        """Of these windows, without the readings and with them. A negative span points back."""
        every = _joined(self._kept, windows) if self._kept else windows
        start_s, rows = every.table["start_s"].to_numpy(), np.arange(-len(every), 0) + len(windows)
        if due is not None and self._with_readings:
            places = np.array([due.pulse_row, due.row]) - len(windows)
            new = np.column_stack([*start_s[places], due.sbp, due.dbp])
            self._readings = np.vstack([self._readings, new])
        needed = np.isin(start_s, self._readings[:, 0])
        shown, newest = every.take(needed | (rows >= -self._past)), slice(-len(windows), None)
        plain = own = self._estimator.predict(shown).take(newest)
        if len(self._readings):
            pulse, row = np.searchsorted(shown.table["start_s"], self._readings[:, :2]).T
            cuff = Cuff(row, self._readings[:, 2], self._readings[:, 3], pulse[:, None] + [0, 1])
            own = self._estimator.predict(shown, cuff).take(newest)
        recent = max(self._past, KEPT_WINDOWS * self._with_readings)
        self._kept = every.take(needed | (rows >= len(windows) - recent))
        self._readings = self._readings[-self._estimator.inputs.cuff_readings :]
        return plain, own
