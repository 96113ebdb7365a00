"""One network under today's controller, with released agents and drivers beside today's.

    A - b - C - d - LATECOMER     P - q - R, with limited memory     X - Y - Z, on the old driver

The nodes in lower case run the released agent. Agents of one kind share a process.
"""

from collections import defaultdict
from itertools import islice

import pytest
from scipy.stats import binom

from ebitflow import Client, ServiceError, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import Child, stop
from ebitflow_agent.drivers import Basis
from release import observed
from release.facts import HERE, RELEASES, check, pinned
from release.programs import MissingCommit, Program, export, python_with, register
from running import Lab, settled, until

pytestmark = pytest.mark.slow

NEW, OLD, DRIVEN = "ACPR", "BDQ", "XYZ"
TOPOLOGY = {
    "nodes": [{"name": name, "hardware": {"memory_qubits": 40}} for name in "PQR"],
    "links": [
        *observed.links(["AB", "BC", "CD", ("D", observed.LATECOMER), "PQ", "QR"]),
        *({"a": a, "b": b, "rate_hz": 100, "fidelity": 1} for a, b in ("XY", "YZ")),
    ],
}


class MixedCluster(Cluster):
    def start_agents(self, *nodes):
        for group in [nodes] if len(nodes) == 1 else [NEW, OLD]:
            super().start_agents(*group)


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def old_program(release, tmp_path_factory):
    """Or the reason why there is none."""
    try:
        return Program(export(release, tmp_path_factory.mktemp(release)))
    except MissingCommit as reason:
        return reason


@pytest.fixture(scope="module")
def cluster(old_program):
    programs = dict.fromkeys(OLD, old_program.command) if isinstance(old_program, Program) else {}
    with MixedCluster(
        load_topology(TOPOLOGY),
        {"probe_share": 0.1, "ack_timeout_s": 20},
        seed=1,
        report_s=0.5,
        max_agent_processes=1,
        programs=programs,
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster.address("controller")) as connected:
        until(lambda: {*NEW, *OLD} <= nodes_up(connected))
        yield connected
        for request in connected.list_requests():
            connected.close_request(request.id)
    # pytest shows these if the test has failed.
    for child in (cluster.services["controller"], cluster.agents[OLD[0]]):
        print(child.log.read_text(errors="replace")[-3000:])


def nodes_up(client):
    return {node.name for node in client.network().nodes if node.state == "up"}


def test_a_running_network_keeps_its_json_metrics_and_mqtt(release, cluster, client):
    check(pinned(release, "online"), observed.online(Program(), cluster)[0])


@pytest.mark.parametrize(
    "ends",
    [
        pytest.param("AC", id="repeater"),
        pytest.param("BC", id="first end"),
        pytest.param("AB", id="second end"),
        pytest.param("BD", id="both ends"),
        pytest.param("PR", id="repeater with limited memory"),
        pytest.param("QR", id="end with limited memory"),
    ],
)
def test_a_released_agent_works_beside_new_ones(old_program, cluster, client, ends):
    if isinstance(old_program, MissingCommit):
        pytest.skip(str(old_program))
    # Above the links' own fidelity for neighbours, and above one swap's for the others.
    floor = 0.96 if ends in ("AB", "BC", "QR") else 0.92
    request = client.open_request(*ends, unit="pairs", min_fidelity=floor)
    status = settled(client, request)
    assert any(protocol.purifications for protocol in status.protocols)

    lab = Lab(cluster.address("testbed"))
    first = lab.read()

    def keeps_pace():
        """In the testbed's time, and in any one stretch, since a busy machine may spoil some."""
        start_s, pairs = lab.read().time_s, lab.wait_for_pairs(request, 100).pairs
        return pairs / (lab.read().time_s - start_s) > status.planned_rate_hz / 2

    until(keeps_pace)
    for end, partner in (ends, ends[::-1]):
        (pair,) = islice(client.pairs(request.id, end), 1)
        assert pair.partner == partner and pair.fidelity >= floor
    until(lambda: client.get_request(request.id).delivered_pairs)
    last = lab.read()
    got = last.since(first, request.id)
    assert got.fidelity >= binom.ppf(1e-6, got.pairs, status.planned_fidelity) / got.pairs
    assert last.misdelivered == first.misdelivered
    assert {*OLD} <= nodes_up(client)
    assert client.network().dropped_telemetry == 0


def test_a_released_end_serves_a_target_and_is_named_where_it_cannot_do_more(old_program, client):
    if isinstance(old_program, MissingCommit):
        pytest.skip(str(old_program))
    with pytest.raises(ServiceError, match="the agent of B is too old to measure"):
        client.open_request("A", "B", measure="Z")
    for ends in ("AB", "BC"):
        request = client.open_request(*ends, target=20)
        assert list(client.watch(request.id))[-1].state == "completed"
    with pytest.raises(ServiceError, match="the agent of B is too old to replay"):
        next(client.pairs(request.id, "B", start=0))


@pytest.fixture
def with_driver(release, tmp_path):
    """Today's program, with the release's example driver installed as a package of its own."""
    drivers = {"ideal": "ideal_driver:IdealDriver", "witness": "witness:Witness"}
    register(tmp_path, "lab", "1.0", {"ebitflow.drivers": drivers})
    return Program(python_with(tmp_path, HERE / release, HERE))


def test_a_released_driver_conforms(with_driver):
    status, output, errors = with_driver.run("conformance", *DRIVEN, "--driver", "ideal")
    assert status == 0 and "passed" in output, output + errors


def test_a_released_driver_delivers_entangled_pairs(with_driver, cluster, client, tmp_path):
    (log := tmp_path / "outcomes").touch()
    arguments = ["agent", *DRIVEN, "--driver", "witness", "--option", f"log={log}"]
    for service in ("controller", "broker"):
        arguments += [f"--{service}", cluster.address(service)]

    def parities():
        outcomes = defaultdict(dict)
        for line in log.read_text().split("\n")[:-1]:
            node, pair, outcome = line.split()
            outcomes[int(pair)][node] = int(outcome)
        return {pair: at["X"] ^ at["Z"] for pair, at in outcomes.items() if len(at) == 2}

    agents = Child(arguments, tmp_path / "agents.log", with_driver.command)
    try:
        agents.wait_ready()
        request = client.open_request("X", "Z")
        until(lambda: client.get_request(request.id).delivered_pairs and len(parities()) >= 60)
    finally:
        stop([agents])
        print(agents.log.read_text(errors="replace")[-3000:])
    # The devices are perfect, and the halves of Phi+ differ in Y alone.
    assert parities() == {pair: int(pair % 3 == Basis.Y) for pair in parities()}
