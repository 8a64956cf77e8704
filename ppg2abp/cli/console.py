"""Progress and tables on the terminal."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from ppg2abp.cli.folder import is_main_process


def _console() -> Console:
    # File names are not markup, and a log file should not wrap.
    console = Console(markup=False, highlight=False, emoji=False, quiet=not is_main_process())
    if not console.is_terminal:
        console.width = 160
    return console


def say(text: str) -> None:
    _console().print(text, soft_wrap=True)


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    say(f"\n{title}")
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    _console().print(table)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields update(done, total): a bar on a terminal, else a line now and then."""
    console, said_at = _console(), 0.0
    bar = Progress(console=console, transient=True)
    task = bar.add_task(label.replace("[", r"\["))

    def update(done: int, total: int) -> None:
        nonlocal said_at
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif time.monotonic() - said_at > 15:
            said_at = time.monotonic()
            say(f"{label}: {done} of {total}")

    try:
        yield update
    finally:
        if console.is_terminal:
            bar.stop()


def _mae(found: dict[str, Any] | None) -> str:
    if not found:
        return "-"
    interval = " ({:.1f}-{:.1f})".format(*found["mae_ci"]) if found.get("mae_ci") else ""
    return f"{found['mae']:.1f}{interval}"


def show_errors(title: str, models: dict[str, dict[str, Any]]) -> None:
    """The `models` part of metrics.json."""
    rows = [
        [
            name,
            *(_mae(found.get(target)) for target in ("sbp", "dbp", "map", "waveform")),
            "{:.2f}/{:.2f}".format(*(found[t]["skill"] or float("nan") for t in ("sbp", "dbp"))),
        ]
        for name, found in models.items()
    ]
    header = ["MAE, mmHg (95% CI)", "SBP", "DBP", "MAP", "waveform", "SBP/DBP ÷ trivial"]
    show_table(title, header, rows)


def show_coverage(counts: dict[str, Any]) -> None:
    total = max(counts["total"], 1)
    rows = [
        ("accepted, with a usable reference", counts["usable"]),
        ("accepted", counts["accepted"]),
    ]
    rows += [(f"PPG rejected: {why}", n) for why, n in counts["rejected_ppg"].items()]
    rows += [(f"reference unusable: {why}", n) for why, n in counts["rejected_reference"].items()]
    title = f"{counts['total']} windows in {counts['records']} records"
    show_table(title, ["", "windows", "share"], [(*row, f"{row[1] / total:.1%}") for row in rows])
