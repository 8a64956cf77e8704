"""Running jobs in several processes."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ppg2abp.errors import TransientError

Job = TypeVar("Job")
Result = TypeVar("Result")
FORKS = sys.platform == "linux"  # elsewhere, system libraries do not survive it
MIN_SPAWNED_JOBS = 4  # a spawned worker takes seconds to start
_work: Callable[[Any], Any]


def die_with_parent() -> None:
    """In a child process: end when the parent does, even if that was killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    die_with_parent()
    # The workers fill the cores between them, and a forked pool of threads would hang.
    threadpool_limits(1)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def _run(job: Any) -> Any:
    return _work(job)


def in_workers(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, fork: bool = False
) -> Iterator[Result]:
    """Each job's result, in order. `work` is sent to each worker once.

    With `fork`, workers start at once with this process's imports, where the system allows it.
    """
    fork = fork and FORKS
    if workers < 2 or len(jobs) < (2 if fork else MIN_SPAWNED_JOBS):
        yield from map(work, jobs)
        return
    context = multiprocessing.get_context("fork" if fork else "spawn")
    others = multiprocessing.active_children()
    pool = ProcessPoolExecutor(min(workers, len(jobs)), context, _start, (work,))
    try:
        yield from pool.map(_run, jobs)
    except BrokenExecutor as error:
        raise TransientError(
            "A worker ended, often for lack of memory. Run the same command to go on, with "
            "workers=1 if it happens again."
        ) from error
    except BaseException:
        for process in set(multiprocessing.active_children()).difference(others):
            process.kill()  # a job may take hours
        raise
    finally:
        pool.shutdown(cancel_futures=True)
