"""Our planner, executors and processes on SeQUeNCe's hardware."""

import json
import math

import pytest

from ebitflow import Client, load_topology, simulate
from ebitflow.demo.cluster import Cluster
from ebitflow.research.bench.sequence import race
from ebitflow.research.bench.sequence_chains import Chain
from running import Lab, ebitflow, settled


def test_the_driver_conforms():
    done = ebitflow("conformance", "A", "B", "C", "--driver", "sequence", "--option", "seed=1")
    assert done.returncode == 0 and done.stdout.count("passed") >= 6, done.stdout + done.stderr


def test_the_driver_names_a_node_that_its_file_lacks(tmp_path):
    (path := tmp_path / "net.json").write_text(json.dumps(Chain(3, 2).config()))
    nodes = ("r0", "r1", "r9")
    done = ebitflow("conformance", *nodes, "--driver", "sequence", "--option", f"topology={path}")
    assert done.returncode == 2 and "'r9'" in done.stderr


def test_with_our_agents_real_time_we_beat_the_manager_and_deliver_our_plan():
    row = race(Chain(4, 10, raw_fidelity=0.95), raw_pairs=700)
    assert row.manager_fidelity == pytest.approx(0.832, abs=0.003)
    assert row.delivered_bps > 1.3 * row.manager_bps > 0 and row.kept_bps > row.manager_bps
    assert row.delivered_bps == pytest.approx(row.planned_bps, abs=4 * row.delivered_bps_error)
    assert row.delivered_fidelity == pytest.approx(row.planned_fidelity, abs=0.003)


def test_a_plan_for_short_lived_qubits_does_not_count_on_moving_them_for_free():
    chain = Chain(5, 10, coherence_s=0.1)
    run = simulate(load_topology(chain.config()), *chain.ends, pairs=200, backend="sequence")
    assert run.delivered_fidelity == pytest.approx(run.planned_fidelity, abs=0.003)


def test_a_topology_of_our_own_format_delivers_its_plan():
    hardware = {"memory_qubits": 2, "t2_s": 0.1, "tick_s": 1e-4, "swap_success": 0.9}
    links = [{"a": a, "b": b, "rate_hz": 200, "length_km": 10} for a, b in ("AB", "BC")]
    topology = load_topology({"hardware": hardware, "links": links})
    run = simulate(topology, "A", "C", pairs=200, backend="sequence")
    assert run.delivered_bps == pytest.approx(run.planned_bps, abs=4 * run.delivered_bps_error)
    assert run.delivered_bps_error < 0.1 * run.planned_bps


def test_a_request_to_real_processes_yields_pairs_on_sequence():
    topology = load_topology(Chain(3, 4).config())
    with (
        Cluster(topology, backend="sequence", speed=0.02, seed=1) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        status = settled(client, request := client.open_request("r0", "r2"))
        lab = Lab(cluster.address("testbed"))
        got = lab.wait_for_pairs(request, 40)
        assert lab.read().misdelivered == 0
    planned = status.planned_fidelity
    assert planned == pytest.approx(0.944, abs=0.005)
    assert got.fidelity > planned - 4 * math.sqrt(planned * (1 - planned) / got.pairs)
