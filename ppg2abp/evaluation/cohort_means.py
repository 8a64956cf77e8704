"""A cohort's means by phase, group and visit, with intervals over its people: means.csv."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.evaluation.intervals import pooled_mean
from ppg2abp.inference import phases
from ppg2abp.inference.indices import IN_MMHG

COLUMNS = ["by", "group", "phase", "measure", "people", "mean", "low", "high"]
EVERYONE = "all"
WHOLE_SESSION = ""  # in the place of a phase
SESSION_MEASURES = ["hr_bpm", "rmssd_ms", "sdnn_ms", "sbp", "dbp", "cuff_sbp", "cuff_dbp"]
PHASE_MEASURES = ["coverage", *phases.MEASURES, *(f"{name}_change" for name in phases.MEASURES)]
MAX_GROUPS = 8


def groupings(labels: pd.DataFrame, subjects: pd.Series) -> list[str]:
    """Choose the columns of a study's table that sort its people, or their visits, into groups.

    Such a column has a few values, and at least one of them is shared by two people.
    """
    chosen = []
    for name, column in labels.items():
        people = subjects[column != ""].groupby(column[column != ""]).nunique()
        if 1 < len(people) <= MAX_GROUPS and people.max() > 1:
            chosen.append(str(name))
    return chosen


def _mean_over_people(measure: str, values: pd.Series) -> dict[str, Any]:
    """Return the mean of one value for each person, with its 95% interval if there are several."""
    each = values.to_numpy(float)[None]
    mean = pooled_mean(each, np.ones_like(each))
    is_signed = measure.endswith("_change") or measure == "augmentation_index_percent"
    lowest = -np.inf if is_signed else 0.0
    highest = 1.0 if measure == "coverage" else np.inf
    low, high = mean.interval(lowest=lowest, highest=highest) or (np.nan, np.nan)
    return {"people": mean.subjects, "mean": mean.value, "low": low, "high": high}


def _group_means(rows: pd.DataFrame, measures: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield each measure's mean in each phase. A person counts once, whatever their rows."""
    for phase, own in rows.groupby("phase", sort=False):
        by_person = own[list(measures)].astype(float).groupby(own["subject"]).mean()
        for measure, values in by_person.items():
            if values.notna().any():
                mean = _mean_over_people(str(measure), values.dropna())
                yield {"phase": phase, "measure": measure} | mean


def _on_one_level(rows: pd.DataFrame) -> pd.DataFrame:
    """Empty the uncalibrated pressures if there are calibrated ones: the two are never mixed."""
    calibrated = rows["calibrated"].astype(bool)
    if not calibrated.any():
        return rows
    pressures = rows.filter(regex=f"^({'|'.join([*phases.PRESSURES, *IN_MMHG])})(_change)?$")
    return rows.assign(**pressures.astype(float).where(calibrated))


def means_table(
    sessions: pd.DataFrame, by_phase: pd.DataFrame, labels: pd.DataFrame
) -> pd.DataFrame:
    """Make means.csv from the rows of sessions.csv and of phases.csv.

    `labels` has the study's own columns, with `session`, and is indexed by record.
    """
    parts = [(sessions.assign(phase=WHOLE_SESSION), SESSION_MEASURES)]
    if len(by_phase):
        sound = [phases.with_sound_hrv(own) for _, own in by_phase.groupby("record", sort=False)]
        parts.append((pd.concat(sound), PHASE_MEASURES))
    subjects = sessions.set_index("record")["subject"].reindex(labels.index)
    splits = {EVERYONE: pd.Series(EVERYONE, labels.index)}
    splits |= {name: labels[name] for name in groupings(labels, subjects)}
    found = []
    for rows, measures in parts:
        rows = _on_one_level(rows)
        for by, group_of_record in splits.items():
            for group, own in rows.groupby(rows["record"].map(group_of_record), sort=False):
                if group != "":
                    found += [{"by": by, "group": group} | m for m in _group_means(own, measures)]
    return pd.DataFrame(found, columns=COLUMNS)
