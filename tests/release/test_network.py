"""One network in batches under today's controller, with released agents and drivers.

    A - b - C - d - LATECOMER     P - q - R, with limited memory     X - Y - Z, on the old driver

The nodes in lower case run the released agent.
"""

import pytest

from ebitflow import ServiceError
from release import mixed, observed
from release.facts import FIRST_RELEASE, RELEASES, check, pinned
from release.programs import Program
from running import settled

pytestmark = pytest.mark.slow

NEW, OLD, DRIVEN = "ACPR", "BDQ", "XYZ"
TOPOLOGY = {
    # The usual period of batches, stated so that no plan counts on a quicker reaction.
    "hardware": {"tick_s": 0.02},
    "nodes": [{"name": name, "hardware": {"memory_qubits": 40}} for name in "PQR"],
    "links": [
        *observed.links(["AB", "BC", "CD", ("D", observed.LATECOMER), "PQ", "QR"]),
        *({"a": a, "b": b, "rate_hz": 100, "fidelity": 1} for a, b in ("XY", "YZ")),
    ],
}


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def cluster(old_program):
    with mixed.MixedCluster(TOPOLOGY, NEW, OLD, old_program) as running:
        yield running


@pytest.fixture
def client(cluster):
    with cluster.client() as connected:
        yield connected


def test_a_running_network_keeps_its_json_metrics_and_mqtt(release, cluster, client):
    check(pinned(release, "online"), observed.online(Program(), cluster)[0])


@pytest.mark.usefixtures("needs_old_program")
@pytest.mark.parametrize(
    "ends",
    [
        pytest.param("AC", id="repeater"),
        pytest.param("BC", id="first end"),
        pytest.param("AB", id="second end"),
        pytest.param("BD", id="both ends"),
        pytest.param("AD", id="old and new repeaters"),
        pytest.param("PR", id="repeater with limited memory"),
        pytest.param("QR", id="end with limited memory"),
    ],
)
def test_a_released_agent_works_beside_new_ones(cluster, client, ends):
    # Above the links' own fidelity for neighbours, and above one swap's for the others.
    floor = 0.96 if ends in ("AB", "BC", "QR") else 0.92
    status = settled(client, client.open_request(*ends, unit="pairs", min_fidelity=floor))
    assert any(protocol.purifications for protocol in status.protocols)
    mixed.check_delivery(cluster, client, status, status.planned_fidelity, pace=1 / 2)


@pytest.mark.usefixtures("needs_old_program")
def test_a_released_end_serves_a_target_and_does_all_else_that_it_could(release, client):
    for ends in ("AB", "BC"):
        request = client.open_request(*ends, target=20)
        assert list(client.watch(request.id))[-1].state == "completed"
    if release == FIRST_RELEASE:
        with pytest.raises(ServiceError, match="the agent of B is too old to measure"):
            client.open_request("A", "B", measure="Z")
        with pytest.raises(ServiceError, match="the agent of B is too old to replay"):
            next(client.pairs(request.id, "B", start=0))
        return
    for ends, measure in (("AB", "X"), ("BC", "Y"), ("BD", "Z"), ("AD", "random")):
        mixed.check_measured_target(client, ends, measure, 0.88, floor=0.88, target=300)
    for ends in ("AB", "BC"):
        mixed.check_final_count(client, ends)


@pytest.mark.usefixtures("needs_old_program")
def test_a_released_client_opens_and_reads_a_request(old_program, cluster, client):
    at = ("--controller", cluster.address("controller"))
    key = old_program.json("request", "open", "A", "C", *at)["id"]
    assert old_program.first_line("request", "pairs", key, "A", *at)["partner"] == "C"
    assert old_program.json("request", "close", key, *at)["state"] == "closed"


@pytest.mark.usefixtures("needs_old_program")
def test_released_ends_serve_and_released_clients_list_a_request_for_key(
    release, old_program, cluster, client
):
    # Agents of the first release can repeat, but not measure.
    request = client.open_request(*"AC" if release == FIRST_RELEASE else "BD", unit="key")
    assert settled(client, request).key.bps > 0
    [listed] = old_program.json("request", "list", "--controller", cluster.address("controller"))
    assert (listed["unit"], client.list_requests()[0].unit) == ("pairs", "key")
    at = ("--controller", cluster.address("controller"))
    assert old_program.json("request", "close", request.id, *at)["unit"] == "pairs"
    request = client.open_request(request.source, request.destination, unit="key", target=200)
    assert list(client.watch(request.id))[-1].state == "completed"
    one, other = mixed.read_whole(client, request)
    assert len(one) == 200 and {pair.basis for pair in one + other} == {"X", "Z"}


@pytest.fixture
def with_driver(release, tmp_path):
    return mixed.with_driver(release, "ideal_driver:IdealDriver", tmp_path)


def test_a_released_driver_conforms(with_driver):
    mixed.check_conformance(with_driver, DRIVEN)


def test_a_released_driver_delivers_entangled_pairs(with_driver, cluster, client, tmp_path):
    with mixed.witnessed(with_driver, cluster, DRIVEN, tmp_path) as log:
        mixed.check_witnessed(client, "XZ", log, "batch")
