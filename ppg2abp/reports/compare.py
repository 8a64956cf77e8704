"""The page, tables and figures that `ppg2abp compare` writes."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.scores import Scores
from ppg2abp.files import write_bytes, write_text
from ppg2abp.reports import compare_plots, robustness_plots
from ppg2abp.reports.compare_tables import (
    METRIC_LABELS,
    agreement_table,
    all_notes,
    comparison_tables,
    paper_tables,
)
from ppg2abp.reports.error_plots import bland_altman
from ppg2abp.reports.markup import TextTable, as_latex, as_markdown
from ppg2abp.reports.page import rendered, write_page


def _overview_figures(results: Mapping[str, Scores]) -> dict[str, Figure]:
    """Draw the models' gains on the baseline and any learning curves, by their files' names."""
    figures = {"gains": compare_plots.gains(results)}
    with_curve = {key: own for key, own in results.items() if "learning_curve" in own.metrics}
    if with_curve:
        figures["learning_curve"] = compare_plots.learning_curves(with_curve)
    return figures


def _file_name(text: str) -> str:
    """Turn a user's name for something into one that any disk takes."""
    return re.sub(r"\W+", "_", text, flags=re.ASCII)[:40]


def _by_file_name(agreement: Mapping[str, Figure]) -> dict[str, Figure]:
    """Name each model's Bland-Altman plots."""
    return {
        f"bland_altman_{number}_{_file_name(model)}": figure
        for number, (model, figure) in enumerate(agreement.items(), 1)
    }


def curves_by_file_name(curves: Mapping[str, Sequence[Figure]]) -> dict[str, Figure]:
    """Name the figures of each result's curves under corruptions."""
    drawn = [(key, figure) for key, figures in curves.items() for figure in figures]
    return {
        f"corruptions_{number}_{_file_name(key)}": figure
        for number, (key, figure) in enumerate(drawn, 1)
    }


def write_for_a_paper(
    folder: Path,
    tables: Sequence[TextTable],
    notes: Sequence[str],
    figures: Mapping[str, Figure],
    figure_format: str | None,
) -> None:
    """Write tables.md and tables.tex; and given a format, each figure as a file of its name."""
    write_text(folder / "tables.md", as_markdown(tables, notes))
    write_text(folder / "tables.tex", as_latex(tables, notes))
    if figure_format:
        for name, figure in figures.items():
            write_bytes(folder / f"{name}.{figure_format}", rendered(figure, figure_format))


def write_comparison_report(
    scores: Scores,
    results: Mapping[str, Scores],
    beats: list[FittedBeat],
    folder: Path,
    figure_format: str | None,
) -> None:
    """Write report.html, tables.md and tables.tex; and given a format, the figures as files.

    `scores` is the whole comparison, and `results` has its part for each scheme and calibration.
    """
    metrics, first = scores.metrics, next(iter(results.values()))
    tables, published = comparison_tables(metrics), list(paper_tables(metrics.get("paper")))
    for_a_paper = [*tables, agreement_table(metrics), *published]
    figures = _overview_figures(results)
    agreement = {name: bland_altman(first, name, ("sbp", "dbp")) for name in first._names}
    curves = {key: robustness_plots.curves(own.metrics) for key, own in results.items()}
    files = figures | _by_file_name(agreement) | curves_by_file_name(curves)
    write_for_a_paper(folder, for_a_paper, all_notes(metrics), files, figure_format)
    write_page(
        folder / "report.html",
        "compare.html",
        metrics=metrics,
        notes=scores.notes,
        results=results,
        schemes=SCHEMES,
        labels=METRIC_LABELS,
        tables=tables,
        paper_tables=published,
        figures=figures,
        agreement=agreement,
        curves=curves,
        coefficients={
            name: compare_plots.coefficients(rows)
            for name, rows in first.metrics["coefficients"].items()
        },
        beats=compare_plots.beats(beats) if beats else None,
    )
