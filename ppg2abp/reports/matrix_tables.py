"""The tables of a comparison over data sets, for the terminal, the report, Markdown and LaTeX."""

from typing import Any, NamedTuple

import pandas as pd

from ppg2abp.evaluation.matrix import CHECKPOINT, MatrixScores, model_rows
from ppg2abp.reports.markup import TextTable
from ppg2abp.reports.page import number

OTHERS = "the others"  # stands for the training sets of leave_dataset_out
MARKS = {"better": "*", "worse": "!"}
MARKS_EXPLAINED = (
    "* is better and ! worse than the best baseline, at 95% for all the contrasts at once "
    "(Bonferroni)."
)
PANELS = {"sbp": "SBP", "dbp": "DBP", "shape": "Wave shape"}


class Sheet(NamedTuple):
    """The models' rows of the matrix under one calibration, as they are shown.

    Their `target` is one of PANELS. `sets` are the scored data sets, in order.
    """

    calibration: str
    rows: pd.DataFrame
    sets: list[str]

    @property
    def targets(self) -> list[str]:
        """Those of PANELS that any model has a figure for."""
        return [target for target in PANELS if (self.rows["target"] == target).any()]


def _shape_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the errors of the waves' shapes as rows of their own, with the target `shape`."""
    keys = ["mae", "skill", "skill_low", "skill_high"]
    shapes = rows.reindex(columns=[f"shape_{key}" for key in keys]).set_axis(keys, axis=1)
    return rows.assign(target="shape", **shapes)[shapes["mae"].notna()]


def sheets(scores: MatrixScores) -> list[Sheet]:
    """Divide a matrix by its calibrations. A shape needs no reading, so only the first has it."""
    rows = model_rows(scores.matrix)
    left_out = (rows["validation"] == "leave_dataset_out") & (rows["trained_on"] != CHECKPOINT)
    rows = rows.assign(trained_on=rows["trained_on"].mask(left_out, OTHERS))
    found: list[Sheet] = []
    for calibration, own in rows.groupby("calibration", sort=False):
        scored = set(own["scored_on"])
        sets = [name for name in scores.metrics["sets"] if name in scored]
        shown = own if found else pd.concat([own, _shape_rows(own)])
        found.append(Sheet(str(calibration), shown[shown["target"].isin(PANELS)], sets))
    return found


def skill_text(row: Any) -> str:
    """Format a row's skill with the mark of its verdict, or say that it has leaked."""
    return "LEAK" if row.leak else number(row.skill, ".2f") + MARKS.get(row.verdict, "")


def _errors_table(sheet: Sheet, target: str) -> TextTable:
    """Tabulate each model's MAE and skill, with a row for each training set."""
    rows = []
    for model, own in sheet.rows[sheet.rows["target"] == target].groupby("model", sort=False):
        for trained_on, scored in own.groupby("trained_on", sort=False):
            cells = {
                row.scored_on: f"{number(row.mae)} ({skill_text(row)})"
                for row in scored.itertuples()
            }
            rows.append([str(model), str(trained_on), *(cells.get(n, "–") for n in sheet.sets)])
    title = (
        f"{PANELS[target]}, calibration: {sheet.calibration}. MAE in mmHg on each data set, and in "
        "brackets its ratio to "
    )
    title += (
        "the average beat's." if target == "shape" else f"the best baseline's. {MARKS_EXPLAINED}"
    )
    return TextTable(title, ["model", "fitted on", *sheet.sets], rows, labels=2)


def _sets_table(scores: MatrixScores) -> TextTable:
    """Tabulate what is scored of each data set, and the lowest errors of any baseline on it."""
    matrix, rows = scores.matrix, []
    baselines = matrix.drop(model_rows(matrix).index)
    for calibration, under in baselines.groupby("calibration", sort=False):
        for name, own in under.groupby("scored_on", sort=False):
            first, lowest = own.iloc[0], own.groupby("target")["mae"].min()
            sizes = [f"{first['subjects']:,}", f"{first['windows']:,}", f"{first['coverage']:.0%}"]
            errors = [number(lowest["sbp"]), number(lowest["dbp"])]
            rows.append([str(name), str(calibration), *sizes, *errors])
    title = (
        f"The scored data ({scores.metrics['part']}), and the lowest MAE of any baseline on it, in "
        "mmHg. Coverage is the share of the references that were scored."
    )
    header = ["data set", "calibration", "subjects", "windows", "coverage", "SBP", "DBP"]
    return TextTable(title, header, rows, labels=2)


def errors_tables(sheet: Sheet) -> list[TextTable]:
    """Return a table of errors for each target under one calibration."""
    return [_errors_table(sheet, target) for target in sheet.targets]


def matrix_tables(scores: MatrixScores) -> list[TextTable]:
    """Return all the tables of a comparison over data sets. The first describes the sets."""
    return [_sets_table(scores), *(each for own in sheets(scores) for each in errors_tables(own))]
