import json
import signal
import subprocess

import psutil
import pytest

from ebitflow import load_topology, plan
from ebitflow.demo.processes import EBITFLOW
from ebitflow.demo.scenario import DEFAULT_TOPOLOGY, default_ends
from networks import document
from running import ebitflow, until

pytestmark = pytest.mark.slow


@pytest.fixture
def triangle(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(document("AB BC AC")))
    return tmp_path / "net.json"


@pytest.mark.parametrize("strategy", ["code", "optimal"])
def test_the_default_network_needs_purification_and_two_paths(strategy):
    topology = load_topology(DEFAULT_TOPOLOGY)
    result = plan(topology, *default_ends(topology), strategy=strategy)
    assert any(step.op == "purify" for step in result.steps)
    assert len({protocol.routes[0] for protocol in result.protocols}) >= 2


def test_json_reports_each_request(triangle):
    done = ebitflow(
        "demo", triangle, "--request", "A", "B", "--request", "C", "A", "--seconds", 2, "--json"
    )
    result = json.loads(done.stdout)
    assert result["agent_processes"] == 3
    assert [(r["source"], r["destination"]) for r in result["requests"]] == [("A", "B"), ("C", "A")]
    for request in result["requests"]:
        assert request["planned_bps"] > 200 and request["delivered_bps"] > 0
        assert request["delivered_fidelity"] == pytest.approx(request["planned_fidelity"], abs=0.06)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_no_process_is_left_behind(triangle, stop):
    command = [*EBITFLOW, "demo", triangle, "--seconds", "0.5", "--speed", "1", "--hold"]
    last_line = "with A-B cut" if stop == signal.SIGINT else "Request A to B"
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as demo:
        try:
            assert any(last_line in line for line in demo.stdout)
            family = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(stop)
        assert "Traceback" not in demo.stdout.read()
    assert len(family) >= 8
    until(lambda: all(not p.is_running() or p.status() == "zombie" for p in family))
