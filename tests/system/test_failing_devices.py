"""Real processes on devices that fail."""

import sys
from pathlib import Path

import pytest
from scipy.stats import binom

from ebitflow import Client
from ebitflow.demo.cluster import Cluster
from networks import network
from running import Lab, settled, until

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("rules", [{}, {"rule_s": 1e-5}], ids=["agents", "rules"])
def test_five_nodes_with_two_qubits_deliver_while_one_call_in_twelve_fails(tmp_path, rules):
    topology = network("AB BC CD DE", 100, 0.99, memory_qubits=2, t_cut_s=30, **rules)
    faulty = sys.executable, str(Path(__file__).with_name("faulty.py")), str(tmp_path)
    (tmp_path / "fail").touch()
    with (
        Cluster(topology, {"effort": 0.05}, programs=dict.fromkeys("ABCDE", faulty)) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        request = client.open_request("A", "E", unit="pairs", min_fidelity=0.85)
        status, lab = settled(client, request), Lab(cluster.address("testbed"))
        first = lab.read()
        lab.wait_for_pairs(request, 200)
        last = lab.read()
        got = last.since(first, request.id)
        # A single qubit that waited for t_cut would cost more than this allows.
        assert got.pairs / (last.time_s - first.time_s) > status.planned_rate_hz / 5
        assert got.fidelity >= binom.ppf(1e-5, got.pairs, status.planned_fidelity) / got.pairs
        assert last.misdelivered == 0
        until(lambda: all("the laser is cold" in n.device_fault for n in client.network().nodes))
        assert "the laser is cold" in cluster.agents["C"].log.read_text()


def test_rules_go_on_soon_after_an_agent_or_the_testbed_restarts():
    topology = network("AB BC", 100, 0.99, memory_qubits=2, t_cut_s=100, rule_s=1e-5)
    with (
        Cluster(topology, {"effort": 0.05}) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        request = client.open_request("A", "C", unit="pairs", min_fidelity=0.85, measure="Z")
        lab = Lab(cluster.address("testbed"))
        for restart, name in ((cluster.start_agents, "B"), (cluster.start, "testbed")):
            lab.wait_for_pairs(request, 50)
            restart(name)
        # Waiting for t_cut would take longer than these allow.
        assert lab.wait_for_pairs(request, 100).fidelity > 0.85
        assert lab.read().misdelivered == 0
