"""Pressure from the pulse arrival time and the heart rate (Wong, Poon and Zhang 2009)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.arrival import arrival_times_s
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.linear import Linear
from ppg2abp.models.regression.base import (
    Columns,
    Regression,
    numbers,
    reference,
    ridge_weights,
    within_records,
)

PENALTY = 1e-3  # per window; it only keeps a constant feature solvable


class PulseArrival(Regression):
    """Two linear fits: across people for the pressure, and within records for its change.

    Each monitor delays its PPG by its own amount, which spoils the first but not the second.
    """

    inputs = Inputs(("ppg", "ecg"))
    clip = 0.01
    change: Linear

    def _columns(self, windows: Windows) -> Columns:
        """Return each window's pulse arrival time (from the ECG's R wave) and heart rate."""
        return {"pat_s": arrival_times_s(windows), "hr_bpm": numbers(windows.table, "hr_bpm")}

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit the weights from standardised features to pressures, with next to no penalty."""
        return ridge_weights(z, y, PENALTY * len(z))

    def fit(self, windows: Windows) -> None:
        """Fit the pressures across people, and then their change within records.

        Taking out each record's mean removes the monitor's own delay from the arrival time.
        """
        super().fit(windows)
        z = within_records(self.linear.standardise(self._columns(windows)), windows)
        y = within_records(reference(windows), windows)
        self.change = replace(self.linear, weights=self._weights(z, y, windows.table))

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate the pressures and their change, and report the arrival time as a column."""
        columns = self._columns(windows)
        estimate = self._estimate(self.linear(columns))
        return replace(estimate, change=self.change(columns), columns={"pat_s": columns["pat_s"]})

    def state_dict(self) -> dict[str, Any]:
        """Return both fits, in the plain types that a checkpoint can store."""
        return super().state_dict() | {"change": self.change.to_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore both fits from a checkpoint's `state`."""
        super().load_state_dict(state)
        self.change = Linear.from_state(state["change"])
