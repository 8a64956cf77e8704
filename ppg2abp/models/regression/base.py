"""What the regressions share: fitting, predicting and their state."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from sklearn import linear_model

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.linear import Linear

TARGETS = ("sbp", "dbp")
Columns = dict[str, np.ndarray]


class Regression(FittedEstimator):
    """SBP and DBP, linear in standardised features. MAP lies the training share between them."""

    clip = 0.0
    linear: Linear
    map_share: float

    @abstractmethod
    def _columns(self, windows: Windows) -> Columns: ...

    @abstractmethod
    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """(features, 2) for the standardised features and centred pressures of these rows."""

    def fit(self, windows: Windows) -> None:
        if not len(windows):
            raise UserError("No accepted window has a reference to fit to. Check the data.")
        columns, y = self._columns(windows), reference(windows)
        self.linear = Linear.scaled_for(columns, y, self.clip)
        z = self.linear.standardise(columns)
        self.linear.weights = self._weights(z, y - self.linear.intercept, windows.table)
        above = numbers(windows.table, "ref_map") - y[:, 1]
        pulse = (y[:, 0] - y[:, 1])[np.isfinite(above)].sum()
        self.map_share = float(np.nansum(above) / pulse) if pulse > 0 else 1 / 3

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        return self._estimate(self.linear(self._columns(windows)))

    def coefficients(self) -> pd.DataFrame:
        """The change in mmHg for one training standard deviation of each feature."""
        return coefficient_table(self.linear)

    def state_dict(self) -> dict[str, Any]:
        return {"linear": self.linear.to_state(), "map_share": self.map_share}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.linear = Linear.from_state(state["linear"])
        self.map_share = state["map_share"]

    def _estimate(self, pressures: np.ndarray) -> Estimate:
        sbp, dbp = pressures.T
        return Estimate(sbp, dbp, dbp + self.map_share * (sbp - dbp))


def ridge_weights(z: np.ndarray, y: np.ndarray, penalty: float | np.ndarray) -> np.ndarray:
    return linear_model.ridge_regression(z, y, penalty, check_input=False).T


def coefficient_table(linear: Linear) -> pd.DataFrame:
    sbp, dbp = linear.weights.T
    return pd.DataFrame({"feature": linear.names, "sbp": sbp, "dbp": dbp})


def reference(windows: Windows) -> np.ndarray:
    return np.column_stack([numbers(windows.table, f"ref_{target}") for target in TARGETS])


def within_records(values: np.ndarray, windows: Windows) -> np.ndarray:
    """(windows, columns) less each record's mean."""
    table = pd.DataFrame(values)
    return (table - table.groupby(windows.record_numbers()).transform("mean")).to_numpy()


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table:
        return np.full(len(table), np.nan)
    return table[name].to_numpy(float, na_value=np.nan)


def setting(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise UserError(f"model.{name} is {value!r}. Give a number from {low:g} to {high:g}.")
    return float(value)
