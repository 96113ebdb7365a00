"""Key services as processes, on a network of real agents in which everything uses TLS."""

import json
import socket
import ssl
import urllib.error
import urllib.request

import pytest

from ebitflow import Client, ServiceError, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.keys import KeyOptions, KeyServices
from ebitflow.deployment.certificates import secure_network
from ebitflow.keys.config import Settings
from ebitflow_api.service.identity import Credentials
from networks import document
from running import Lab, until

pytestmark = pytest.mark.slow

BLOCK_PAIRS = 10_000


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    certs = tmp_path_factory.mktemp("network") / "certs"
    secure_network(certs, "AC")
    topology = load_topology(document("AC", 10_000, 0.9995, p1=1, p2=1, eta=1))
    # With no broker, and no repeater to blame, the controller lets blocks pass an attacked link.
    with socket.socket() as no_broker:
        no_broker.bind(("127.0.0.1", 0))
        broker = f"127.0.0.1:{no_broker.getsockname()[1]}"
        options = {"certificates": certs, "broker": broker, "report_s": 60, "seed": 1}
        with Cluster(topology, {"probe_share": 0.001}, **options) as running:
            yield running


@pytest.fixture(scope="module")
def keys(cluster):
    options = KeyOptions(cluster.folder, Settings(BLOCK_PAIRS, max_keys=2))
    return KeyServices(cluster, [("A", "C")], options)


@pytest.fixture
def lab(cluster):
    return Lab(cluster.address("testbed"), Credentials(cluster.certificates / "operator.admin"))


def connect(cluster, name):
    return Client(cluster.address("controller"), tls=cluster.certificates / name)


def call(cluster, keys, node, path):
    """The answer, or None for 503."""
    context = Credentials(cluster.certificates / f"sae.{node}").context(ssl.Purpose.SERVER_AUTH)
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    url = f"{keys.endpoints[node].url}/api/v1/keys/{path}"
    try:
        with urllib.request.build_opener(*handlers).open(url, timeout=60) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        with error:
            assert error.code == 503, error.read()
        return None


def agreed_key(cluster, keys, master, slave, size=64):
    sent = until(lambda: call(cluster, keys, master, f"sae.{slave}/enc_keys?size={size}"))
    [key] = sent["keys"]
    assert call(cluster, keys, slave, f"sae.{master}/dec_keys?key_ID={key['key_ID']}") == sent
    return key["key"]


def test_no_key_results_while_every_pair_is_intercepted_and_resent(cluster, keys, lab):
    # Measuring a qubit in Z and sending the result on is a Z error half of the time, and likewise
    # in X. So with a fair coin for the basis, the attack is exactly this channel.
    lab.set_link("A-C", errors=(0.25, 0, 0.25))
    try:
        keys.start()
        for node, peer in ("AC", "CA"):
            block = next(s.last_block for s in keys.watch(node, peer) if s.last_block)
            assert block.pairs == BLOCK_PAIRS and "too many errors" in block.discarded
            assert block.x_error_rate == pytest.approx(0.25, abs=0.07)
            assert call(cluster, keys, node, f"sae.{peer}/enc_keys?size=64") is None
    finally:
        lab.set_link("A-C")
    agreed_key(cluster, keys, "A", "C")


@pytest.mark.parametrize("victim", "AC")
def test_keys_agree_after_either_service_is_killed_in_mid_block(cluster, keys, lab, victim):
    if "keys.A" not in cluster.services:
        keys.start()
    next(status for status in keys.watch("A", "C") if status.state.startswith("paused"))
    # The link is slowed and then cut, which holds the block unfinished.
    lab.set_link("A-C", rate_hz=1000)
    start = lab.read()
    try:
        served = [agreed_key(cluster, keys, "C", "A", size=256)]
        next(status for status in keys.watch("A", "C") if status.state.startswith("collecting"))
        with connect(cluster, "keys.A") as client:
            [request] = client.list_requests()
            until(lambda: lab.read().since(start, request.id).pairs >= 10)
            lab.set_link("A-C", rate_hz=0)
            keys.child(victim).process.kill()
            keys.start(victim)
            until(lambda: client.get_request(request.id).state == "closed")
    finally:
        lab.set_link("A-C")
    served += [agreed_key(cluster, keys, *ends) for ends in ("AC", "CA")]
    assert len(set(served)) == 3


def test_raw_key_is_given_once_and_to_the_key_service_of_its_own_node_alone(cluster, keys):
    with connect(cluster, "keys.A") as owner:
        request = owner.open_request(
            "A", "C", unit="pairs", min_fidelity=0.9, target=5, measure="random"
        )
        assert len(list(owner.pairs(request.id, "A", start=0))) == 5
        with pytest.raises(ServiceError, match="gives out once"):
            next(owner.pairs(request.id, "A", start=0))
    for name, node in (("keys.A", "C"), ("keys.C", "A"), ("operator.admin", "A")):
        with connect(cluster, name) as client, pytest.raises(ServiceError) as refused:
            next(client.pairs(request.id, node, start=0))
        assert refused.value.code == "PERMISSION_DENIED"
