"""A node that a reload takes out of the topology, and another puts back."""

import json

import pytest

from ebitflow import Client, load_topology
from ebitflow.demo.cluster import Cluster
from running import Lab, needs_mosquitto, until

LINKS = [{"a": a, "b": b, "rate_hz": 300} for a, b in ("AB", "BC")]


@pytest.mark.slow
@needs_mosquitto
def test_a_node_that_is_removed_and_put_back_delivers_again_on_reserved_qubits():
    whole = {"hardware": {"memory_qubits": 2}, "links": LINKS}
    with (
        Cluster(load_topology(whole)) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        lab, request = Lab(cluster.address("testbed")), client.open_request("A", "C")
        lab.wait_for_pairs(request, 20)
        cluster.topology_file.write_text(json.dumps({**whole, "links": LINKS[:1]}))
        client.reload_topology()
        until(lambda: "leaves its device alone" in cluster.agents["C"].log.read_text())
        cluster.topology_file.write_text(json.dumps(whole))
        client.reload_topology()
        assert lab.wait_for_pairs(request, 50).fidelity > 0.8
