"""What an experiment says while it runs."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from ppg2abp.errors import readable
from ppg2abp.experiments.folder import is_main_process


def console() -> Console:
    # File names are not markup, and a log file should not wrap.
    found = Console(markup=False, highlight=False, emoji=False, quiet=not is_main_process())
    if not found.is_terminal:
        found.width = 160
    return found


def say(text: str) -> None:
    console().print(readable(text), soft_wrap=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields update(done, total): a bar on a terminal, else a line now and then."""
    screen, said_at = console(), 0.0
    bar = Progress(console=screen, transient=True)
    task = bar.add_task(label.replace("[", r"\["))

    def update(done: int, total: int) -> None:
        nonlocal said_at
        if screen.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif time.monotonic() - said_at > 15:
            said_at = time.monotonic()
            say(f"{label}: {done} of {total}")

    try:
        yield update
    finally:
        if screen.is_terminal:
            bar.stop()
