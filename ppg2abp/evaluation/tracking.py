"""How well changes within a person are followed. A person's level earns nothing here.

A change runs from one scored reference to the same person's next. Of a continuous reference, one
window a minute takes part.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from ppg2abp.evaluation.metrics import Bootstrap
    from ppg2abp.evaluation.sums import Terms

PRESSURES = ("sbp", "dbp")
STEP_S = 60.0
ZONE_MMHG = 5.0  # a smaller true change may be the reference's noise, so it has no direction
UNMOVED_MMHG = 1e-3
STILL = 1e-6  # a variance this small is rounding


class Changes:
    """Turns scored windows, given piece by piece, into changes. It keeps one row a person."""

    def __init__(self) -> None:
        self._last: dict[str, dict[str, Any]] = {}

    def of(self, scored: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """NAME_sbp_change and NAME_dbp_change, NaN in the rows where no change ends."""
        columns = [f"{name}_{target}" for name in ("ref", *names) for target in PRESSURES]
        step = (scored["start_s"] // STEP_S).where(scored["ref_time_s"].isna(), -scored["end_s"])
        table = scored.reindex(columns=["subject", "record", *columns]).assign(step=step)
        before = [self._last[who] for who in table["subject"].unique() if who in self._last]
        if before:
            table = pd.concat([pd.DataFrame(before, -1 - np.arange(len(before))), table])
        table = table.drop_duplicates(["subject", "record", "step"])
        people = table.groupby("subject", sort=False)
        self._last |= {row["subject"]: row for row in people.tail(1).to_dict("records")}
        return people[columns].diff().reindex(scored.index).add_suffix("_change")


def change_terms(estimated: np.ndarray, true: np.ndarray) -> dict[str, np.ndarray]:
    """What each change adds to the sums. No estimated change is as good as a coin's toss."""
    large = np.abs(true) >= ZONE_MMHG
    agrees = np.where(np.abs(estimated) < UNMOVED_MMHG, 0.5, estimated * true > 0)
    return {
        "changes": np.isfinite(true),
        "change_error": np.abs(estimated - true),
        "large": large,
        "agrees": large * agrees,
    }


def _within(own: "Terms", truth: "Terms", counts: np.ndarray) -> np.ndarray:
    """By subject, about their own means: the sum of products, and the two sums of squares."""
    true_squares = truth["t2"] - truth["t"] ** 2 / counts
    products = true_squares + own["et"] - own["me"] * truth["t"] / counts
    squares = own["mse"] - own["me"] ** 2 / counts + 2 * products - true_squares
    return np.column_stack([products, true_squares, squares])


def tracking(
    own: "Terms", truth: "Terms", counts: np.ndarray, bootstrap: "Bootstrap"
) -> dict[str, Any] | None:
    """One model's figures for one pressure, from its sums and the reference's by subject."""
    if "changes" not in own or not (changes := own["changes"].sum()):
        return None
    within, large = _within(own, truth, counts), own["large"].sum()
    products, *squares = within.sum(axis=0)
    varies = min(squares) > STILL * counts.sum()
    several = (own["changes"] > 0).sum() > 1
    r_ci = None
    if varies and several:
        drawn = bootstrap.draws @ within.astype(np.float32)
        drawn = drawn[(drawn[:, 1:] > 0).all(axis=1)]
        r_ci = np.quantile(drawn[:, 0] / np.sqrt(drawn[:, 1:]).prod(axis=1), [0.025, 0.975])

    def interval(top: str, bottom: str) -> list[float] | None:
        enough = (own[bottom] > 0).sum() > 1
        return bootstrap.interval(own[top], own[bottom]) if enough else None

    return {
        "r": float(products / np.sqrt(np.prod(squares))) if varies else np.nan,
        "r_ci": None if r_ci is None else r_ci.tolist(),
        "changes": int(changes),
        "change_mae": float(own["change_error"].sum() / changes),
        "change_mae_ci": interval("change_error", "changes"),
        "large_changes": int(large),
        "concordance": float(own["agrees"].sum() / large) if large else np.nan,
        "concordance_ci": interval("agrees", "large"),
    }
