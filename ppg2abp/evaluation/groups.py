"""The groups of windows that errors are also given for."""

import math
from collections.abc import Mapping

import pandas as pd

MAX_GROUPS = 30  # a study's column with more values is a measure or a name, not a group
HOUR_S, DAY_S = 3600, 86_400
#: For each breakdown in metrics.json, its groups with the value at which each begins.
BINS: dict[str, Mapping[str, float]] = {
    "by_sbp": {"under 100": 0, "100-120": 100, "120-140": 120, "140-160": 140, "over 160": 160},
    "by_cuff_age": {
        "0-5 min": 0,
        "5-30 min": 300,
        "30-60 min": 1800,
        "1-2 h": HOUR_S,
        "over 2 h": 2 * HOUR_S,
        "1-3 days": DAY_S,
        "about 1 week": 3.5 * DAY_S,
        "about 2 weeks": 10.5 * DAY_S,
        "about 3 weeks": 17.5 * DAY_S,
        "about 4 weeks": 24.5 * DAY_S,
        "1-3 months": 31.5 * DAY_S,
        "over 3 months": 91 * DAY_S,
    },
    "by_sbp_change": {
        "0-5 mmHg": 0,
        "5-10 mmHg": 5,
        "10-20 mmHg": 10,
        "20-40 mmHg": 20,
        "over 40 mmHg": 40,
    },
    "by_age": {"under 30": 0, "30-44": 30, "45-59": 45, "60-74": 60, "75 and over": 75},
}


def _binned(values: pd.Series, starts: Mapping[str, float]) -> pd.Series:
    """Label each value with its bin. `starts` has the value at which each label begins."""
    return pd.cut(values, [*starts.values(), math.inf], right=False, labels=list(starts))


def groups_of(scored: pd.DataFrame) -> dict[str, pd.Series]:
    """Label each scored window by its SBP, age, sex and source, to report errors by group.

    Calibrated windows are also grouped by the time since the cuff reading, and by how far SBP has
    moved from it. A label of NaN puts a window in no group.
    """
    people = scored.reindex(columns=["age", "male"])
    measures = {"by_sbp": scored["ref_sbp"], "by_age": people["age"]}
    if "hold_cuff_sbp" in scored:  # the windows are calibrated
        measures["by_cuff_age"] = scored["cuff_age_s"]
        measures["by_sbp_change"] = (scored["ref_sbp"] - scored["hold_cuff_sbp"]).abs()
    return {
        **{key: _binned(values, BINS[key]) for key, values in measures.items()},
        "by_sex": people["male"].map({0.0: "F", 1.0: "M"}),
        "by_source": scored["source"],
    }


def _in_one_spelling(labels: pd.Series) -> pd.Series:
    """Give labels that differ only in case, such as Control and control, their first spelling."""
    first_spelling: dict[str, object] = {}
    respelt = {}
    for label in labels.dropna().unique():
        respelt[label] = first_spelling.setdefault(str(label).casefold(), label)
    return labels.map(respelt)


def study_groups(column: pd.Series) -> pd.Series | None:
    """Turn a study's own column into groups: its values, or the quartiles of a numeric measure.

    A column with many values that are not all numbers, such as names, gives None.
    """
    labels = _in_one_spelling(column.where(column != ""))
    if labels.nunique() <= MAX_GROUPS:
        return labels
    numbers = pd.to_numeric(labels, errors="coerce")
    if numbers.count() < labels.count():
        return None
    quartiles = pd.qcut(numbers, 4, duplicates="drop")
    return quartiles.map(lambda span: f"{span.left:g} to {span.right:g}", na_action="ignore")


def grouped(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Turn a study's own columns into labels to report errors by: values, or else quartiles.

    A column with many values that are not numbers, such as names, is left out.
    """
    groups = {name: study_groups(column) for name, column in columns.items()}
    return {name: labels for name, labels in groups.items() if labels is not None}
