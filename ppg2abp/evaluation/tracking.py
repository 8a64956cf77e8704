"""How well changes within a person are followed. Knowing a person's mean earns nothing here.

A change runs from one scored reference to the same person's next. Of a continuous reference, one
window a minute takes part.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation.intervals import jackknife, pooled_mean
from ppg2abp.evaluation.sums import SubjectSums, deviation_sums, window_counts

PRESSURES = ("sbp", "dbp")
STEP_S = 60.0
STILL = 1e-6  # a variance this small is rounding


class Changes:
    """Turns scored windows, given piece by piece, into changes. It keeps one row a person."""

    def __init__(self) -> None:
        """Start a store of each person's last window, to measure changes across batches."""
        self._last_rows: dict[str, dict[str, Any]] = {}

    def of(self, scored: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Return how far the reference and each model moved since the person's previous step.

        A step is a cuff reading, or the first window in a minute of a continuous reference. The
        columns are NAME_sbp_change and NAME_dbp_change, NaN in the rows where no change ends.
        """
        columns = [f"{name}_{target}" for name in ("ref", *names) for target in PRESSURES]
        minute = scored["start_s"] // STEP_S
        reading = -scored["end_s"]  # unique to its window, and unlike the number of any minute
        step = minute.where(scored["ref_time_s"].isna(), reading)
        table = scored.reindex(columns=["subject", "record", *columns]).assign(step=step)
        steps = self._after_last_rows(table).drop_duplicates(["subject", "record", "step"])
        by_subject = steps.groupby("subject", sort=False)
        self._last_rows |= {row["subject"]: row for row in by_subject.tail(1).to_dict("records")}
        return by_subject[columns].diff().reindex(scored.index).add_suffix("_change")

    def _after_last_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Prepend each person's last window from earlier batches, to measure a change from."""
        subjects = table["subject"].unique()
        rows = [self._last_rows[subject] for subject in subjects if subject in self._last_rows]
        if not rows:
            return table
        unused_index = -1 - np.arange(len(rows))
        return pd.concat([pd.DataFrame(rows, unused_index), table])


def correlation(sxy: Any, sxx: Any, syy: Any, windows: Any) -> np.ndarray:
    """Return Pearson's r of x and y, or NaN where either does not vary.

    `sxx`, `syy` and `sxy` sum the squares and products of their deviations from their means, over
    this many `windows`.
    """
    varies = np.minimum(sxx, syy) > STILL * windows
    return sxy / np.sqrt(np.where(varies, sxx * syy, np.nan))


def _slope(sxy: np.ndarray, sxx: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return the least-squares slope of y on x from sums of deviations, or NaN if x is constant."""
    return sxy / np.where(sxx > STILL * windows, sxx, np.nan)


def tracking(sums: SubjectSums, name: str, target: str) -> dict[str, Any] | None:
    """Return how well a model follows SBP or DBP within a person, or None if nobody has a change.

    `r` and `slope` are of the estimate on the reference, both less each person's own mean: a slope
    of 0.3 means that a true rise of 10 mmHg shows as 3. `concordance` is the share of the large
    changes whose direction is right.
    """
    model = sums[name, target]
    if "changes" not in model or not model["changes"].any():
        return None
    windows = window_counts(sums, name, target)
    sxy, sxx, syy = deviation_sums(model, sums["ref", target], windows)
    repeated = windows[0] > 1  # a subject with one window has no deviation
    sxy, sxx, syy, windows = (each[:, repeated] for each in (sxy, sxx, syy, windows))
    r = jackknife(correlation, [sxy, sxx, syy], windows)
    slope = jackknife(_slope, [sxy, sxx], windows)
    change_mae = pooled_mean(model["change_error"], model["changes"])
    concordance = pooled_mean(model["agrees"], model["large_changes"])
    return {
        "r": r.value,
        "r_ci": r.interval(lowest=-1, highest=1),
        "slope": slope.value,
        "slope_ci": slope.interval(),
        "changes": int(model["changes"][0].sum()),
        "change_mae": change_mae.value,
        "change_mae_ci": change_mae.interval(lowest=0),
        "large_changes": int(model["large_changes"][0].sum()),
        "concordance": concordance.value,
        "concordance_ci": concordance.interval(lowest=0, highest=1),
    }
