"""Running a function in one process for each training device.

Lightning's own launcher repeats the command line, which would start a whole sweep again in each
process. These processes get the finished config instead, so they work in sweeps and from Python.
"""

import multiprocessing
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

import torch
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from ppg2abp.errors import UserError
from ppg2abp.experiments.folder import is_main_process, is_one_of_many
from ppg2abp.experiments.settings import Config
from ppg2abp.workers import die_with_parent

Work = Callable[[Config], object]


def local_processes(trainer: dict[str, Any]) -> int:
    """Count the processes to start on this machine for these settings; 0 if this one trains."""
    single = trainer.get("devices") == 1 and trainer.get("num_nodes", 1) == 1
    if single and not is_main_process():
        raise UserError("Several processes were started for one device. Use trainer=ddp.")
    if single and trainer.get("accelerator") == "cpu":
        return 0
    from ppg2abp.training.devices import make_trainer

    found = make_trainer(trainer)
    return 0 if is_one_of_many() or found.num_devices * found.num_nodes == 1 else found.num_devices


def _rank(
    work: Work, config: Config, environment: dict[str, str], pipe: Connection, ignore_sigterm: bool
) -> None:
    """Do the work as one process of a distributed run, and send any error down the `pipe`."""
    os.environ.update(environment)
    # The libraries are imported by now, so the variable alone would leave each with every core.
    threads = int(environment["OMP_NUM_THREADS"].partition(",")[0])
    threadpool_limits(threads)
    torch.set_num_threads(threads)
    if ignore_sigterm:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    die_with_parent()
    try:
        work(config)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        expected = isinstance(error, UserError | OSError)
        pipe.send((expected, str(error) if expected else traceback.format_exc()))
        # Stay until stopped: the other ranks would only add errors about the lost connection.
        pipe.recv()


def _environments(count: int, nodes: int) -> list[dict[str, str]]:
    """Return the environment variables of each of this machine's `count` processes.

    They tell torch where the processes meet, which one each is, and its share of the cores.
    """
    if nodes == 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = str(probe.getsockname()[1])
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "NODE_RANK": "0"}
    else:
        shared = {
            name: os.environ.get(name, "") for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK")
        }
        if not all(shared.values()):
            raise UserError(
                f"trainer.num_nodes={nodes} needs {', '.join(shared)} to be set on each machine. "
                "Set them, or start the job with Slurm or torchrun."
            )
    threads = os.environ.get("OMP_NUM_THREADS") or str(max(1, cpu_count() // count))
    shared |= {"WORLD_SIZE": str(count * nodes), "OMP_NUM_THREADS": threads}
    first = int(shared["NODE_RANK"]) * count
    return [shared | {"LOCAL_RANK": str(n), "RANK": str(first + n)} for n in range(count)]


def _watch(running: dict[Any, Any]) -> None:
    """Wait for the processes, given by their pipes, and raise at the first that fails."""
    while running:
        ready: list[Any] = wait(list(running))
        for pipe in ready:
            process = running.pop(pipe)
            try:
                expected, text = pipe.recv()
            except EOFError:
                process.join()
                if process.exitcode == 130:
                    raise KeyboardInterrupt from None
                if process.exitcode:
                    raise UserError(
                        f"The process of {process.name} ended with code {process.exitcode}; -9 "
                        "often means too little memory. Run the same command to resume."
                    ) from None
            else:
                raise UserError(text) if expected else RuntimeError(f"{process.name}: {text}")


def run_ranks(work: Work, config: Config, count: int) -> None:
    """Call `work(config)` in `count` new processes and wait. If one fails, end them all."""
    # Slurm signals every process, and a launcher that outlives SIGTERM needs these to do so too.
    ignore_sigterm = signal.getsignal(signal.SIGTERM) not in (signal.SIG_DFL, None)
    context, running = multiprocessing.get_context("spawn"), {}
    try:
        for environment in _environments(count, config["trainer"].get("num_nodes", 1)):
            ours, theirs = context.Pipe()
            # One pool of workers a machine is enough to prepare the data.
            own = config if environment["LOCAL_RANK"] == "0" else config | {"workers": 1}
            arguments = (work, own, environment, theirs, ignore_sigterm)
            process = context.Process(None, _rank, f"rank {environment['RANK']}", arguments)
            process.start()
            running[ours] = process
            theirs.close()
        _watch(dict(running))
    finally:
        for process in running.values():
            process.kill()
            process.join()
