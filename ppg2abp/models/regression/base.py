"""What the regressions share: fitting, predicting and their state."""

from abc import abstractmethod
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from sklearn import linear_model

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, FittedEstimator
from ppg2abp.models.linear import Linear
from ppg2abp.validation import checked

TARGETS = ("sbp", "dbp")
STRENGTH_RANGE = (1e-9, 1e12)  # of a ridge penalty
USUAL_MAP_SHARE = 1 / 3  # of the way from DBP to SBP
Columns = dict[str, np.ndarray]


class Regression(FittedEstimator):
    """SBP and DBP, linear in standardised features. MAP lies the training share between them."""

    clip = 0.0
    linear: Linear
    map_share: float

    @abstractmethod
    def _columns(self, windows: Windows) -> Columns:
        """Return this regression's features by name, with a value for each window."""

    @abstractmethod
    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit the weights (features, 2) from standardised features `z` to centred pressures `y`.

        `table` has a row for each of those windows.
        """

    def fit(self, windows: Windows) -> None:
        """Fit SBP and DBP to the windows' features, and learn where MAP lies between the two."""
        if not len(windows):
            raise UserError("No accepted window has a reference to fit to. Check the data.")
        columns, y = self._columns(windows), reference(windows)
        self.linear = Linear.scaled_for(columns, y, self.clip)
        z = self.linear.standardise(columns)
        self.linear.weights = self._weights(z, y - self.linear.intercept, windows.table)
        sbp, dbp = y.T
        map_above_dbp = numbers(windows.table, "ref_map") - dbp
        pulse_pressures = (sbp - dbp)[np.isfinite(map_above_dbp)].sum()
        if pulse_pressures > 0:
            self.map_share = float(np.nansum(map_above_dbp) / pulse_pressures)
        else:  # no reference has a MAP
            self.map_share = USUAL_MAP_SHARE

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate each window's pressures from its features. Cuff readings are not used."""
        return self._estimate(self.linear(self._columns(windows)))

    def coefficients(self) -> pd.DataFrame:
        """Return the change in SBP and DBP, in mmHg, for one training SD of each feature."""
        return coefficient_table(self.linear)

    def state_dict(self) -> dict[str, Any]:
        """Return what was fitted, in the plain types that a checkpoint can store."""
        return {"linear": self.linear.to_state(), "map_share": self.map_share}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what was fitted from a checkpoint's `state`."""
        self.linear = Linear.from_state(state["linear"])
        self.map_share = state["map_share"]

    def _estimate(self, pressures: np.ndarray) -> Estimate:
        """Return SBP and DBP (windows, 2) as an Estimate, with MAP its usual share between them."""
        sbp, dbp = pressures.T
        return Estimate(sbp, dbp, dbp + self.map_share * (sbp - dbp))


def ridge_weights(z: np.ndarray, y: np.ndarray, penalty: float | np.ndarray) -> np.ndarray:
    """Return the weights (features, 2) of a ridge regression of SBP and DBP, with no intercept."""
    return linear_model.ridge_regression(z, y, penalty, check_input=False).T


def coefficient_table(linear: Linear) -> pd.DataFrame:
    """Return a linear map's weights as a table: a row for each feature, with sbp and dbp."""
    sbp, dbp = linear.weights.T
    return pd.DataFrame({"feature": linear.names, "sbp": sbp, "dbp": dbp})


def reference(windows: Windows) -> np.ndarray:
    """Return the windows' reference SBP and DBP, as (windows, 2) in mmHg."""
    return np.column_stack([numbers(windows.table, f"ref_{target}") for target in TARGETS])


def within_records(values: np.ndarray, windows: Windows) -> np.ndarray:
    """Subtract each record's mean from `values` (windows, columns), leaving change within it."""
    table = pd.DataFrame(values)
    return (table - table.groupby(windows.record_numbers()).transform("mean")).to_numpy()


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column as floats, with NaN for empty cells, or all NaN if the table lacks it."""
    if name not in table:
        return np.full(len(table), np.nan)
    return table[name].to_numpy(float, na_value=np.nan)


def setting(name: str, value: object, low: float, high: float) -> float:
    """Return the setting `model.NAME` as a number, or raise a UserError if it is out of range."""
    return checked(Annotated[float, Field(strict=True, ge=low, le=high)], value, f"model.{name}")
