"""The pages of `ppg2abp compare`, and the tables that they share with the terminal."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.data.schemes import SCHEMES
from ppg2abp.evaluation.beat_fits import FittedBeat
from ppg2abp.evaluation.leaderboard import Leaderboard
from ppg2abp.evaluation.scores import Scores
from ppg2abp.reports import compare_plots
from ppg2abp.reports.error_plots import bland_altman
from ppg2abp.reports.page import number, span, write_page

METRIC_LABELS = {"mape": "MAPE, %", "r": "r", "r_within": "mean r within subjects"}
LEADERBOARD_HEADER = ["rank", "run", "model", "ranked on", "SBP", "DBP", "coverage", "settings"]


def paper_tables(paper: dict[str, Any] | None) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """A title, header and rows for each validation that the paper and this run both have."""
    if not paper or not paper["figures"]:
        return
    for validation, table in pd.DataFrame(paper["figures"]).groupby("validation", sort=False):
        metrics, rows = table["metric"].unique(), []
        for target, part in table.groupby("target", sort=False):
            cells: dict[str, dict[str, str]] = {name: {} for name in [*part["model"], "mean"]}
            for each in part.itertuples():
                cells[each.model][each.metric] = f"{each.measured:.2f} [{each.published:.2f}]"
                if pd.notna(each.trivial):
                    cells["mean"].setdefault(each.metric, number(each.trivial, ".2f"))
            rows += [
                [f"{str(target).upper()} {name}", *(found.get(metric, "") for metric in metrics)]
                for name, found in cells.items()
                if found
            ]
        scheme = SCHEMES.get(str(validation))
        mark = " (OPTIMISTIC)" if scheme and scheme.optimism else ""
        header = ["", *(METRIC_LABELS.get(metric, metric.upper()) for metric in metrics)]
        yield f"{validation}{mark}: measured here [published]", header, rows


def comparison_table(metrics: dict[str, Any]) -> tuple[str, list[str], list[list[str]]]:
    """A title, header and rows for every scheme and model."""
    rows = []
    for about in (metrics, *metrics["schemes"].values()):
        label = about["validation"] + f"+{about['calibration']}".removesuffix("+none")
        label += f" ({'OPTIMISTIC' if about['optimistic'] else 'personal'})" * about["personal"]
        for name, found in about["models"].items():
            sbp, dbp = found["sbp"], found["dbp"]
            gaps = [
                f"{each['difference']:+.1f}" + f" ({interval})" * bool(interval)
                for each in (sbp, dbp)
                for interval in [span(each["difference_ci"], "+.1f")]
            ]
            errors = [number(sbp["mae"]), number(dbp["mae"]), number(sbp["r2"], ".2f")]
            marked = name + " LEAK" * (name in about["audit"]["models"])
            rows.append([label, marked, *errors, *(["", ""] if name == sbp["trivial"] else gaps)])
            label = ""
    header = ["validation", "model", "SBP MAE", "DBP MAE", "SBP R2"]
    header += ["SBP − trivial (95% CI)", "DBP − trivial (95% CI)"]
    title = f"{metrics['data']}: {metrics['subjects']} subjects, {metrics['windows']} windows; mmHg"
    return title, header, rows


def write_comparison_report(
    scores: Scores, results: Mapping[str, Scores], beats: list[FittedBeat], path: Path
) -> None:
    metrics, first = scores.metrics, next(iter(results.values()))
    write_page(
        path,
        "compare.html",
        metrics=metrics,
        notes=scores.notes,
        results=results,
        schemes=SCHEMES,
        labels=METRIC_LABELS,
        paper_tables=list(paper_tables(metrics.get("paper"))),
        gains=compare_plots.gains(results),
        agreement={name: bland_altman(first, name, ("sbp", "dbp")) for name in first._names},
        coefficients={
            name: compare_plots.coefficients(rows)
            for name, rows in first.metrics["coefficients"].items()
        },
        beats=compare_plots.beats(beats) if beats else None,
    )


def leaderboard_rows(board: Leaderboard, group: int) -> list[list[str]]:
    """The cells under LEADERBOARD_HEADER. Each error has the trivial guess's in brackets."""
    return [
        [
            "LEAK" if row["leak"] else str(row["rank"]),
            row["run"],
            row["model"],
            *(
                f"{row[f'{kind}_mae']:.2f} ({row[f'{kind}_trivial_mae']:.2f})"
                for kind in ("ranked", "sbp", "dbp")
            ),
            f"{row['coverage']:.0%}",
            row["settings"],
        ]
        for row in board.table[board.table["group"] == group].to_dict("records")
    ]


def write_leaderboard_report(board: Leaderboard, root: Path, path: Path) -> None:
    rows = {group: leaderboard_rows(board, group) for group in board.groups}
    write_page(
        path, "leaderboard.html", board=board, root=root, header=LEADERBOARD_HEADER, rows=rows
    )
