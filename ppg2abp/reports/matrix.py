"""The page, tables and figures of a comparison over several data sets."""

from pathlib import Path

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.matrix import MatrixScores, Metrics, model_rows
from ppg2abp.reports import matrix_plots, robustness_plots
from ppg2abp.reports.compare import curves_by_file_name, write_for_a_paper
from ppg2abp.reports.matrix_tables import (
    MARKS_EXPLAINED,
    PANELS,
    errors_tables,
    matrix_tables,
    sheets,
)
from ppg2abp.reports.page import write_page

CELL_TITLE = "{scored_on}, fitted on {trained_on}, calibration: {calibration}"


def _has_enough_events(cell: Metrics) -> bool:
    """Tell whether a cell has any event often enough to judge a model by."""
    return any(not found["too_few"] for found in (cell.get("events") or {}).values())


def write_matrix_report(scores: MatrixScores, folder: Path, figure_format: str | None) -> None:
    """Write report.html, tables.md and tables.tex; and given a format, the figures as files."""
    tables, by_calibration, figures = matrix_tables(scores), sheets(scores), {}
    for sheet in by_calibration:
        figures[f"skill_{sheet.calibration}"] = matrix_plots.heat_map(sheet)
        for target in sheet.targets:
            figures[f"forest_{target}_{sheet.calibration}"] = matrix_plots.forest(sheet, target)
    cells = [(CELL_TITLE.format(**cell), cell) for cell in scores.metrics["cells"]]
    corrupted = {title: cell for title, cell in cells if "robustness" in cell}
    curves = {title: robustness_plots.curves(cell) for title, cell in corrupted.items()}
    files = figures | curves_by_file_name(curves)
    write_for_a_paper(folder, tables, scores.notes, files, figure_format)
    write_page(
        folder / "report.html",
        "matrix.html",
        metrics=scores.metrics,
        notes=scores.notes,
        models=model_rows(scores.matrix)["model"].unique(),
        schemes=SCHEMES,
        sets=tables[0],
        sheets=[(sheet, errors_tables(sheet)) for sheet in by_calibration],
        figures=figures,
        corrupted=corrupted,
        eventful={title: cell for title, cell in cells if _has_enough_events(cell)},
        curves=curves,
        panels=PANELS,
        marks=MARKS_EXPLAINED,
    )
