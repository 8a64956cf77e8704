"""Telling a job that is being stopped, or a fault of the machine, from a record that is bad."""

import errno
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from ppg2abp.errors import TransientError

_PASSING_ERRNOS = {errno.EIO, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.ESTALE}
_STOP_SIGNALS = ("SIGUSR1", "SIGUSR2", "SIGTERM", "SIGALRM", "SIGXCPU")
_TIME_LIMIT = "UncompletedJobError"  # submitit's, by name, as that package may not be installed


def _stopped(cause: BaseException) -> TransientError:
    """Return the error for a job that was stopped from outside, as at its time limit."""
    return TransientError(
        f"The job was stopped before the data was prepared ({cause}). Run the same command to "
        "go on, with a longer time limit if it had one."
    )


def _is_machine_fault(error: BaseException) -> bool:
    """Return whether an error comes from memory, a disk, the network or a missing package."""
    if isinstance(error, OSError) and error.errno in _PASSING_ERRNOS:
        return True
    return isinstance(error, MemoryError | ImportError | TimeoutError | ConnectionError)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, then the one that it was raised from, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def raise_if_stopped(error: Exception) -> None:
    """Raise TransientError if `error` comes from the job's time limit."""
    for cause in _causes(error):
        if type(cause).__name__ == _TIME_LIMIT:
            raise _stopped(cause) from error


def raise_if_transient(error: Exception, record: str) -> None:
    """Raise TransientError if `error`, or what caused it, is no fault of the record being read."""
    raise_if_stopped(error)
    for cause in _causes(error):
        if isinstance(cause, TransientError):
            raise cause
        if _is_machine_fault(cause):
            raise TransientError(
                f"{record}: could not be prepared just now ({cause!r}). Mend that, with "
                "fewer workers if memory is short, and run the same command to go on."
            ) from error


def _signal_handlers() -> dict[int, Callable[..., Any]]:
    """Return the Python handlers of the signals that stop jobs. Only the main thread runs them."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    return {number: handler for number, handler in handlers.items() if callable(handler)}


@contextmanager
def honouring_stop_signals() -> Iterator[None]:
    """End the block with an error if a signal's handler raised one inside it, caught or not.

    At a Slurm time limit, submitit's handler raises an error in whatever code is running. A reader
    would take that for a damaged file or segment, and go on without it.
    """
    raised: list[BaseException] = []

    def handle_and_remember(handler: Callable[..., Any], *arguments: Any) -> None:
        """Call a signal's own handler, and keep any error that it raises."""
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    handlers = _signal_handlers()
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(handle_and_remember, handler))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised and isinstance(raised[0], Exception):
            raise _stopped(raised[0]) from raised[0]
        if raised:  # the exit of a job that has been requeued
            raise raised[0]
