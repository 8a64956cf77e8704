"""The groups of windows that errors are also given for."""

import math
from collections.abc import Mapping

import pandas as pd

MAX_GROUPS = 30  # a study's column with more values is a measure or a name, not a group
HOUR_S, DAY_S = 3600, 86_400
BINS: dict[str, Mapping[str, float]] = {
    "by_sbp": {"under 100": 0, "100-120": 100, "120-140": 120, "140-160": 140, "over 160": 160},
    "by_cuff_age": {
        **{"0-5 min": 0, "5-30 min": 300, "30-60 min": 1800, "1-2 h": HOUR_S},
        **{"over 2 h": 2 * HOUR_S, "1-3 days": DAY_S},
        **{
            f"about {weeks} week{'s' * (weeks > 1)}": (7 * weeks - 3.5) * DAY_S
            for weeks in (1, 2, 3, 4)
        },
        **{"1-3 months": 31.5 * DAY_S, "over 3 months": 91 * DAY_S},
    },
    "by_sbp_change": {
        **{"0-5 mmHg": 0, "5-10 mmHg": 5, "10-20 mmHg": 10, "20-40 mmHg": 20, "over 40 mmHg": 40}
    },
    "by_age": {"under 30": 0, "30-44": 30, "45-59": 45, "60-74": 60, "75 and over": 75},
}


def groups_of(scored: pd.DataFrame) -> dict[str, pd.Series]:
    """Each window's group, for each breakdown in metrics.json. NaN is in none."""
    people = scored.reindex(columns=["age", "male"])
    values = {"by_sbp": scored["ref_sbp"], "by_age": people["age"]}
    if "hold_cuff_sbp" in scored:
        values["by_cuff_age"] = scored["cuff_age_s"]
        values["by_sbp_change"] = (scored["ref_sbp"] - scored["hold_cuff_sbp"]).abs()
    groups = {
        key: pd.cut(own, [*BINS[key].values(), math.inf], right=False, labels=list(BINS[key]))
        for key, own in values.items()
    }
    return groups | {
        "by_sex": people["male"].map({0.0: "F", 1.0: "M"}),
        "by_source": scored["source"],
    }


def study_groups(column: pd.Series) -> pd.Series | None:
    """A study's own column as groups: its values, or the quarters of a measure with many."""
    column = column.where(column != "")
    # Control and control are one group, typed twice.
    typed = column.dropna().unique()
    first = {str(label).casefold(): label for label in typed[::-1]}
    column = column.map({label: first[str(label).casefold()] for label in typed})
    if column.nunique() <= MAX_GROUPS:
        return column
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.count() < column.count():
        return None
    quarters = pd.qcut(numbers, 4, duplicates="drop")
    return quarters.map(lambda each: f"{each.left:g} to {each.right:g}", na_action="ignore")


def grouped(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The `study_groups` of those columns that have any."""
    found = {name: study_groups(column) for name, column in columns.items()}
    return {name: groups for name, groups in found.items() if groups is not None}
