"""The rows of a cohort's means.csv as the tables and figures of its report."""

from typing import Any

import pandas as pd

from ppg2abp.evaluation.cohort_means import EVERYONE, WHOLE_SESSION
from ppg2abp.reports.markup import TextTable
from ppg2abp.reports.page import number, span
from ppg2abp.reports.phase_plots import response

HEADINGS = {
    "hr_bpm": "Heart rate, bpm",
    "rmssd_ms": "RMSSD, ms",
    "sbp": "Estimated SBP",
    "dbp": "Estimated DBP",
    "cuff_sbp": "Cuff SBP",
}


def _cell(mean: pd.Series, spec: str) -> str:
    """Write a row of means.csv as its mean, and its interval if it has one."""
    if pd.isna(mean["low"]):
        return number(mean["mean"], spec)
    return f"{number(mean['mean'], spec)} ({span([mean['low'], mean['high']], spec)})"


def _people(counts: pd.Series) -> str:
    """Write how many people are behind a row's means, as a range if that differs among them."""
    if counts.empty:
        return "0"
    return (
        f"{counts.min():.0f}–{counts.max():.0f}" if counts.nunique() > 1 else f"{counts.max():.0f}"
    )


def _table(
    title: str, means: pd.DataFrame, keys: dict[str, str], measures: dict[str, str], spec: str
) -> TextTable:
    """Make a table with a row for each value of the `keys`, and a column for each of `measures`.

    Both map a name in means.csv to its heading. A measure that nobody has gets no column.
    """
    shown = [name for name in measures if (means["measure"] == name).any()]
    rows = []
    for labels, own in means.groupby(list(keys), sort=False):
        own = own.set_index("measure").reindex(shown)
        cells = [_cell(own.loc[name], ".0%" if name == "coverage" else spec) for name in shown]
        people = own["people"].drop("coverage", errors="ignore").dropna()
        rows.append([*map(str, labels), _people(people), *cells])
    header = [*keys.values(), "People", *(measures[name] for name in shown)]
    return TextTable(title, header, rows, labels=len(keys))


def _shown_name(by: str) -> str:
    """Return what the report calls a column of the study's table."""
    return "visit" if by == "session" else by


def phase_sections(means: pd.DataFrame) -> list[dict[str, Any]]:
    """Gather the figure and the tables by phase: first of everyone, and then for each grouping."""
    means = means[means["phase"] != WHOLE_SESSION]
    # The baseline's own change is zero by definition, and needs no interval.
    means = means.assign(low=means["low"].mask((means["low"] == 0) & (means["high"] == 0)))
    changes = {f"{name}_change": heading for name, heading in HEADINGS.items()}
    if means["mean"][means["measure"] == "held_sbp_change"].abs().max() > 0:
        changes["held_sbp_change"] = "Held SBP"
    sections = []
    for by, own in means.groupby("by", sort=False):
        name = _shown_name(str(by))
        groups = {} if by == EVERYONE else {"group": name.capitalize()}
        levels = {"coverage": "Coverage"} | HEADINGS
        sections.append(
            {
                "by": name,
                "plot": response(own),
                "changes": _table(name, own, groups | {"phase": "Change in"}, changes, "+z.1f"),
                "levels": _table(name, own, groups | {"phase": "Phase"}, levels, ".1f"),
            }
        )
    return sections


def group_tables(means: pd.DataFrame) -> list[TextTable]:
    """Make a table of the whole sessions' means for each grouping, such as by group or by visit."""
    means = means[(means["phase"] == WHOLE_SESSION) & (means["by"] != EVERYONE)]
    named = [(_shown_name(str(by)), own) for by, own in means.groupby("by", sort=False)]
    return [_table(name, own, {"group": name.capitalize()}, HEADINGS, ".1f") for name, own in named]
