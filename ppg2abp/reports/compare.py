"""The page, tables and figures that `ppg2abp compare` writes."""

import re
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.scores import Scores
from ppg2abp.files import write_bytes, write_text
from ppg2abp.reports import compare_plots
from ppg2abp.reports.compare_tables import (
    METRIC_LABELS,
    agreement_table,
    all_notes,
    comparison_tables,
    paper_tables,
)
from ppg2abp.reports.error_plots import bland_altman
from ppg2abp.reports.markup import as_latex, as_markdown
from ppg2abp.reports.page import rendered, write_page


def _overview_figures(results: Mapping[str, Scores]) -> dict[str, Figure]:
    """Draw the models' gains on the baseline and any learning curves, by their files' names."""
    figures = {"gains": compare_plots.gains(results)}
    with_curve = {key: own for key, own in results.items() if "learning_curve" in own.metrics}
    if with_curve:
        figures["learning_curve"] = compare_plots.learning_curves(with_curve)
    return figures


def _write_figures(
    overview: Mapping[str, Figure], agreement: Mapping[str, Figure], folder: Path, file_format: str
) -> None:
    """Save a comparison's figures for a paper. `agreement` has Bland-Altman plots by model."""
    figures = dict(overview)
    for number, (model, figure) in enumerate(agreement.items(), 1):
        safe_name = re.sub(r"\W+", "_", model, flags=re.ASCII)[:40]
        figures[f"bland_altman_{number}_{safe_name}"] = figure
    for name, figure in figures.items():
        write_bytes(folder / f"{name}.{file_format}", rendered(figure, file_format))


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
    write_text(folder / "tables.md", as_markdown(for_a_paper, all_notes(metrics)))
    write_text(folder / "tables.tex", as_latex(for_a_paper, all_notes(metrics)))
    figures = _overview_figures(results)
    agreement = {name: bland_altman(first, name, ("sbp", "dbp")) for name in first._names}
    if figure_format:
        _write_figures(figures, agreement, folder, figure_format)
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
        coefficients={
            name: compare_plots.coefficients(rows)
            for name, rows in first.metrics["coefficients"].items()
        },
        beats=compare_plots.beats(beats) if beats else None,
    )
