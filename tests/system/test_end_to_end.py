"""One network of real processes, used as clients and operators would."""

import asyncio
import json
import math
from itertools import islice

import aiomqtt
import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from ebitflow import AsyncClient, Client, InputError, NotFoundError, ServiceError
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.mosquitto import free_port, run_mosquitto
from ebitflow.demo.processes import stop
from ebitflow_api.service.address import split
from ebitflow_api.v1.telemetry import report_topic
from networks import network
from running import (
    Lab,
    borrowing,
    ebitflow,
    example,
    links_of,
    needs_mosquitto,
    settled,
    status_when,
    until,
)

SQUARE = network("AB BD AC CD", rate_hz=800)


@pytest.fixture(scope="module")
def cluster():
    with Cluster(SQUARE, {"probe_share": 0.2}, report_s=0.25) as running:
        yield running


@pytest.fixture
def client(cluster):
    lab = Lab(cluster.address("testbed"))
    with Client(cluster.address("controller")) as connected, borrowing(cluster, connected, lab):
        yield connected


def check_delivery(cluster, client):
    request = client.open_request("A", "D")
    status = status_when(client, request, lambda s: len(links_of(s)) == 4 and not s.improving)
    got = Lab(cluster.address("testbed")).wait_for_pairs(request, 2000)
    error = math.sqrt(got.fidelity * (1 - got.fidelity) / got.pairs)
    assert got.fidelity == pytest.approx(status.planned_fidelity, abs=5 * error)
    assert status_when(client, request, lambda s: s.delivered_bps and s.delivered_pairs)
    Lab(cluster.address("testbed")).set_link("A-B", rate_hz=0)
    status_when(client, request, lambda s: links_of(s) == {"A-C", "C-D"})
    Lab(cluster.address("testbed")).set_link("A-B")
    status_when(client, request, lambda s: len(links_of(s)) == 4)


def test_a_request_yields_pairs_as_planned_and_follows_a_cut(cluster, client):
    check_delivery(cluster, client)


@needs_mosquitto
@pytest.mark.slow
def test_the_same_through_mosquitto():
    with (
        run_mosquitto() as broker,
        Cluster(SQUARE, broker=broker, report_s=0.25) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        check_delivery(cluster, client)
        controller = cluster.services["controller"]
        family = psutil.Process(controller.process.pid).children()
        stop(cluster.children)
        assert {child.process.returncode for child in cluster.children} == {0}
        assert "Traceback" not in controller.log.read_text()
        until(lambda: all(not p.is_running() or p.status() == "zombie" for p in family))


def test_the_plan_follows_a_fidelity_that_only_the_testbed_knows(cluster, client):
    def takes_it_raw(status):
        return any(p.links == ("C-D",) and not p.purifications for p in status.protocols)

    request = client.open_request("C", "D", min_fidelity=0.92)
    assert takes_it_raw(before := settled(client, request))
    Lab(cluster.address("testbed")).set_link("C-D", fidelity=0.85)
    until(lambda: abs(client.network().links[3].fidelity - 0.85) < 0.04)
    after = status_when(client, request, lambda s: s.protocols and not takes_it_raw(s))
    assert after.planned_bps < 0.8 * before.planned_bps


async def test_a_watch_ends_with_its_request(cluster, client):
    async with AsyncClient(cluster.address("controller")) as other:
        request = await other.open_request("A", "B")
        states = []
        async for status in other.watch(request.id):
            states.append(status.state)
            if status.state == "active":
                await other.close_request(request.id)
        assert states[-2:] == ["active", "closed"]
        assert request.id not in [r.id for r in await other.list_requests()]
        assert request.id in [r.id for r in await other.list_requests(include_ended=True)]


def test_both_ends_stream_the_same_pairs(cluster, client):
    request = client.open_request("A", "D", max_rate=100)
    settled(client, request)
    at_a = client.pairs(request.id, "A")
    next(at_a)
    at_d = list(islice(client.pairs(request.id, "D"), 60))[10:]
    Lab(cluster.address("testbed")).wait_for_pairs(request, 20)
    client.close_request(request.id)
    ids = [pair.id for pair in at_a]
    assert len(ids) == len(set(ids))
    assert {pair.id for pair in at_d} <= set(ids)
    assert all(pair.partner == "A" and pair.fidelity > 0.85 for pair in at_d)


def test_bad_calls_get_their_status(client):
    with pytest.raises(NotFoundError, match="unknown node 'a'; did you mean 'A'"):
        client.open_request("a", "D")
    with pytest.raises(NotFoundError, match="unknown request"):
        client.close_request("nothing")
    for ends, terms in [("AA", {}), ("AD", {"weight": math.nan}), ("AD", {"min_fidelity": 98})]:
        with pytest.raises(InputError) as error:
            client.open_request(*ends, **terms)
        assert not isinstance(error.value, NotFoundError)
    with (
        Client(f"127.0.0.1:{free_port()}") as nobody,
        pytest.raises(ServiceError, match="not avail"),
    ):
        nobody.network()


def test_malformed_telemetry_is_counted_and_dropped(cluster, client):
    link = {"link": "A-B", "interval_s": 1.0, "rate_hz": 0.0}
    report = {"node": "A", "session": "x", "sequence": 1}
    payloads = [
        b"\xff",
        b"[" * 100_000,
        json.dumps(report | {"links": [link | {"rate_hz": math.nan}]}),
        json.dumps(report | {"links": [link | {"rate_hz": -1}]}),
        json.dumps(report | {"links": [link | {"mismatches": [1, 0, 0]}]}),
        json.dumps(report | {"links": [link, link | {"link": "C-D"}]}),
        json.dumps(report | {"node": "C", "links": [link | {"link": "C-D"}]}),
    ]

    async def publish():
        async with aiomqtt.Client(*split(cluster.address("broker"))) as mqtt:
            for payload in payloads:
                await mqtt.publish(report_topic("A"), payload, qos=1)

    before = client.network().dropped_telemetry
    asyncio.run(publish())
    until(lambda: client.network().dropped_telemetry == before + len(payloads))
    assert {link.state for link in client.network().links} == {"up"}


def test_health_and_reflection_are_served(cluster):
    with grpc.insecure_channel(cluster.address("controller")) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert answer.status == answer.SERVING
        assert "ebitflow.v1.Controller" in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_the_commands_manage_a_request(cluster, client):
    at = ("--controller", cluster.address("controller"))
    opened = json.loads(ebitflow("request", "open", "A", "D", "--json", *at).stdout)
    settled(client, client.get_request(opened["id"]))
    assert f"{opened['id']} A to D: active" in ebitflow("request", "list", *at).stdout
    assert "A - B - D" in ebitflow("request", "show", opened["id"], *at).stdout
    assert "C-D" in ebitflow("status", *at).stdout
    assert "closed" in ebitflow("request", "close", opened["id"], *at).stdout
    assert ebitflow("request", "open", "A", "Q", *at).returncode == 2


def test_an_agent_stays_small(cluster):
    assert psutil.Process(cluster.agents["B"].process.pid).memory_info().rss < 100e6


@pytest.mark.parametrize(
    ("script", "says"),
    [("consume_pairs.py", "with D, fidelity 0.9"), ("client_from_protos.py", "COMPLETED")],
)
def test_the_client_examples_run(cluster, client, script, says):
    assert says in example(script, cluster.address("controller"), "A", "D")
