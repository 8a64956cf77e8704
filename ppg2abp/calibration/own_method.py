"""A user's own calibration method, which is only ever shown earlier readings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.methods import Adjusted, Method
from ppg2abp.calibration.population import Population
from ppg2abp.calibration.trace import LOG_SCALE, SIGNALS, Trace
from ppg2abp.errors import UserError
from ppg2abp.targets import named_callable

#: A value of `cuff_method`: one of our names, a section with a `_target_`, or a function.
CuffMethod = str | Mapping[str, Any] | Callable[..., Any]


@dataclass(frozen=True)
class OwnFunction:
    """A user's method, built and checked."""

    name: str
    function: Callable[..., Any]

    @classmethod
    def of(cls, method: CuffMethod) -> "OwnFunction":
        """Build the user's function, unless it has been, and check what it takes."""
        if isinstance(method, OwnFunction):
            return method
        return cls(*named_callable(method, "cuff_method", ("windows", "readings")))

    def __call__(self, windows: pd.DataFrame, readings: pd.DataFrame) -> Any:
        return self.function(windows, readings)


def _pulse_table(time_s: np.ndarray, pulse: Trace) -> pd.DataFrame:
    """Tabulate what the model and the pulse showed at some times, for a user's method."""
    signals = dict(zip(SIGNALS, pulse.now.T, strict=True))
    return pd.DataFrame(
        {
            "time_s": time_s,
            "model_sbp": signals["sbp"],
            "model_dbp": signals["dbp"],
            "hr_bpm": np.exp(signals["heart_rate"] / LOG_SCALE),
            "amplitude": np.exp(signals["amplitude"] / LOG_SCALE),
        }
    )


class OwnMethod(Method):
    """It calls `method(windows, readings)` for each run of windows between two readings.

    Both are DataFrames of `time_s`, `model_sbp`, `model_dbp`, `hr_bpm` and `amplitude`. The
    readings are the person's so far, oldest first, and also have `sbp` and `dbp`.
    """

    def __init__(self, population: Population, method: CuffMethod) -> None:
        """Build the user's function, and check that it takes windows and readings."""
        super().__init__(population)
        self._method = OwnFunction.of(method)
        # Under the name of one of ours, it would be given that method's intervals.
        self.name = f"own:{self._method.name}"

    def after_reading(self, evidence: Evidence, rows: np.ndarray) -> Adjusted:
        """Calibrate the windows in `rows` with the user's own function.

        It is called once for each run of windows between two cuff readings, and is shown only the
        readings before that run, so it cannot look ahead.
        """
        history, latest = evidence.history, evidence.latest[rows]
        windows = _pulse_table(evidence.trace.start_s[rows], evidence.trace[rows])
        readings = _pulse_table(history.time_s, history.pulse)
        readings[["sbp", "dbp"]] = history.pressures
        pressures = np.empty((len(rows), 2))
        for last, run in windows.groupby(latest).indices.items():
            earlier = readings.iloc[history.leading_to(last)].reset_index(drop=True)
            answer = self._method(windows.iloc[run].reset_index(drop=True), earlier)
            pressures[run] = self._checked(answer, len(run))
        return pressures, 1.0

    def _checked(self, answer: Any, count: int) -> np.ndarray:
        """Check that a user's calibration gave a finite SBP and DBP for each of `count` windows."""
        if isinstance(answer, pd.DataFrame) and {"sbp", "dbp"} <= set(answer):
            answer = answer[["sbp", "dbp"]]
        values = np.asarray(answer)
        if values.shape != (count, 2):
            raise UserError(
                f"cuff_method {self.name} gave values of shape {values.shape} for {count} windows. "
                "Return an SBP and a DBP for each, as an array of (windows, 2)."
            )
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise UserError(f"cuff_method {self.name} gave NaN or no numbers. Return mmHg.")
        return values
