"""A model in a stream, which is shown again the earlier windows that it takes as inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import KEPT_WINDOWS
from ppg2abp.calibration.history import History
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.cuff import NO_READING, Cuff
from ppg2abp.models.estimator import Estimate, Estimator


def _joined(earlier: Windows | None, later: Windows) -> Windows:
    """Copy two runs of windows, with their signals, into one."""
    if not earlier:
        return later

    def stacked(first: Rows, second: Rows) -> Rows:
        return Rows([np.concatenate([first[:], second[:]])])

    table = pd.concat([earlier.table, later.table], ignore_index=True)
    channels = {name: stacked(earlier.channels[name], x) for name, x in later.channels.items()}
    return Windows(table, stacked(earlier.ppg, later.ppg), later.fs_hz, channels=channels)


class StreamModel(Estimator):
    """It keeps the last few windows for `model`, and with `takes_readings` the readings' own."""

    def __init__(self, model: Estimator, takes_readings: bool) -> None:
        self._model, self._takes_readings = model, takes_readings
        self._past_windows = model.inputs.past_reach
        self._kept: Windows | None = None
        self._rows = np.zeros(0, int)  # of the kept windows, counted back from the next one

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate a stream's newest windows, by a model that may also look at earlier ones.

        The stored windows that it needs, recent ones and those at cuff readings, are put in front,
        and `cuff` is renumbered to match. Only the new windows' estimates are returned.
        """
        needed = self._rows >= -self._past_windows
        if cuff is not None:
            needed |= np.isin(self._rows, cuff.row)
            shown_rows = np.append(self._rows[needed], np.arange(len(windows)))
            latest = np.append(np.full(needed.sum(), NO_READING), cuff.latest)
            cuff = replace(cuff, row=np.searchsorted(shown_rows, cuff.row), latest=latest)
        shown = _joined(self._kept.take(needed) if self._kept else None, windows)
        return self._model.predict(shown, cuff).take(slice(-len(windows), None))

    def remember(self, windows: Windows, history: History) -> None:
        """Store the windows that the model may look back on in later calls, and drop the others.

        These are the most recent ones and, if it takes cuff readings, those at the latest readings
        in `history`. `windows` are the ones just estimated.
        """
        rows = np.append(self._rows, np.arange(len(windows))) - len(windows)
        needed = rows >= -self._past_windows
        if self._takes_readings:
            latest_readings = history.row[-self._model.inputs.cuff_readings :] - history.windows
            needed |= np.isin(rows, latest_readings) | (rows >= -KEPT_WINDOWS)
        self._kept, self._rows = _joined(self._kept, windows).take(needed), rows[needed]

    def state_dict(self) -> dict[str, Any]:
        return self._model.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._model.load_state_dict(state)
