import os
import signal
import subprocess
import sys

import pytest

from ppg2abp.errors import TransientError, UserError
from ppg2abp.workers import FORKS, in_workers

both_pools = pytest.mark.parametrize("fork", [False, True] if FORKS else [False])

UNGUARDED = """\
from pathlib import Path
import numpy as np
import ppg2abp
from ppg2abp.readers import Reader, register

print("started")
recording = ppg2abp.Recording(np.sin(np.arange(2000) / 15), 100)
register(Reader("ring", lambda path: path.suffix == ".ring", lambda *_: recording))
for name in "abcd":
    Path(f"{name}.ring").write_bytes(bytes(5_000_000))  # large enough to be a job of its own
Path("manifest.csv").write_text("file,subject\\n" + "".join(f"{n}.ring,{n}\\n" for n in "abcd"))
data = ppg2abp.dataset("manifest", root=".", settings={"workers": 2, "cache_dir": "cache"})
print("subjects:", data.windows["subject"].nunique())
"""
KILLED = """\
import os, signal, sys, time
from ppg2abp.workers import in_workers

for worker in in_workers(lambda s: time.sleep(s) or os.getpid(), [0, 99, 99, 99], 2, FORK):
    print(worker, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
"""


@both_pools
def test_jobs_run_in_other_processes_and_come_back_in_order(fork):
    results = in_workers(lambda job: (job, os.getpid()), range(6), 2, fork)
    jobs, processes = zip(*results, strict=True)
    assert jobs == tuple(range(6)) and os.getpid() not in processes


@both_pools
def test_a_worker_that_dies_gets_a_remedy(fork):
    with pytest.raises(TransientError, match="workers=1"):
        list(in_workers(os._exit, [1] * 4, 2, fork))


@both_pools
def test_an_error_does_not_wait_for_the_other_jobs(fork):
    def fail_or_hang(job):
        if job == 0:
            raise UserError("the first job failed")
        signal.pause()

    with pytest.raises(UserError, match="the first job failed"):
        list(in_workers(fail_or_hang, range(40), 2, fork))


@both_pools
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_workers_end_when_their_parent_is_killed(fork):
    command = [sys.executable, "-c", KILLED.replace("FORK", str(fork))]
    # The workers hold the pipe open, so this returns only once they have ended.
    ran = subprocess.run(command, capture_output=True, timeout=60)
    assert ran.returncode == -signal.SIGKILL


def test_a_script_needs_no_main_guard_and_its_reader_reaches_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    ran = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert ran.stdout.count("started") == 1 and "subjects: 4" in ran.stdout, ran.stderr
