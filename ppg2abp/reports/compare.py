"""The pages, tables and figures that `ppg2abp compare` writes."""

import re
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.leaderboard import Leaderboard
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

LEADERBOARD_HEADER = ["rank", "run", "model", "seeds", "ranked on", "SBP", "DBP", "coverage"]
LEADERBOARD_HEADER += ["settings"]


def _figures(results: Mapping[str, Scores]) -> dict[str, Figure]:
    """Those that a paper may want, by the names of their files."""
    first = next(iter(results.values()))
    figures = {"gains": compare_plots.gains(results)}
    if curves := {key: own for key, own in results.items() if "learning_curve" in own.metrics}:
        figures["learning_curve"] = compare_plots.learning_curves(curves)
    for place, name in enumerate(first._names, 1):
        label = re.sub(r"\W+", "_", name, flags=re.ASCII)[:40]
        figures[f"bland_altman_{place}_{label}"] = bland_altman(first, name, ("sbp", "dbp"))
    return figures


def write_comparison_report(
    scores: Scores,
    results: Mapping[str, Scores],
    beats: list[FittedBeat],
    folder: Path,
    figure_format: str | None,
) -> None:
    """report.html, tables.md and tables.tex; and with a format, the figures as files."""
    metrics, first, figures = scores.metrics, next(iter(results.values())), _figures(results)
    tables, published = comparison_tables(metrics), list(paper_tables(metrics.get("paper")))
    for name, markup in {"tables.md": as_markdown, "tables.tex": as_latex}.items():
        every = [*tables, agreement_table(metrics), *published]
        write_text(folder / name, markup(every, all_notes(metrics)))
    for name, figure in figures.items() if figure_format else ():
        write_bytes(folder / f"{name}.{figure_format}", rendered(figure, figure_format or ""))
    plots = (figure for name, figure in figures.items() if name.startswith("bland_altman"))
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
        agreement=dict(zip(first._names, plots, strict=True)),
        coefficients={
            name: compare_plots.coefficients(rows)
            for name, rows in first.metrics["coefficients"].items()
        },
        beats=compare_plots.beats(beats) if beats else None,
    )


def leaderboard_rows(board: Leaderboard, group: int) -> list[list[str]]:
    """The cells under LEADERBOARD_HEADER, a row a setting. The guess's errors are in brackets."""
    rows = []
    for _, runs in board.table[board.table["group"] == group].groupby("setting"):
        row, more = runs.iloc[0], len(runs) - 1
        spreads = {"ranked": f" ± {row['ranked_mae_sd']:.2f}" * bool(row["ranked_mae_sd"] > 1e-9)}
        errors = [
            f"{row[f'{part}_mae_mean']:.2f}{spreads.get(part, '')} "
            f"({row[f'{part}_trivial_mae_mean']:.2f})"
            for part in ("ranked", "sbp", "dbp")
        ]
        rank = "LEAK" if row["leak"] else "INCOMPLETE" if row["incomplete"] else str(row["rank"])
        about = [row["run"] + f" and {more} more" * bool(more), row["model"], str(row["seeds"])]
        rows.append([rank, *about, *errors, f"{row['coverage']:.0%}", row["settings"]])
    return rows


def write_leaderboard_report(board: Leaderboard, root: Path, path: Path) -> None:
    rows = {group: leaderboard_rows(board, group) for group in board.groups}
    write_page(
        path, "leaderboard.html", board=board, root=root, header=LEADERBOARD_HEADER, rows=rows
    )
