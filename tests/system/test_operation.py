"""Terms, limits, security and an operator's tools, on one network with TLS everywhere."""

import asyncio
import json
import re
import shutil
import ssl
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import aiomqtt
import grpc
import pytest

from ebitflow import Client, InputError, NotFoundError, ServiceError, load_topology
from ebitflow.daemon.shell.store import Store
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.mosquitto import run_mosquitto
from ebitflow.deployment.certificates import secure_network
from ebitflow_api.service import rpc
from ebitflow_api.service.address import split
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import control_pb2, controller_pb2, telemetry
from ebitflow_api.v1.control_pb2_grpc import ControlStub
from ebitflow_api.v1.controller_pb2_grpc import ControllerStub
from ebitflow_api.v1.peer_pb2_grpc import PeerStub
from ebitflow_api.v1.testbed_pb2_grpc import TestbedStub as LabStub
from running import (
    Lab,
    borrowing,
    ebitflow,
    links_of,
    needs_mosquitto,
    settled,
    status_when,
    until,
)

pytestmark = [pytest.mark.slow, needs_mosquitto]

A, B, C = "a/+/#", 'it\'s "B"; --', "../東京"
LINKS = [
    {"a": a, "b": b, "id": key, "rate_hz": 300}
    for a, b, key in ((A, B, "ab"), (B, C, "bc"), (A, C, "ac"))
]


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls") / "certs"
    clients = [Identity.of("client", name) for name in ("one", "two", "hasty", "lost")]
    secure_network(folder, [A, B, C], clients)
    return folder


@pytest.fixture(scope="module")
def cluster(certs):
    shipped = (Path(__file__).parents[2] / "deploy/mosquitto.conf").read_text()
    config = shipped.replace("listener 8883", "").replace("/etc/ebitflow", str(certs.parent))
    settings = {"max_open_requests": 4, "max_calls_per_s": 100}
    with (
        run_mosquitto(config) as broker,
        Cluster(
            load_topology({"links": LINKS}),
            settings,
            certificates=certs,
            broker=broker,
        ) as running,
    ):
        yield running


@pytest.fixture
def connect(cluster, certs):
    return lambda name: Client(cluster.address("controller"), tls=name and certs / name)


@pytest.fixture(scope="module")
def lab(cluster, certs):
    return Lab(cluster.address("testbed"), Credentials(certs / "operator.admin"))


@pytest.fixture
def operator(cluster, connect, lab):
    with connect("operator.admin") as client, borrowing(cluster, client, lab):
        yield client


def as_node(certs, node):
    return Credentials(certs / Identity.of("node", node).common_name)


def fetch(cluster, certs, name, path):
    context = Credentials(certs / name).context(ssl.Purpose.SERVER_AUTH)
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    with opener.open(f"https://{cluster.address('http')}{path}") as response:
        return response.read().decode()


def test_awkward_names_work_throughout(cluster, lab, operator):
    request = settled(operator, operator.open_request(A, C))
    assert lab.wait_for_pairs(request, 200).fidelity > 0.88
    lab.set_link("bc", rate_hz=0)
    status_when(operator, request, lambda s: links_of(s) == {"ac"} and s.delivered_bps)
    lab.set_link("bc")
    status_when(operator, request, lambda s: len(links_of(s)) == 3)
    for line in cluster.services["controller"].log.read_text().splitlines():
        assert json.loads(line)["event"]


def test_a_guarantee_that_cannot_be_met_says_what_could_be_had(operator):
    most_bps = settled(operator, operator.open_request(A, C, guaranteed_rate=100)).planned_bps
    with pytest.raises(ServiceError, match="at most") as refusal:
        operator.open_request(C, A, guaranteed_rate=1e6)
    offered = float(re.search(r"at most ([\d.]+)", str(refusal.value))[1])
    assert refusal.value.code == "FAILED_PRECONDITION"
    assert offered == pytest.approx(most_bps - 100, rel=0.02)
    assert not settled(
        operator, operator.open_request(C, A, guaranteed_rate=offered)
    ).guarantee_broken


def test_requests_keep_to_their_terms(operator):
    capped = settled(
        operator, operator.open_request(A, B, unit="pairs", min_fidelity=0.985, max_rate=20)
    )
    assert capped.planned_rate_hz == pytest.approx(20, rel=1e-3)
    assert all(protocol.fidelity >= 0.985 for protocol in capped.protocols)
    *_, last = operator.watch(operator.open_request(A, C, target=100).id)
    assert last.state == "completed" and last.promised_bits >= 100
    *_, last = operator.watch(operator.open_request(A, C, end_time_s=time.time() + 2).id)
    assert last.state == "expired"
    hopeless = operator.open_request(A, C, min_fidelity=0.9999)
    assert "0.9999" in status_when(operator, hopeless, lambda s: s.state == "blocked").reason


def test_an_idempotency_key_is_its_owners_and_stands_for_its_terms(connect, operator):
    with connect("client.one") as one, connect("client.two") as two:
        first = one.open_request(A, C, idempotency_key="k")
        assert one.open_request(A, C, idempotency_key="k").id == first.id
        assert two.open_request(A, C, idempotency_key="k").id != first.id
        with pytest.raises(ServiceError, match="other terms"):
            one.open_request(A, B, idempotency_key="k")


def test_limits_are_refused_at_once(connect, operator):
    for _ in range(4):
        operator.open_request(A, C)
    with pytest.raises(ServiceError, match="limit of 4 open requests"):
        operator.open_request(A, C)
    with pytest.raises(ServiceError, match="larger than max"):
        operator.open_request(A, "x" * (rpc.MAX_MESSAGE_BYTES + 1))
    with (
        connect("client.hasty") as hasty,
        ThreadPoolExecutor(16) as threads,
        pytest.raises(ServiceError, match="100 calls a second"),
    ):
        list(threads.map(lambda _: hasty.list_requests(), range(5000)))
    assert operator.network()


def test_a_client_reaches_only_its_own_requests(connect, operator):
    with connect("client.one") as one, connect("client.two") as two:
        request = one.open_request(A, C)
        assert two.list_requests() == []
        for call in (two.get_request, two.close_request, lambda key: next(two.watch(key))):
            with pytest.raises(NotFoundError):
                call(request.id)
        for call in (two.reload_topology, lambda: two.drain(node=B)):
            with pytest.raises(ServiceError, match="is for operator"):
                call()
        assert next(one.pairs(request.id, A)).partner == C
        assert operator.close_request(request.id).owner == "client.one"


def test_strangers_are_refused(cluster, certs, connect, tmp_path):
    secure_network(tmp_path, [])
    foreign = [
        (tmp_path / "operator.admin" / name).read_bytes() for name in ("key.pem", "cert.pem")
    ]
    for key_and_certificate in ([], foreign):
        credentials = grpc.ssl_channel_credentials(
            (certs / "ca.pem").read_bytes(), *key_and_certificate
        )
        with (
            grpc.secure_channel(cluster.address("controller"), credentials) as channel,
            pytest.raises(grpc.RpcError) as error,
        ):
            ControllerStub(channel).GetNetwork(controller_pb2.GetNetworkRequest(), timeout=20)
        assert error.value.code() == grpc.StatusCode.UNAVAILABLE
    with connect(None) as plain, pytest.raises(ServiceError, match="not available"):
        plain.network()
    with (
        connect(as_node(certs, B).folder) as node,
        pytest.raises(ServiceError, match="is for client"),
    ):
        node.open_request(A, C)


async def test_a_node_cannot_pose_as_another_over_grpc(cluster, certs, operator):
    tls, as_a = as_node(certs, B), rpc.node_metadata(A)
    hello = control_pb2.AgentMessage(hello={"node": A, "peer_address": "127.0.0.1:1"})
    agent_c = next(node.address for node in operator.network().nodes if node.name == C)
    async with (
        rpc.channel(cluster.address("controller"), tls, Identity("controller")) as controller,
        rpc.channel(cluster.address("testbed"), tls, Identity("testbed")) as testbed,
        rpc.channel(agent_c, tls, Identity.of("node", C)) as peer,
        rpc.channel(agent_c, tls, Identity.of("node", A)) as wrong_peer,
    ):
        await (attach := ControlStub(controller).Attach()).write(hello)
        for call in (
            attach,
            LabStub(testbed).Operate(metadata=as_a),
            PeerStub(peer).Tell(metadata=as_a),
        ):
            assert await call.code() == grpc.StatusCode.PERMISSION_DENIED
        told = PeerStub(wrong_peer).Tell(metadata=rpc.node_metadata(B))
        assert await told.code() == grpc.StatusCode.UNAVAILABLE


async def test_a_node_cannot_pose_as_another_over_mqtt(cluster, certs, operator):
    broker = split(cluster.address("broker"))
    context = as_node(certs, B).context(ssl.Purpose.SERVER_AUTH)
    before = operator.network().dropped_telemetry
    forged = telemetry.Report(node=A, session="x", sequence=1, links=()).model_dump_json()
    async with aiomqtt.Client(*broker, tls_context=context) as impostor:
        # The controller would count each of these as dropped, but only the last may reach it.
        for topic in (telemetry.report_topic(A), telemetry.AUDIT_TOPIC):
            await impostor.publish(topic, "junk")
        await impostor.publish(telemetry.report_topic(B), forged)
    await asyncio.to_thread(until, lambda: operator.network().dropped_telemetry > before)
    assert operator.network().dropped_telemetry == before + 1
    with pytest.raises(aiomqtt.MqttError):
        anonymous = ssl.create_default_context(cafile=certs / "ca.pem")
        async with aiomqtt.Client(*broker, tls_context=anonymous, timeout=1):
            pass


def test_a_drained_node_or_link_leaves_the_plan(operator):
    request = operator.open_request(A, C)
    for target, links in (({"node": B}, {"ac"}), ({"link": "ac"}, {"ab", "bc"})):
        operator.drain(**target)
        status_when(operator, request, lambda s, links=links: links_of(s) == links)
        operator.drain(**target, undo=True)
    status_when(operator, request, lambda s: len(links_of(s)) == 3)


def test_a_reload_takes_a_good_topology_and_keeps_the_old_for_a_bad_one(cluster, operator):
    request, whole = operator.open_request(A, C), cluster.topology_file.read_text()
    cluster.topology_file.write_text(whole.replace("0.98}", "98}"))
    with pytest.raises(InputError, match=r"fidelity is 98.*old topology stays"):
        operator.reload_topology()
    status_when(operator, request, lambda s: len(links_of(s)) == 3)
    for text, holds in (
        (json.dumps({"links": LINKS[:2]}), lambda s: links_of(s) == {"ab", "bc"}),
        (json.dumps({"links": LINKS[:1]}), lambda s: "no longer in the topology" in s.reason),
        (whole, lambda s: len(links_of(s)) == 3),
    ):
        cluster.topology_file.write_text(text)
        operator.reload_topology()
        status_when(operator, request, holds)


def test_metrics_serve_every_alert_and_only_those_allowed(cluster, certs, operator):
    status_when(operator, operator.open_request(A, C), lambda s: s.delivered_bps)
    text = fetch(cluster, certs, "monitor", "/metrics")
    alerts = (Path(__file__).parents[2] / "deploy/alerts.yml").read_text()
    for name in {
        *re.findall(r"ebitflow_(?!keys_)\w+", alerts),
        "ebitflow_request_delivered_bps",
        "ebitflow_inner_seconds_count",
    }:
        assert re.search(rf"^{name}[ {{]", text, re.MULTILINE), name
    for name in ("authority", "broker", "controller", "monitor", as_node(certs, A).folder.name):
        assert f'expiry_timestamp_seconds{{identity="{name}"}}' in text
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(cluster, certs, "client.one", "/metrics")


def test_the_dashboard_shows_a_client_only_its_own(cluster, certs, connect, operator):
    with connect("client.one") as one:
        request = one.open_request(A, C)
    path = f"/state?request={request.id}"
    assert request.id in fetch(cluster, certs, "client.one", path)
    assert request.id in fetch(cluster, certs, "operator.admin", path)
    assert request.id not in fetch(cluster, certs, "client.two", path)
    with pytest.raises(urllib.error.HTTPError, match="403"):
        fetch(cluster, certs, as_node(certs, B).folder, "/")


def test_a_running_controller_is_backed_up_by_operators_alone(cluster, certs, operator, tmp_path):
    request, backup = operator.open_request(A, C), tmp_path / "backup.db"
    command = ["backup", backup, "--controller", cluster.address("controller"), "--tls"]
    refused = ebitflow(*command, certs / "client.one")
    assert refused.returncode == 1 and not backup.exists()
    assert "1 open and" in ebitflow(*command, certs / "operator.admin").stdout
    assert ebitflow("restore", backup, tmp_path / "store.db").returncode == 0
    with closing(Store(tmp_path / "store.db")) as store:
        assert [r.id for r in store.saved.requests if not r.ending] == [request.id]


def test_one_command_ends_a_lost_keys_streams_everywhere(
    cluster, certs, connect, operator, tmp_path
):
    """The authority's folder is elsewhere, so services learn of it only by the network."""
    elsewhere = shutil.copytree(certs, tmp_path / "certs")
    with connect("client.lost") as lost:
        request = lost.open_request(A, C)
        streams = [lost.watch(request.id), lost.pairs(request.id, A)]
        assert all(map(next, streams))
        flags = ["--controller", cluster.address("controller")]
        assert ebitflow("revoke", elsewhere, "client.lost", *flags).returncode == 0
        for stream in streams:
            with pytest.raises(ServiceError, match=r"client\.lost is revoked"):
                list(stream)
    with pytest.raises(urllib.error.HTTPError, match="401"):
        fetch(cluster, certs, "client.lost", "/")
    assert next(operator.pairs(request.id, A))
    with closing(Store(Path(shutil.copy(cluster.folder / "controller.db", tmp_path)))) as store:
        assert store.revocations == (elsewhere / "crl.pem").read_bytes()
