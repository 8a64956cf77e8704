"""Ranking finished runs: `compare runs=DIR`."""

from pathlib import Path

from ppg2abp.evaluation.leaderboard import Leaderboard, leaderboard
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.settings import Config
from ppg2abp.files import user_path, write_csv
from ppg2abp.reports.leaderboard import write_leaderboard_report


def run(config: Config) -> tuple[Leaderboard, Path]:
    """Rank the finished runs under `runs` and write the report; return the ranking and folder."""
    folder, root = RunFolder("leaderboard", config), user_path(config["runs"])
    board = leaderboard(root)
    with folder.claim():
        write_csv(folder.file("leaderboard.csv"), board.table)
        write_leaderboard_report(board, root, folder.file("report.html"))
    return board, folder.path
