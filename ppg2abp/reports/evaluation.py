"""The report on a checkpoint's errors."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ppg2abp.calibration.readings import REASONS
from ppg2abp.evaluation import ambulatory, standards
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import ZONE_MMHG
from ppg2abp.evaluation.verdicts import MIN_SUBJECTS
from ppg2abp.models.trivial import HR_CLOCK
from ppg2abp.reports import error_plots, robustness_plots, validation_plots
from ppg2abp.reports.page import write_page
from ppg2abp.reports.reasons import PPG_REASONS, REFERENCE_REASONS
from ppg2abp.reports.training_plots import head_beats, training_curves
from ppg2abp.reports.verdicts import adaptation_table, banners

MAX_ROWS = 100
#: The title and the caption of each breakdown that is not by one of a study's own columns.
BREAKDOWNS = {
    "by_sbp": ("By reference SBP", "A model that stays near the mean is worst at both ends."),
    "by_cuff_age": ("By time since the cuff reading", ""),
    "by_sbp_change": (
        "By true change of SBP since the reading",
        "Holding the reading is hard to beat until the pressure moves.",
    ),
    "by_source": ("By data set", ""),
    "by_age": ("By age", ""),
    "by_sex": ("By sex", ""),
}


class Breakdown(NamedTuple):
    """The errors in each group of windows, as rows of metrics.json and as a plot."""

    title: str
    caption: str
    rows: list[dict[str, Any]]
    plot: Figure


def _subject_rows(scores: Scores) -> list[dict[str, Any]]:
    """List the model's errors for each subject beside the best baseline's MAE, the worst first."""
    table, name = scores._per_subject().set_index("subject"), scores.metrics["model"]
    rows = table[table["model"] == name].copy()
    for target in ("sbp", "dbp"):
        baseline = scores.metrics["models"][name][target]["trivial"]
        rows[f"{target}_baseline_mae"] = table.loc[table["model"] == baseline, f"{target}_mae"]
    return rows.sort_values("sbp_mae", ascending=False).reset_index().to_dict("records")


def _featured_models(metrics: dict[str, Any]) -> list[str]:
    """Choose the few models that the plots and the small tables show.

    They are the evaluated model, the one it was adapted from, and the baselines that are to beat.
    """
    models, name = metrics["models"], metrics["model"]
    best_baselines = [models[name][target]["trivial"] for target in ("sbp", "dbp")]
    wanted = [name, metrics.get("start", name), "hold_cuff", HR_CLOCK, *best_baselines]
    return [each for each in dict.fromkeys(wanted) if each in models]


def _breakdowns(metrics: dict[str, Any], names: Sequence[str]) -> Iterator[Breakdown]:
    """Yield the errors of these models by group, for each `by_*` key of metrics.json."""
    study_keys = [key for key in metrics if key.startswith("by_") and key not in BREAKDOWNS]
    for key in [*BREAKDOWNS, *study_keys]:
        rows = [row for row in metrics.get(key, []) if row["model"] in names]
        # A study's column that is the same for everyone, such as the site, says nothing.
        least_groups = 2 if key in study_keys else 1
        if len({row["group"] for row in rows}) >= least_groups:
            title, caption = BREAKDOWNS.get(key, (f"By {key.removeprefix('by_')}", ""))
            yield Breakdown(title, caption, rows, error_plots.by_group(rows, names))


def _error_content(scores: Scores) -> dict[str, Any]:
    """Gather the verdicts, tables and plots of the template evaluation_errors.html."""
    metrics = scores.metrics
    name, featured = metrics["model"], _featured_models(metrics)
    figures, subjects = metrics["models"][name], _subject_rows(scores)
    content = {
        "banners": banners(metrics),
        "featured": featured,
        "subjects": subjects,
        "subject_plot": error_plots.by_subject(subjects, figures),
        "bland_altman": error_plots.bland_altman(scores, name),
        "scatter": error_plots.scatter(scores._sample, name),
        "breakdowns": list(_breakdowns(metrics, featured)),
    }
    if figures["tracking"]:
        # The other baselines do not move between readings, so their plots would be empty.
        moving = [each for each in (name, HR_CLOCK) if each in featured]
        content["quadrants"] = validation_plots.quadrants(scores, moving)
    if len(scores._days):
        content["day_agreement"] = validation_plots.day_agreement(scores._days, featured)
    if all("crps" in figures[target] for target in ("sbp", "dbp")):
        content["uncertainty"] = validation_plots.uncertainty(figures)
    if scores._examples:
        content["waveforms"] = error_plots.waveforms(scores._examples)
    return content


def scores_content(scores: Scores) -> dict[str, Any]:
    """Gather what the templates on errors and readings need, for an evaluation or a study."""
    content = {
        "metrics": scores.metrics,
        "notes": scores.notes,
        "reading_reasons": REASONS,
        "standards": standards,
        "days": ambulatory,
        "thresholds": ambulatory.THRESHOLDS_MMHG,
        "zone_mmhg": ZONE_MMHG,
        "min_subjects": MIN_SUBJECTS,
        "max_rows": MAX_ROWS,
        "max_points": error_plots.MAX_POINTS,
    }
    if scores.metrics["models"]:
        content |= _error_content(scores)
    return content


def _worst_records(scores: Scores) -> list[dict[str, Any]]:
    """List the records with the lowest share of accepted windows, each with its heart rate."""
    records = pd.concat(
        piece.groupby("record", observed=True).agg(
            windows=("accepted", "size"), share=("accepted", "mean"), hr_bpm=("hr_bpm", "median")
        )
        for piece in scores._pieces
    )
    return records.nsmallest(MAX_ROWS, "share").reset_index().to_dict("records")


def write_evaluation_report(scores: Scores, path: Path, curves: pd.DataFrame | None = None) -> None:
    """Write the HTML report of `evaluate`, `train` or `adapt`. `curves` is a run's curves.csv."""
    is_adapted = "start" in scores.metrics
    write_page(
        path,
        "adaptation.html" if is_adapted else "evaluation.html",
        records=_worst_records(scores),
        ppg_reasons=PPG_REASONS,
        reference_reasons=REFERENCE_REASONS,
        curves=None if curves is None else training_curves(curves),
        head_plot=head_beats(scores._head_fits) if scores._head_fits else None,
        corruption_plots=robustness_plots.curves(scores.metrics),
        adaptation_table=adaptation_table(scores.metrics) if is_adapted else None,
        **scores_content(scores),
    )
