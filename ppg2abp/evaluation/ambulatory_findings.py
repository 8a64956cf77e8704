"""Whether the intervals of the day and night means support a dipping class or a threshold."""

from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation import ambulatory
from ppg2abp.evaluation.ambulatory import MEASURES, HalfHours
from ppg2abp.evaluation.intervals import Statistic, jackknife, pooled_mean
from ppg2abp.evaluation.tracking import PRESSURES

PERIODS = ("awake", "asleep")


def _half_width(statistic: Statistic) -> float:
    """Return how far a figure's interval reaches to each side, or NaN if it has none."""
    low, high = statistic.interval() or (np.nan, np.nan)
    return (high - low) / 2


def _half_width_of_mean(values: pd.Series) -> float:
    """Return the half width of the mean of some half hours, each of which counts once."""
    each = values.to_numpy(float)[None]
    return _half_width(pooled_mean(each, np.ones_like(each)))


def _dip_percent(awake_sum: Any, asleep_sum: Any, asleep_count: Any, count: Any) -> Any:
    """Compute the dip from the sums and the numbers of half hours, as `jackknife` gives them."""
    return 100 * (1 - (asleep_sum / asleep_count) / (awake_sum / (count - asleep_count)))


def _cuff_half_widths(measured: pd.DataFrame, column: str) -> pd.Series:
    """Return the 95% half width of each of the cuff's means, from the scatter of its half hours."""
    widths = {p: _half_width_of_mean(measured[column][measured["period"] == p]) for p in PERIODS}
    widths["24h"] = _half_width_of_mean(measured[column])
    known = measured[measured["period"].isin(PERIODS)]
    values, asleep = known[column].to_numpy(float), (known["period"] == "asleep").to_numpy()
    sums = [np.where(asleep, 0, values), np.where(asleep, values, 0), asleep.astype(float)]
    dip = jackknife(_dip_percent, [each[None] for each in sums], np.ones((1, len(known))))
    return pd.Series(widths | {"dip": _half_width(dip)})[list(MEASURES)]


def _estimate_half_widths(estimated: pd.DataFrame, means: pd.Series, target: str) -> pd.Series:
    """Return the half width of each mean of the estimates, from their windows' 90% intervals.

    A person's errors are mostly one offset, so a mean is taken to be no surer than a window.
    Nothing shows that the offset is the same by night, so for the dip the two add in squares.
    """
    own = estimated[f"{target}_half_width"].astype(float)
    widths = {period: own[estimated["period"] == period].mean() for period in PERIODS}
    ratio = means["asleep"] / means["awake"]
    dip = 100 * np.hypot(widths["asleep"], ratio * widths["awake"]) / means["awake"]
    return pd.Series(widths | {"24h": own.mean(), "dip": dip})[list(MEASURES)]


def _half_widths(slots: HalfHours, means: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """Return the half widths of the SBP and DBP means of the estimates, or of the cuff."""
    widths = pd.DataFrame(np.nan, means.index, means.columns)
    for column in means.columns[means.loc["dip"].notna()]:  # the others lack a day or a night
        if prefix == "cuff_":
            widths[column] = _cuff_half_widths(slots.measured, column)
        else:
            widths[column] = _estimate_half_widths(slots.estimated, means[column], column)
    return widths


def findings(
    slots: HalfHours, means: pd.DataFrame, prefix: str, calibrated: bool = True
) -> dict[str, Any]:
    """Classify the `recorded_means` of the estimates (prefix "") or of the cuff ("cuff_").

    A class is supported if both ends of its interval are in it. An uncalibrated estimate's level is
    a guess, so it is set against no threshold.
    """
    own = means[[prefix + target for target in PRESSURES]]
    half_widths = _half_widths(slots, own, prefix)
    low, high = own - half_widths, own + half_widths
    dip, dip_low, dip_high = (table.loc["dip"].iloc[0] for table in (own, low, high))
    has_interval = bool(half_widths.notna().all(axis=None))
    same_class = ambulatory.dipping(dip_low) == ambulatory.dipping(dip_high)
    same_thresholds = ambulatory.above(low) == ambulatory.above(high)
    columns = {
        "dipping": ambulatory.dipping(dip),
        "dipping_supported": has_interval and same_class,
        "sbp_dip_percent_low": dip_low,
        "sbp_dip_percent_high": dip_high,
        "above_threshold": " ".join(ambulatory.above(own)) if calibrated else "",
        "above_threshold_supported": calibrated and has_interval and same_thresholds,
        "clearly_above_threshold": " ".join(ambulatory.above(low)) if calibrated else "",
    }
    return {prefix + name: value for name, value in columns.items()}


def reading_counts(slots: HalfHours) -> dict[str, int]:
    """Count the valid cuff readings behind the awake and the asleep mean."""
    counts, period = slots.measured["readings"], slots.measured["period"]
    return {f"cuff_readings_{name}": int(counts[period == name].sum()) for name in PERIODS}
