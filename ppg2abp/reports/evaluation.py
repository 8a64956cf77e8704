"""The report on a checkpoint's errors."""

from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.evaluation import standards
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.reports import error_plots
from ppg2abp.reports.page import write_page
from ppg2abp.reports.reasons import PPG_REASONS, REFERENCE_REASONS

MIN_DIFFERENCE_MMHG = 0.05  # less would be shown as 0.0
MAX_ROWS = 100
BREAKDOWNS = {
    "by_sbp": ("By reference SBP", "A model that guesses the mean is worst at both ends."),
    "by_cuff_age": ("By time since the cuff reading", ""),
    "by_sbp_change": (
        "By true change of SBP since the reading",
        "Holding the reading is hard to beat until the pressure moves.",
    ),
    "by_source": ("By data set", ""),
    "by_age": ("By age", ""),
    "by_sex": ("By sex", ""),
}


def standing(found: dict[str, Any]) -> str:
    """`better` or `worse` than the best trivial guess, `level` with it, or `unknown`."""
    if not found["difference_ci"]:
        return "unknown"
    low, high = found["difference_ci"]
    if abs(found["difference"]) < MIN_DIFFERENCE_MMHG or low <= 0 <= high:
        return "level"
    return "better" if high < 0 else "worse"


def _subjects(scores: Scores, name: str) -> list[dict[str, Any]]:
    """The worst subjects first, each beside the best trivial guess."""
    table, own = scores._per_subject(), scores.metrics["models"][name]
    rows = table[table["model"] == name].set_index("subject")
    for target in ("sbp", "dbp"):
        rival = table[table["model"] == own[target]["trivial"]].set_index("subject")
        rows[f"{target}_trivial"] = rival[f"{target}_mae"]
    return rows.sort_values("sbp_mae", ascending=False).reset_index().to_dict("records")


def _errors(scores: Scores) -> dict[str, Any]:
    metrics = scores.metrics
    name = metrics["model"]
    own, subjects = metrics["models"][name], _subjects(scores, name)
    shown = list(dict.fromkeys([name, own["sbp"]["trivial"], own["dbp"]["trivial"], "mean"]))
    others = [key for key in metrics if key.startswith("by_") and key not in BREAKDOWNS]
    own_columns = {key: (f"By {key[3:]}", "") for key in others}
    return {
        "standings": {
            target: standing(found) for target in (*TARGETS, "waveform") if (found := own[target])
        },
        "bland_altman": error_plots.bland_altman(scores, name),
        "scatter": error_plots.scatter(scores._sample, name),
        "waveforms": error_plots.waveforms(scores._examples) if scores._examples else None,
        "breakdowns": [
            (*texts, metrics[key], error_plots.by_group(metrics[key], shown))
            for key, texts in (BREAKDOWNS | own_columns).items()
            if metrics.get(key)
        ],
        "subjects": subjects,
        "subject_plot": error_plots.by_subject(subjects, own) if len(subjects) > 1 else None,
    }


def write_evaluation_report(scores: Scores, path: Path) -> None:
    records = pd.concat(
        piece.groupby("record", observed=True).agg(
            windows=("accepted", "size"), share=("accepted", "mean"), hr_bpm=("hr_bpm", "median")
        )
        for piece in scores._pieces
    )
    write_page(
        path,
        "evaluation.html",
        metrics=scores.metrics,
        notes=scores.notes,
        records=records.nsmallest(MAX_ROWS, "share").reset_index().to_dict("records"),
        ppg_reasons=PPG_REASONS,
        reference_reasons=REFERENCE_REASONS,
        standards=standards,
        max_rows=MAX_ROWS,
        max_points=error_plots.MAX_POINTS,
        **(_errors(scores) if scores.metrics["models"] else {}),
    )
