"""On a one-node Slurm of its own, check that jobs which hit their time limit end as unbroken ones.

python scripts/check_slurm.py

It needs root, Debian's slurmctld, slurmd and slurm-client, and the `slurm` extra. The daemons
listen on 127.0.0.1 only, without authentication, so run it where nobody else can log in. Each job
is slowed until it outlasts its limit, which takes about ten minutes in all.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from ppg2abp.data.store import open_store

SLURM_CONF = """\
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=5,batch_sched_delay=1
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=3 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""
# On its first attempt under Slurm, a job stalls part of the way through until its time is up.
STALLING_CODE = """\
import os
import time
from dataclasses import replace
from functools import partial
from itertools import count

from lightning import Callback

from ppg2abp.data.sources.simulated import list_simulated

LOADED = count()


def stall():
    if "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
        print("Stalling", flush=True)
        time.sleep(3600)


def load(simulate):
    if next(LOADED) == 20:  # in the shard's second part
        stall()
    return simulate()


def records():
    listing = list_simulated(subjects=64, duration_s=20)
    entries = [replace(each, load=partial(load, each.load)) for each in listing.entries]
    return replace(listing, entries=entries)


class StallsInEpochThree(Callback):
    def on_train_epoch_start(self, trainer, task):
        if trainer.current_epoch == 2:
            stall()
"""
LAUNCHER = ["--multirun", "hydra/launcher=submitit_slurm", "hydra.launcher.max_num_timeout=2"]
LAUNCHER += ["hydra.launcher.timeout_min=4", "hydra.launcher.signal_delay_s=60"]
PREPARE = ["prepare", "--config-dir", "conf", "data=stalling", "workers=1"]
TRAIN = ["train", "data.subjects=8", "data.duration_s=40", "workers=1", "model=resnet"]
TRAIN += ["training.batch_size=8", "training.steps_per_epoch=3", "trainer.max_epochs=4"]
TRAIN += ["+callbacks.stall._target_=stalling.StallsInEpochThree", "cache_dir=train_cache"]


def free_port() -> int:
    """Return a port of 127.0.0.1 that nothing listens on."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    """Run Slurm's two daemons with their files in `folder`, and point its commands at them."""
    for name in ("state", "spool"):
        (folder / name).mkdir()
    host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, ports=ports, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    daemons = [subprocess.Popen([name, "-D"], **quiet) for name in ("slurmctld", "slurmd")]
    try:
        subprocess.run(["srun", "true"], check=True, timeout=120)
        yield
    finally:
        subprocess.run(["scancel", "--partition=all"], timeout=60)
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()


def start(*words: str) -> subprocess.Popen[bytes]:
    """Start a command of ppg2abp, with its output in a log of its own in the working folder."""
    with Path(f"{words[0]}.log").open("ab") as log:
        return subprocess.Popen([sys.executable, "-m", "ppg2abp", *words], stdout=log, stderr=log)


def wait_for(commands: list[subprocess.Popen[bytes]]) -> None:
    """Wait for commands, and stop the check if one fails or they take over half an hour."""
    deadline_s = time.monotonic() + 1800
    try:
        for command in commands:
            if command.wait(deadline_s - time.monotonic()):
                sys.exit(f"Failed: {command.args}. The logs are in {Path.cwd()}.")
    finally:
        for command in commands:
            command.kill()


def requeued_jobs(sweep: str) -> int:
    """Count the jobs of a sweep whose log says that they stalled, timed out and were requeued."""
    logs = [file.read_text() for file in Path(sweep).rglob("*_log.out")]
    return sum(all(text in log for text in ("Stalling", "timed out", "Requeued")) for log in logs)


def stored(cache: str) -> tuple[bytes, str, dict[str, str]]:
    """Return the PPG, the table of windows and the skipped records of the one store in a cache."""
    (folder,) = Path(cache).glob("stalling-*")
    store = open_store(folder)
    return (folder / "ppg.bin").read_bytes(), store.table.to_csv(), store.meta["skipped"]


def same_training(first: Path, second: Path) -> bool:
    """Say whether two runs have the very same weights and curves."""
    (one,), (other,) = (
        torch.load(run / "model.ckpt", weights_only=True)["state"]["members"]
        for run in (first, second)
    )
    same_curves = (first / "curves.csv").read_text() == (second / "curves.csv").read_text()
    return same_curves and all(torch.equal(one[name], other[name]) for name in one)


def main() -> int:
    os.chdir(folder := Path(tempfile.mkdtemp(prefix="check_slurm_")))
    print(f"Working in {folder}", flush=True)
    Path("stalling.py").write_text(STALLING_CODE)
    Path("conf/data").mkdir(parents=True)
    Path("conf/data/stalling.yaml").write_text("name: stalling\n_target_: stalling.records\n")
    os.environ["PYTHONPATH"] = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    os.environ |= {"PPG2ABP_CACHE": str(folder / "home"), "OMP_NUM_THREADS": "1"}
    with slurm(folder):
        shards = ["shards=2", "shard=0,1", "cache_dir=sharded", "output_dir=prepared"]
        jobs = [start(*PREPARE, *LAUNCHER, *shards), start(*TRAIN, *LAUNCHER, "output_dir=trained")]
        wait_for(jobs)
    wait_for([start(*PREPARE, "cache_dir=whole"), start(*TRAIN, "output_dir=unbroken")])
    (trained,) = (file.parent for file in Path("trained").glob("*/run.json"))
    checks = {
        "both shards hit their limit and were requeued": requeued_jobs("prepared") == 2,
        "the store equals an unbroken one": stored("sharded") == stored("whole"),
        "the training hit its limit and was requeued": requeued_jobs("trained") == 1,
        "its weights and curves equal an unbroken one's": same_training(trained, Path("unbroken")),
    }
    for claim, holds in checks.items():
        print(f"{'ok' if holds else 'FAILED'}: {claim}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
