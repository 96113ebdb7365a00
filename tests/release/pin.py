"""Pins a release: runs that commit, and keeps what it declares, prints and stores.

    PYTHONPATH=tests python -m release.pin COMMIT

The result is the folder tests/release/COMMIT, which the tests find by themselves. Never edit it.
ebitflow has no example of a `ReservingDriver`, so add a `reserving_driver.py` for that release.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ebitflow import Client, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import stop
from release import keys, observed, stored
from release.facts import HERE
from release.programs import ROOT, Program, export
from running import until

# Every key of the native format and of the config, away from its default where that can run here.
_HARDWARE = {"p1": 0.999, "p2": 0.998, "eta": 0.997, "p_rotation": 0.9995, "swap_success": 0.9}
_HARDWARE |= {"t_cut_s": 2.5, "gate_s": 2e-5, "memory_qubits": 300}
_TOPOLOGY = {
    "hardware": _HARDWARE
    | {"window_s": 0.2, "signal_s_per_km": 4.9e-6, "tick_s": 0.01, "profile": "paper-pmd"}
    | {"r_local_hz": 900, "alpha_db_per_km": 0.2, "f0": 0.97}
    | {"dgd_ps_per_sqrt_km": 0.05, "coherence_ps": 2},
    "nodes": [
        {"name": "A", "position": [4.4, 52.0]},
        {"name": "B", "hardware": {"swap_success": 0.5, "memory_qubits": 200, "t_cut_s": 2}},
    ],
    "links": [
        *observed.links(["AB", "BC"]),
        {"a": "B", "b": "C", "id": "spare", "length_km": 30, "alpha_db_per_km": 0.3},
        {"a": "C", "b": observed.LATECOMER, "rate_hz": 100, "fidelity": 0.9},
    ],
}
_DECAYING = {
    "hardware": {"memory_qubits": 6, "t1_s": 20, "t2_s": 5, "t_cut_s": 4},
    "nodes": [{"name": "B", "hardware": {"memory_qubits": 8, "t1_s": 10, "t2_s": 3}}],
    "links": [
        *(link | {"rate_per_qubit_hz": 150} for link in observed.links(["AB", "BC"])),
        {"a": "C", "b": "D", "length_km": 20, "loss_db": 14, "delay_s": 3e-4, "fidelity": 0.99},
    ],
}
_CONFIG = {
    "version": 1,
    "topology": "topology.json",
    "profile": "paper-pmd",
    "default_length_km": 5,
    "listen": "127.0.0.1:0",
    "http": "off",
    "broker": "127.0.0.1:1",
    "store": "store.sqlite",
    "insecure": False,
    "policy": "max-min",
    "strategy": "code",
    "state_model": "bell-diagonal",
    "paths": 4,
    "top": 2,
    "resolution": 50,
    "effort": 0.5,
    "time_limit_s": 20,
    "workers": 1,
    "outer_period_s": 30,
    "inner_period_s": 0.02,
    "solve_timeout_s": 5,
    "ack_timeout_s": 10,
    "probe_share": 0.05,
    "max_open_requests": 2,
    "max_calls_per_s": 500,
}


def pin(commit):
    tree = ROOT / "build" / commit  # It stays, and the compiled planner with it.
    python = export(commit, tree)
    program = Program(python)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        (out := scratch / "out").mkdir()
        facts = json.loads(subprocess.check_output([*python, HERE / "declared.py"]))
        facts["offline"] = observed.offline(program, scratch)
        facts["demo"] = observed.demo(program, scratch)
        facts["keys"] = keys.observe(program, scratch)
        facts |= _write_files(program, scratch, out)
        facts |= _run_network(program, scratch, out)
        shutil.copy(tree / "examples/driver/ideal_driver.py", out)
        for name, table in facts.items():
            lines = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
            (out / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        shutil.copytree(out, HERE / commit, dirs_exist_ok=True)


def _write_files(program, scratch, out):
    for name, document in (("topology", _TOPOLOGY), ("decaying", _DECAYING)):
        (source := out / f"{name}-source.json").write_text(json.dumps(document, indent=1) + "\n")
        (out / f"{name}.json").write_text(program.output("topology", source, "--json"))
    for name, (topology, *arguments) in stored.PLANS.items():
        plan = program.output("plan", out / f"{topology}.json", *arguments, "--json")
        (out / f"{name}.json").write_text(plan)
    (out / "controller.json").write_text(json.dumps(_CONFIG, indent=1) + "\n")
    program.output("deploy", out / "topology.json", scratch / "bundle")
    shutil.copy(next(scratch.glob("bundle/**/controller.yaml")), out / "deployed.yaml")
    return {"claims": {name: stored.claims(program, out, name) for name in stored.PLANS}}


def _run_network(program, scratch, out):
    # Without the memory limits, under which probes are too rare to fill a report.
    topology, store = load_topology({"links": _TOPOLOGY["links"]}), scratch / _CONFIG["store"]
    names = ("broker", "controller", "testbed", *topology.nodes)
    settings = {"store": str(store), "probe_share": 0.2}
    programs = dict.fromkeys(names, program.command)
    with Cluster(topology, settings, report_s=0.25, programs=programs) as cluster:
        online, messages = observed.online(program, cluster)
        with Client(cluster.address("controller")) as client:
            _fill_store(client)
            epoch = client.network().epoch
        stop([cluster.services["controller"]])
    assert not list(scratch.glob(f"{store.name}-wal")), "the store was not closed"
    shutil.copy(store, out)
    shutil.copytree(out, scratch / "reopened")
    with stored.controller(program, scratch / "reopened") as at:
        contents = stored.contents(program, at)
    return {"online": online, "messages": messages, "store": {"epoch": epoch, "contents": contents}}


def _fill_store(client):
    """Leave requests in every state, of which two are open, and a drain of each kind."""

    def open_until(holds, *ends, **terms):
        key = client.open_request(*ends, **terms).id
        return until(lambda: holds(status := client.get_request(key)) and status)

    open_until(lambda s: s.count_is_final, "A", "B", target=20)
    open_until(lambda s: s.count_is_final, "B", "C", end_time_s=time.time() + 2)
    terms = {"unit": "pairs", "min_fidelity": 0.8}
    open_until(lambda s: s.count_is_final, "A", "C", **terms, target=30, measure="Y")
    closed = open_until(lambda s: s.delivered_pairs, "B", "A", **terms, measure="Z")
    client.close_request(closed.id)
    until(lambda: client.get_request(closed.id).count_is_final)
    terms |= {"guaranteed_rate": 2, "max_rate": 40, "measure": "random", "bias": 0.7}
    terms |= {"weight": 3, "end_time_s": 4e9, "target": 1e9, "idempotency_key": "clé"}
    open_until(lambda s: s.delivered_pairs, "C", "A", **terms)
    client.open_request("A", observed.LATECOMER)
    client.drain(node=observed.LATECOMER)
    client.drain(link="spare")


if __name__ == "__main__":
    pin(*sys.argv[1:])
