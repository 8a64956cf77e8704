"""Means over 24 hours, awake and asleep, and the dip; and how a model's agree with the reference's.

Every half hour has one vote, since rest gives more accepted windows and day more cuff readings.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation.tracking import PRESSURES, STILL

MEASURES = ("24h", "awake", "asleep", "dip")
#: Half hours that must have a value: of estimates, half of the clock's day and of its night.
MIN_ESTIMATED = {"awake": 12, "asleep": 5}
MIN_MEASURED = {"awake": 8, "asleep": 4}
THRESHOLDS_MMHG = {"24h": (130, 80), "awake": (135, 85), "asleep": (120, 70)}
DIPPER_PERCENT = 10
UTC_DAYS = (
    "CHECK THE CLOCKS: day and night are on UTC for recordings that do not give their wearer's "
    "zone. The awake and asleep means and the dip hold only if that was their clock: give timezone."
)


def day_means(slots: pd.DataFrame, least: Mapping[str, int]) -> pd.DataFrame:
    """A row for each of MEASURES, NaN where there is too little. The dip is in percent.

    `slots` has a row for each half hour: its `hour` of the day, its `period`, and its means.
    """
    values = slots.drop(columns=["hour", "period"]).astype(float)
    found = {}
    for period, count in least.items():
        own = values[slots["period"] == period]
        found[period] = own.mean().where(own.count() >= count)
    found["dip"] = 100 * (1 - found["asleep"] / found["awake"])
    found["24h"] = values.groupby(slots["hour"] // 1).mean().mean().where(found["dip"].notna())
    return pd.DataFrame(found)[list(MEASURES)].T


def slot_keys(table: pd.DataFrame) -> list[pd.Series]:
    """What a row's half hour of the day is known by."""
    return [table["period"], table["hour"] // 0.5 * 0.5]


def people_means(sums: pd.DataFrame) -> pd.DataFrame:
    """`day_means` of each subject with a whole day, from sums by subject and `slot_keys`."""
    slots = sums.drop(columns="n").div(sums["n"], axis=0).reset_index(["period", "hour"])
    asleep = (slots["period"] == "asleep").groupby(level="subject").sum()
    slots = slots.loc[asleep.index[asleep >= MIN_MEASURED["asleep"]]]
    found = {who: day_means(own, MIN_MEASURED) for who, own in slots.groupby(level="subject")}
    whole = {who: own for who, own in found.items() if np.isfinite(own.loc["dip", "ref_sbp"])}
    return pd.concat(whole, names=["subject", "measure"]) if whole else pd.DataFrame()


def _agreement(estimate: pd.Series, truth: pd.Series) -> dict[str, float]:
    error = estimate - truth
    varies = len(error) > 2 and min(estimate.var(), truth.var()) > STILL
    return {
        "mean": estimate.mean(),
        "me": error.mean(),
        "sd": error.std(),
        "mae": error.abs().mean(),
        "r": estimate.corr(truth) if varies else np.nan,
    }


def agreement(people: pd.DataFrame, names: Sequence[str]) -> dict[str, Any]:
    """metrics.json's `ambulatory`, from `people_means`. Each person counts once."""
    by_measure = {measure: people.xs(measure, level="measure") for measure in MEASURES}
    dippers = by_measure["dip"] >= DIPPER_PERCENT
    return {
        "subjects": len(dippers),
        "reference": {
            target: {measure: own[f"ref_{target}"].mean() for measure, own in by_measure.items()}
            for target in PRESSURES
        },
        "models": {
            name: {
                target: {
                    measure: _agreement(own[f"{name}_{target}"], own[f"ref_{target}"])
                    for measure, own in by_measure.items()
                }
                for target in PRESSURES
            }
            | {"same_dipping": (dippers[f"{name}_sbp"] == dippers["ref_sbp"]).mean()}
            for name in names
        },
    }
