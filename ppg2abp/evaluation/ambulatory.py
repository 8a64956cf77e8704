"""Means over 24 hours, awake and asleep, and the dip; and how a model's agree with the reference's.

Every half hour has one vote, since rest gives more accepted windows and day more cuff readings.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppg2abp.calibration.readings import INVALID
from ppg2abp.data.days import Day, day_columns
from ppg2abp.evaluation.tracking import PRESSURES, STILL
from ppg2abp.inference.findings import summarised

MEASURES = ("24h", "awake", "asleep", "dip")
#: Half hours that must have a value: of estimates, half of the clock's day and of its night.
MIN_ESTIMATED = {"awake": 12, "asleep": 5}
MIN_MEASURED = {"awake": 8, "asleep": 4}
MIN_WINDOWS = 5  # for a half hour of estimates
SLOT_S = 1800
NEAR_S = 12 * 3600.0  # a cuff may go on after the sensor has stopped
ESTIMATED = ("sbp", "dbp", "hr_bpm", "held_sbp", "held_dbp")
BOUNDS = ("sbp_low", "sbp_high", "dbp_low", "dbp_high")
HALF_WIDTHS = ["sbp_half_width", "dbp_half_width"]
THRESHOLDS_MMHG = {"24h": (130, 80), "awake": (135, 85), "asleep": (120, 70)}
DIPPER_PERCENT = 10
DIPPING = {"riser": 0, "non_dipper": DIPPER_PERCENT, "dipper": 20, "extreme_dipper": np.inf}
UTC_DAYS = (
    "CHECK THE CLOCKS: day and night are on UTC for recordings that do not give their wearer's "
    "zone. The awake and asleep means and the dip hold only if that was their clock: give timezone."
)


def day_means(slots: pd.DataFrame, least: Mapping[str, int]) -> pd.DataFrame:
    """Return the means over each of MEASURES, with the dip in percent.

    A mean is NaN if its period has fewer half hours with a value than `least` asks.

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


def measured(readings: pd.DataFrame) -> pd.DataFrame:
    """Select the valid readings that belong to a recording, whatever became of them."""
    rows = readings.reindex(columns=["time_s", *PRESSURES, "reason", "away_s"])
    far = (rows["away_s"] > NEAR_S) | rows["reason"].isin(["before_recording", "after_recording"])
    return rows[~far & ~rows["reason"].isin(INVALID)]


def _half_hours(values: pd.DataFrame, time_s: pd.Series, day: Day, least: int) -> pd.DataFrame:
    """Average values by half hour of the clock, keeping those whose `count` is at `least` that."""
    if values.empty or np.isnan(day.start_unix_s):
        return pd.DataFrame(columns=[*values, "hour", "count"], dtype=float).assign(period="")
    clock = day_columns(time_s.to_frame("start_s"), day)
    slot = ((day.start_unix_s + time_s).round(3) // SLOT_S).rename("slot")
    grouped = values.assign(hour=clock["hour"]).groupby([slot, clock["period"]])
    return (
        grouped.mean().assign(count=grouped.size())[grouped.size() >= least].reset_index("period")
    )


class HalfHours(NamedTuple):
    """Half hours for `day_means`: of the ESTIMATED columns, and of the cuff's own readings.

    The first also have their intervals' HALF_WIDTHS, and the second their number of `readings`.
    """

    estimated: pd.DataFrame
    measured: pd.DataFrame

    @classmethod
    def of(cls, windows: pd.DataFrame, readings: pd.DataFrame, day: Day) -> "HalfHours":
        """Average a recording's estimates, and its readings, by half hour."""
        used, cuff = summarised(windows), measured(readings)
        estimates, bounds = used[list(ESTIMATED)].copy(), used.reindex(columns=BOUNDS).astype(float)
        for target in PRESSURES:
            width = bounds[f"{target}_high"] - bounds[f"{target}_low"]
            estimates[f"{target}_half_width"] = width / 2
        by_cuff = _half_hours(cuff[list(PRESSURES)].add_prefix("cuff_"), cuff["time_s"], day, 1)
        return cls(
            _half_hours(estimates, used["start_s"], day, MIN_WINDOWS).drop(columns="count"),
            by_cuff.rename(columns={"count": "readings"}),
        )


def recorded_means(slots: HalfHours, stale: bool) -> pd.DataFrame:
    """Return `day_means` of the estimates, the held reading and the cuff, side by side.

    Estimates that are `stale` drift as a reading ages, which would pass for a dip, so they
    get none.
    """
    means = day_means(slots.estimated.drop(columns=HALF_WIDTHS), MIN_ESTIMATED)
    means = means.join(day_means(slots.measured.drop(columns="readings"), MIN_MEASURED))
    return means.assign(sbp=np.nan, dbp=np.nan) if stale else means


def dipping(sbp_dip_percent: float) -> str:
    """Name the dipping class of a night's fall in SBP; an unknown fall has none."""
    return next((name for name, below in DIPPING.items() if sbp_dip_percent < below), "")


def above(means: pd.DataFrame) -> list[str]:
    """List the measures whose SBP or DBP, the two columns, reaches its ambulatory threshold."""
    reached = means.loc[list(THRESHOLDS_MMHG)] >= np.array([*THRESHOLDS_MMHG.values()])
    return list(reached.index[reached.any(axis=1)])


def cohort_means(participants: pd.DataFrame) -> dict[str, Any] | None:
    """Average the ambulatory means over the people who have a whole day of estimates.

    If any has a whole day of cuff readings, or is calibrated, only such people count.
    """
    whole = participants[participants["sbp_24h"].notna()]
    whole = whole[whole["cuff_sbp_24h"].notna()] if whole["cuff_sbp_24h"].count() else whole
    whole = whole[whole["calibrated"]] if whole["calibrated"].any() else whole
    averaged = r"^(cuff_|held_)?[sd]bp_(24h|awake|asleep|dip_percent)$"
    means = whole.filter(regex=averaged).mean(skipna=False)
    return {"subjects": len(whole), **means} if len(whole) else None


def slot_keys(table: pd.DataFrame) -> list[pd.Series]:
    """Return the keys that group rows by period and by half hour of the day."""
    return [table["period"], table["hour"] // 0.5 * 0.5]


def people_means(sums: pd.DataFrame) -> pd.DataFrame:
    """Return `day_means` of each subject with a whole day, from sums by subject and half hour."""
    slots = sums.drop(columns="n").div(sums["n"], axis=0).reset_index(["period", "hour"])
    asleep = (slots["period"] == "asleep").groupby(level="subject").sum()
    slots = slots.loc[asleep.index[asleep >= MIN_MEASURED["asleep"]]]
    found = {who: day_means(own, MIN_MEASURED) for who, own in slots.groupby(level="subject")}
    whole = {who: own for who, own in found.items() if np.isfinite(own.loc["dip", "ref_sbp"])}
    return pd.concat(whole, names=["subject", "measure"]) if whole else pd.DataFrame()


def _agreement(estimate: pd.Series, truth: pd.Series) -> dict[str, float]:
    """Return the mean estimate over people, and its errors and correlation against the truth."""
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
    """Make metrics.json's `ambulatory`: how each model's day and night means fit the reference's.

    `people` is from `people_means`, and each person counts once.
    """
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
