import asyncio
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from ebitflow import InputError, ServiceError
from ebitflow.daemon.config import load_config
from ebitflow.daemon.core.state import Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell import commands
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.store import Store
from ebitflow.daemon.shell.threads import SerialThread
from networks import network


@pytest.fixture
def without_workers():
    shared = SharedState(load_config(None, {"topology": "net.yaml"}, {}), network("AB"), Saved())
    with closing(Store(None)) as store, closing(SerialThread("store")) as storing:
        yield commands.Commands(shared, None, store, storing)


async def test_a_guarantee_whose_search_never_ends_is_refused(without_workers, monkeypatch):
    monkeypatch.setattr(commands, "_SEARCH_TIMEOUT_S", 0.05)
    with pytest.raises(ServiceError, match="cannot be judged yet"):
        await without_workers.open("", Terms("A", "B", guaranteed_rate=1))


async def test_a_reload_that_hangs_holds_up_no_request_and_ends(without_workers, monkeypatch):
    mounted = threading.Event()
    monkeypatch.setattr(commands, "_read_topology", lambda config: mounted.wait())
    monkeypatch.setattr(commands, "_READ_TIMEOUT_S", 0.05)
    with pytest.raises(InputError, match=r"reading it took over.*old topology stays"):
        await without_workers.reload()
    monkeypatch.setattr(commands, "_READ_TIMEOUT_S", 600)
    reloading = asyncio.create_task(without_workers.reload())
    await asyncio.sleep(0)
    assert (await without_workers.open("", Terms("A", "B"))).state == "planning"
    reloading.cancel()
    mounted.set()


def test_a_service_that_cannot_stop_is_ended():
    script = """
import asyncio, contextlib, types
from ebitflow_api.service import process

@contextlib.asynccontextmanager
async def stubborn():
    try:
        yield types.SimpleNamespace(addresses={})
    finally:
        await asyncio.Future()

process._STOP_TIMEOUT_S = 0.1
process.serve(stubborn())
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as service:
        service.stdout.readline()
        service.terminate()
        assert "did not stop in time" in service.communicate(timeout=60)[1]
    assert service.returncode == 1
