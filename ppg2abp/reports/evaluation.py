"""The report on a checkpoint's errors."""

from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.evaluation import ambulatory, ledger, standards
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import ZONE_MMHG
from ppg2abp.models.trivial import HR_CLOCK
from ppg2abp.reports import error_plots, validation_plots
from ppg2abp.reports.page import write_page
from ppg2abp.reports.reasons import PPG_REASONS, REFERENCE_REASONS
from ppg2abp.reports.verdicts import adaptation_table, banners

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
    models, guesses = metrics["models"], [own[target]["trivial"] for target in ("sbp", "dbp")]
    first = [name, *filter(None, [metrics.get("start")])]
    beside = [each for each in (*first, "hold_cuff", HR_CLOCK) if each in models]
    beside += [guesses[0]] * ("hold_cuff" not in models)
    shown = list(dict.fromkeys([*beside, *guesses]))
    quadrants = [name, *(each for each in (HR_CLOCK, "hold_cuff") if each in models)][:2]
    others = [key for key in metrics if key.startswith("by_") and key not in BREAKDOWNS]
    own_columns = {key: (f"By {key[3:]}", "") for key in others}
    return {
        "banners": banners(metrics),
        "beside": beside,
        "quadrants": validation_plots.quadrants(scores, quadrants) if own["tracking"] else None,
        "day_agreement": validation_plots.day_agreement(scores._days, beside)
        if len(scores._days)
        else None,
        "bland_altman": error_plots.bland_altman(scores, name),
        "scatter": error_plots.scatter(scores._sample, name),
        "waveforms": error_plots.waveforms(scores._examples) if scores._examples else None,
        "breakdowns": [
            (*texts, metrics[key], error_plots.by_group(metrics[key], shown))
            for key, texts in (BREAKDOWNS | own_columns).items()
            if len({row["group"] for row in metrics.get(key, ())}) > (key in others)
        ],
        "subjects": subjects,
        "subject_plot": error_plots.by_subject(subjects, own) if len(subjects) > 1 else None,
    }


def scores_content(scores: Scores) -> dict[str, Any]:
    """What the templates on errors and on readings take."""
    return {
        "metrics": scores.metrics,
        "notes": scores.notes,
        "reading_reasons": ledger.REASONS,
        "standards": standards,
        "days": ambulatory,
        "thresholds": ambulatory.THRESHOLDS_MMHG,
        "zone_mmhg": ZONE_MMHG,
        "max_rows": MAX_ROWS,
        "max_points": error_plots.MAX_POINTS,
        **(_errors(scores) if scores.metrics["models"] else {}),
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
        "adaptation.html" if "start" in scores.metrics else "evaluation.html",
        records=records.nsmallest(MAX_ROWS, "share").reset_index().to_dict("records"),
        ppg_reasons=PPG_REASONS,
        reference_reasons=REFERENCE_REASONS,
        adaptation_table=adaptation_table,
        **scores_content(scores),
    )
