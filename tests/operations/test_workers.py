import math
import os
import pickle
import signal
import threading
import time
from dataclasses import replace

import psutil
import pytest
from structlog.processors import format_exc_info
from structlog.testing import capture_logs

from ebitflow.daemon.config import load_config
from ebitflow.daemon.core.requests import Stored
from ebitflow.daemon.core.state import Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.searches import OuterLoop
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.workers import Workers, cluster, local
from ebitflow.workers.errors import OverdueError, WorkerLostError
from ebitflow.workers.outcome import outcome_of
from networks import network
from running import until


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as pool:
        yield pool


def pid_of(workers):
    return workers.submit(os.getpid).result(60)


def test_a_stopped_worker_is_replaced_even_if_its_job_overfills_the_pipe(workers, monkeypatch):
    os.kill(stopped := pid_of(workers), signal.SIGSTOP)
    monkeypatch.setattr(local, "STALL_S", 1.5)
    with capture_logs() as logs:
        assert workers.submit(len, bytes(10**7)).result(60) == 10**7
    assert f"worker {stopped} has stood still" in logs[0]["cause"]
    assert not psutil.pid_exists(stopped)


def test_a_worker_that_spins_is_replaced_at_the_deadline(workers):
    spinning = pid_of(workers)
    with pytest.raises(OverdueError):
        workers.submit(sum, range(10**15), deadline_s=0.3).result(60)
    assert pid_of(workers) != spinning and not psutil.pid_exists(spinning)


def test_a_jobs_own_error_costs_no_worker(workers):
    before = pid_of(workers)
    with pytest.raises(ValueError, match="domain"):
        workers.submit(math.sqrt, -1).result(60)
    assert pid_of(workers) == before


class UnsendableError(Exception):
    def __init__(self, node, cause):
        super().__init__(f"{node}: {cause}")


def fail_unsendably():
    raise UnsendableError("A", "cold")


def test_an_error_that_cannot_be_pickled_still_brings_its_text_and_traceback():
    _, error = pickle.loads(pickle.dumps(outcome_of(fail_unsendably)))
    # Once Dask is imported, every exception can be pickled, and this one comes as itself.
    assert str(error).endswith("A: cold") and "UnsendableError" in repr(error)
    assert "in fail_unsendably" in error.__notes__[0]


def test_a_result_that_cannot_be_pickled_costs_no_worker(workers):
    before = pid_of(workers)
    with pytest.raises(TypeError, match="pickle"):
        workers.submit(threading.Lock).result(60)
    assert pid_of(workers) == before


async def test_a_failed_search_puts_its_workers_traceback_in_the_log(workers):
    shared = SharedState(load_config(None, {"topology": "net.yaml"}, {}), network("AB"), Saved())
    request = shared.core.open(Stored("r", "", Terms("A", "B"), 0.0))
    job = replace(shared.core.next_job(first=True), view=None)
    with capture_logs([format_exc_info]) as logs:
        await OuterLoop(shared)._search(workers, job)
    assert "in run_job" in logs[0]["exception"] and logs[0]["destination"] == "B"
    assert "topology" in shared.core.cache.found(request.terms.goal).error


def test_a_job_that_kills_every_worker_fails(workers):
    with pytest.raises(WorkerLostError, match="status 3"):
        workers.submit(os._exit, 3).result(60)


def test_jobs_run_here_while_dask_is_away_and_there_once_it_is_back(monkeypatch):
    from distributed import LocalCluster

    def dask(port=0):
        return LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            scheduler_port=port,
            dashboard_address=None,
        )

    monkeypatch.setattr(cluster, "CHECK_PERIOD_S", 0.1)
    monkeypatch.setattr(cluster, "ANSWER_TIMEOUT_S", 3)
    first = dask()
    port = first.scheduler.port
    with Workers(1, first.scheduler_address) as workers, capture_logs() as logs:
        assert (pid_of(workers), workers.count) == (os.getpid(), 2)
        with pytest.raises(ValueError, match="domain"):
            workers.submit(math.sqrt, -1).result(60)
        caught = workers.submit(time.sleep, 1)
        first.close()
        assert caught.result(60) is None
        until(lambda: any("no Dask cluster" in entry["event"] for entry in logs))
        assert pid_of(workers) != os.getpid()
        with dask(port):
            until(lambda: pid_of(workers) == os.getpid())
