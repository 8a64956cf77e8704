"""ppg2abp compare runs=DIR"""

from pathlib import Path

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say, show_table
from ppg2abp.cli.folder import RunFolder
from ppg2abp.evaluation.leaderboard import leaderboard
from ppg2abp.files import write_csv
from ppg2abp.reports.compare import LEADERBOARD_HEADER, leaderboard_rows, write_leaderboard_report

SHOWN_ROWS = 20


def run(config: Config) -> None:
    folder = RunFolder.choose("leaderboard", config)
    root = Path(config["runs"]).expanduser()
    board = leaderboard(root)
    write_csv(folder.start() / "leaderboard.csv", board.table)
    write_leaderboard_report(board, root, folder.path / "report.html")
    folder.finish()
    for group, title in board.groups.items():
        rows = [row[:-1] for row in leaderboard_rows(board, group)]
        show_table(title, LEADERBOARD_HEADER[:-1], rows[:SHOWN_ROWS])
        if len(rows) > SHOWN_ROWS:
            say(f"{len(rows) - SHOWN_ROWS} more are in leaderboard.csv.")
        for note in board.notes[group]:
            say(note)
    say("\nErrors are MAE in mmHg, with the best trivial guess's in brackets.")
    for name, why in board.left_out.items():
        say(f"Left out {name}: {why}.")
    say(f"Report: {folder.path / 'report.html'}")
