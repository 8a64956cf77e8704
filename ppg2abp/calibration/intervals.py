"""90% intervals by conformal calibration on subjects that the model did not train on."""

from dataclasses import dataclass, field

import numpy as np

LEVEL = 0.9
HIGHEST_QUANTILE = 0.97
AGE_EDGES_S = (60.0, 300.0, 900.0, 1800.0, 3600.0)
MIN_WINDOWS = 20


@dataclass
class Intervals:
    """Half widths for SBP and DBP by calibration method: one pair, or one for each cuff age.

    They are in mmHg, or for a method that gives each window a spread, in multiples of that.
    """

    half_widths: dict[str, list[list[float]]] = field(default_factory=dict)
    age_edges_s: list[float] = field(default_factory=lambda: list(AGE_EDGES_S))

    def fit(
        self, method: str, errors: np.ndarray, subjects: np.ndarray, age_s: np.ndarray | None = None
    ) -> None:
        """Size a calibration method's 90% intervals from a quantile of its absolute errors.

        `errors` has SBP's and DBP's for each window, and `subjects` its person; few people raise
        the quantile. With `age_s`, the time since the cuff reading, each band of that gets its own
        widths.
        """
        # With no evidence for an age, a method keeps what it had, or claims nothing on a reading.
        otherwise = self.half_widths.get(method) or self.half_widths.get("none", [[np.nan] * 2])
        bins = np.zeros(len(errors)) if age_s is None else np.digitize(age_s, self.age_edges_s)
        # People, not windows, are exchangeable, so the finite-sample margin counts people.
        level = min(LEVEL * (1 + 1 / max(len(np.unique(subjects)), 1)), HIGHEST_QUANTILE)
        widths: list[list[float]] = []
        for number in range(1 if age_s is None else len(self.age_edges_s) + 1):
            inside = bins == number
            if inside.sum() >= MIN_WINDOWS:
                widths.append(np.quantile(np.abs(errors[inside]), level, axis=0).tolist())
            else:
                widths.append(otherwise[min(number, len(otherwise) - 1)])
        self.half_widths[method] = widths

    def half_width(self, method: str, age_s: np.ndarray) -> np.ndarray:
        """Look up the half widths of SBP's and DBP's 90% intervals, `age_s` after a cuff reading.

        They are NaN for a calibration `method` whose errors have not been fitted.
        """
        aged = np.array(self.half_widths.get(method, [[np.nan] * 2]))
        return aged[np.minimum(np.digitize(age_s, self.age_edges_s), len(aged) - 1)]
