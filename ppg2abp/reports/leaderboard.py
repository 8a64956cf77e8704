"""The leaderboard's tables, for its report and for the console."""

from pathlib import Path

import pandas as pd

from ppg2abp.evaluation.leaderboard import Leaderboard
from ppg2abp.reports.page import write_page

LEADERBOARD_HEADER = ["rank", "run", "model", "seeds", "ranked on", "SBP", "DBP", "coverage"]
LEADERBOARD_HEADER += ["settings"]


def _rank_cell(run: pd.Series) -> str:
    """Return a run's rank, or the reason why it has none."""
    if run["leak"]:
        return "LEAK"
    return "INCOMPLETE" if run["incomplete"] else str(run["rank"])


def _error_cell(run: pd.Series, column: str) -> str:
    """Format a mean MAE, with any SD over seeds and the baseline's MAE: "7.10 ± 0.20 (9.40)"."""
    text = f"{run[f'{column}_mae_mean']:.2f}"
    if run.get(f"{column}_mae_sd", 0) > 1e-9:
        text += f" ± {run[f'{column}_mae_sd']:.2f}"
    return f"{text} ({run[f'{column}_trivial_mae_mean']:.2f})"


def leaderboard_rows(board: Leaderboard, group: int) -> list[list[str]]:
    """Return one group's cells under LEADERBOARD_HEADER, with one row for the runs of a setting."""
    rows = []
    for _, runs in board.table[board.table["group"] == group].groupby("setting"):
        first = runs.iloc[0]
        name = first["run"] if len(runs) == 1 else f"{first['run']} and {len(runs) - 1} more"
        errors = [_error_cell(first, column) for column in ("ranked", "sbp", "dbp")]
        labels = [_rank_cell(first), name, first["model"], str(first["seeds"])]
        rows.append([*labels, *errors, f"{first['coverage']:.0%}", first["settings"]])
    return rows


def write_leaderboard_report(board: Leaderboard, root: Path, path: Path) -> None:
    """Write the leaderboard of the runs under `root` as an HTML page, with a table a group."""
    rows = {group: leaderboard_rows(board, group) for group in board.groups}
    write_page(
        path, "leaderboard.html", board=board, root=root, header=LEADERBOARD_HEADER, rows=rows
    )
