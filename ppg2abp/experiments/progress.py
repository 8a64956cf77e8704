"""What an experiment says while it runs."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from ppg2abp.errors import readable
from ppg2abp.experiments.folder import is_main_process

LOG_WIDTH = 160
LOG_EVERY_S = 15


def console() -> Console:
    """Return the console to print to, which is silent in all but a run's main process."""
    # File names are not markup, and a log file should not wrap.
    screen = Console(markup=False, highlight=False, emoji=False, quiet=not is_main_process())
    if not screen.is_terminal:
        screen.width = LOG_WIDTH
    return screen


def say(text: str) -> None:
    """Print a line for the user, unwrapped, and only once in a run of several processes."""
    console().print(readable(text), soft_wrap=True)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield update(done, total), which shows a bar on a terminal, or else a line now and then."""
    screen, said_at = console(), 0.0
    bar = Progress(console=screen, transient=True)
    task = bar.add_task(label.replace("[", r"\["))

    def update(done: int, total: int) -> None:
        """Show that `done` of `total` are done: on the bar, or in a log if it has been a while."""
        nonlocal said_at
        if screen.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif time.monotonic() - said_at > LOG_EVERY_S:
            said_at = time.monotonic()
            say(f"{label}: {done} of {total}")

    try:
        yield update
    finally:
        if screen.is_terminal:
            bar.stop()
