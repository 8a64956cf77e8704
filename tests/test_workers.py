import os

import pytest

from ppg2abp.errors import TransientError
from ppg2abp.workers import FORKS, in_workers

pytestmark = pytest.mark.skipif(not FORKS, reason="spawned workers take seconds to start")


def with_process(job):
    return job, os.getpid()


def test_jobs_run_in_other_processes_and_come_back_in_order():
    jobs, processes = zip(*in_workers(with_process, range(6), 2, fork=True), strict=True)
    assert jobs == tuple(range(6)) and os.getpid() not in processes


def test_a_worker_that_dies_gets_a_remedy():
    with pytest.raises(TransientError, match="workers=1"):
        list(in_workers(os._exit, [1, 1], 2, fork=True))
