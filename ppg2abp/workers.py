"""Running jobs in several processes."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from typing import Any, TypeVar

from joblib.externals import loky
from threadpoolctl import threadpool_limits

from ppg2abp.errors import TransientError

Job = TypeVar("Job")
Result = TypeVar("Result")
FORKS = sys.platform == "linux"  # elsewhere, system libraries do not survive it
MIN_FORKED_JOBS = 2
MIN_SPAWNED_JOBS = 4  # a spawned worker takes seconds to start
PARENT_CHECK_S = 0.2
_work: Callable[[Any], Any]  # in a worker, the function that it applies to each job


def in_workers(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    workers: int,
    fork: bool = False,
    on_start: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """Yield `work(job)` for each job in order, computed in up to `workers` other processes.

    Too few jobs to repay starting those are done in this process. `work` is sent to each worker
    once, and `on_start` is called there first. With `fork`, workers start at once with this
    process's imports, where the system allows it.
    """
    fork = fork and FORKS
    if workers < 2 or len(jobs) < (MIN_FORKED_JOBS if fork else MIN_SPAWNED_JOBS):
        yield from map(work, jobs)
        return
    other_children = set(multiprocessing.active_children())
    pool = _pool(min(workers, len(jobs)), fork, start_arguments=(work, on_start))
    try:
        # Not `pool.map`: it cancels jobs on an error, and the pool then trips over those.
        pending = deque(pool.submit(_do_job, job) for job in jobs)
        while pending:
            yield pending.popleft().result()
    except BrokenExecutor as error:
        raise TransientError(
            "A worker ended, often for lack of memory. Run the same command to go on, with "
            "workers=1 if it happens again."
        ) from error
    except BaseException:
        for worker in set(multiprocessing.active_children()) - other_children:
            worker.terminate()  # shutting down would wait for its job, which may take hours
        raise
    finally:
        pool.shutdown()


def die_with_parent() -> None:
    """Make this child process end when its parent does, even if the parent was killed."""

    def wait_for_parent_then_exit() -> None:
        """Block until the parent process has ended, and then end this one at once."""
        parent: Any = multiprocessing.parent_process()
        if parent.sentinel is None:  # joblib's workers have no handle on their parent to wait on
            while os.getppid() == parent.pid:
                time.sleep(PARENT_CHECK_S)
        else:
            parent.join()
        os._exit(1)

    threading.Thread(target=wait_for_parent_then_exit, daemon=True).start()


def _pool(size: int, fork: bool, start_arguments: tuple[Any, ...]) -> Executor:
    """Return a pool of forked workers, or of joblib's, which start a new interpreter.

    Unlike multiprocessing's `spawn`, joblib does not run the caller's script again in each
    worker, so a script needs no `__main__` guard.
    """
    if fork:
        # Not joblib's: each of those imports torch again, which takes seconds and its memory anew.
        context = multiprocessing.get_context("fork")
        return ProcessPoolExecutor(size, context, _start_worker, start_arguments)
    # joblib replaces a worker that has grown large, and loses no job by it.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
    return loky.ProcessPoolExecutor(size, initializer=_start_worker, initargs=start_arguments)


def _start_worker(work: Callable[[Any], Any], on_start: Callable[[], None] | None) -> None:
    """Set a new worker up to do `work` on one thread, and to end with its parent."""
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork would keep the parent's handler
    die_with_parent()
    # The workers fill the cores between them, and a forked pool of threads would hang.
    threadpool_limits(1)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
    if on_start:
        on_start()


def _do_job(job: Any) -> Any:
    """In a worker, apply the function that it was started with to one job."""
    return _work(job)
