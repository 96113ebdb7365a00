"""Readers, and agents that are refused, on one network of real processes."""

import asyncio
import json
import math
import subprocess
import sys
import time

import aiomqtt
import grpc
import pytest
from structlog.testing import capture_logs

from ebitflow import Client, InputError, ServiceError
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import stop
from ebitflow_agent.drivers import DeviceError, Driver, DriverConfig, Result
from ebitflow_agent.runtime import rounds
from ebitflow_agent.runtime.agent import AgentConfig, run_agents
from ebitflow_api.service import tasks
from ebitflow_api.service.address import split
from ebitflow_api.v1.controller_pb2 import Terms
from ebitflow_api.v1.controller_pb2_grpc import ControllerStub
from ebitflow_api.v1.pairs_pb2 import StreamPairsRequest
from ebitflow_api.v1.pairs_pb2_grpc import PairsStub
from ebitflow_api.v1.telemetry import NODES, Report, report_topic
from networks import network
from running import Lab, answers, borrowing, ebitflow, example, status_when, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    square = network("AB BD AC CD", rate_hz=1500)
    with Cluster(square, report_s=0.25, max_agent_processes=2) as running:
        yield running


@pytest.fixture
def client(cluster):
    lab = Lab(cluster.address("testbed"))
    with Client(cluster.address("controller")) as connected, borrowing(cluster, connected, lab):
        yield connected


def open_pairs(client, target, **terms):
    return client.open_request("A", "D", unit="pairs", min_fidelity=0.85, target=target, **terms)


def read_both(client, request, count):
    at_a, at_d = (list(client.pairs(request.id, end, start=0)) for end in "AD")
    assert [pair.index for pair in at_a] == [pair.index for pair in at_d] == list(range(count))
    assert [pair.id for pair in at_a] == [pair.id for pair in at_d]
    assert len({pair.id for pair in at_a}) == count
    status = status_when(client, request, lambda s: s.count_is_final)
    assert status.delivered_pairs == count
    return at_a, at_d


@pytest.mark.parametrize("measure", [None, "random"])
@pytest.mark.parametrize("target", [1, 10, 1000])
def test_late_readers_get_exactly_the_target(client, target, measure):
    request = open_pairs(client, target, measure=measure)
    status_when(client, request, lambda s: s.state == "completed")
    at_a, at_d = read_both(client, request, target)
    for pair in at_a + at_d:
        assert (pair.basis in ("X", "Z")) == (pair.outcome in (0, 1)) == bool(measure)
        assert (pair.measure, pair.bias) == (measure, measure and 0.5)
        assert (pair.qubit is None) == (pair.age_s is None) == bool(measure)
    rest = [pair.id for pair in client.pairs(request.id, "D", start=7)]
    assert rest == [pair.id for pair in at_d[7:]]


def test_counts_are_exact_across_a_link_cut_and_a_controller_kill(cluster, client):
    requests = {n: open_pairs(client, n, max_rate=n / 4, measure="Z") for n in (1, 10, 1000)}
    expiring = open_pairs(client, None, max_rate=200, end_time_s=time.time() + 3)
    for request in [*requests.values(), expiring]:
        status_when(client, request, lambda s: s.state != "planning")
    stream = client.pairs(requests[1000].id, "D", start=0)
    read_early = [next(stream)]
    route = client.get_request(requests[1000].id).protocols[0]
    Lab(cluster.address("testbed")).set_link(route.links[0], rate_hz=0)
    cluster.services["controller"].process.kill()
    until(lambda: time.time() > expiring.end_time_s)
    cluster.start("controller")
    until(lambda: answers(client))
    for target, request in requests.items():
        status_when(client, request, lambda s: s.state == "completed")
        _, at_d = read_both(client, request, target)
    assert read_early + list(stream) == at_d
    status = status_when(client, expiring, lambda s: s.count_is_final)
    assert status.state == "expired"
    read_both(client, expiring, status.delivered_pairs)


def test_a_request_closed_while_its_first_end_is_down_has_the_seconds_count():
    with (
        Cluster(network("AB BD", rate_hz=300), report_s=0.25, max_agent_processes=3) as own,
        Client(own.address("controller")) as client,
    ):
        request = open_pairs(client, None)
        status_when(client, request, lambda s: s.delivered_pairs > 50)
        own.agents["A"].process.kill()
        client.close_request(request.id)
        at_d, has_failed = [], False
        try:
            at_d.extend(client.pairs(request.id, "D", start=0))
        except ServiceError as error:
            assert error.code == "DATA_LOSS"
            has_failed = True
        status = status_when(client, request, lambda s: s.count_is_final)
        assert (status.delivered_pairs, status.count_in_doubt) == (len(at_d), has_failed)


def test_the_commands_print_all_pairs_from_the_first(cluster, client):
    at = ("--controller", cluster.address("controller"))
    terms = ("--pairs", "--min-fidelity", 0.85, "--target", 10, "--measure", "Y", "--json")
    opened = json.loads(ebitflow("request", "open", "A", "D", *terms, *at).stdout)
    lines = ebitflow("request", "pairs", opened["id"], "D", *at).stdout.splitlines()
    assert [(p["index"], p["basis"]) for p in map(json.loads, lines)] == [
        (n, "Y") for n in range(10)
    ]


def test_the_example_estimates_the_fidelity_that_the_testbed_delivered(cluster, client):
    lab = Lab(cluster.address("testbed"))
    start = lab.read()
    said = example("estimate_fidelity.py", cluster.address("controller"), "A", "D")
    end = lab.read()
    true = [end.since(start, r.id) for r in client.list_requests(include_ended=True)[-3:]]
    for basis, got in zip("XYZ", true, strict=True):
        assert got.pairs >= 1000 and f"error rate in {basis}: 0.0" in said
    fidelity, error = map(float, said.splitlines()[-1].split()[1:4:2])
    # The example leaves the readout errors of both ends in.
    expected = sum(got.fidelity for got in true) / 3 - 1.5 * 2 * 0.005 * 0.9
    assert fidelity == pytest.approx(expected, abs=5 * error) and 0 < error < 0.02


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"measure": "W"}, "measure is 'W'; write X, Y, Z or random"),
        ({"measure": "Z", "bias": 0.5}, "a bias needs measure to be random"),
        *(({"measure": "random", "bias": p}, "above 0 and below 1") for p in (0, 1, math.nan)),
    ],
)
def test_a_bad_basis_or_bias_is_refused_with_the_cause(cluster, client, terms, cause):
    with pytest.raises(InputError, match=cause):
        client.open_request("A", "D", **terms)
    with grpc.insecure_channel(cluster.address("controller")) as channel:
        with pytest.raises(grpc.RpcError, match=cause) as refusal:
            ControllerStub(channel).OpenRequest(Terms(source="A", destination="D", **terms))
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_negative_start_is_refused_with_the_cause(client):
    with pytest.raises(InputError, match="start is -1"):
        next(client.pairs("r", "A", start=-1))
    with grpc.insecure_channel(client.network().nodes[0].address) as channel:
        with pytest.raises(grpc.RpcError, match="start is -1") as refusal:
            next(PairsStub(channel).StreamPairs(StreamPairsRequest(request_id="r", start=-1)))
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


FORKING = """
import os, sys, ebitflow
with ebitflow.Client(sys.argv[1]) as client:
    if not os.fork():
        for call in (client.network, lambda: ebitflow.Client(sys.argv[1])):
            try:
                call()
            except ebitflow.ServiceError as error:
                print(error, flush=True)
        os._exit(0)
    os.wait()
    print(len(client.network().nodes))
"""


def test_a_client_in_a_forked_process_says_so_at_once(cluster):
    command = [sys.executable, "-W", "ignore", "-c", FORKING, cluster.address("controller")]
    *errors, nodes = subprocess.check_output(command, text=True, timeout=50).splitlines()
    assert ["forked" in error for error in errors] == [True, True] and nodes == "4"


class Watched(Driver):
    def __init__(self, node):
        super().__init__(DriverConfig(node, {}))
        self.is_open = self.is_ready = self.is_stuck = self.is_broken = False
        self.calls = 0

    async def __aenter__(self):
        self.is_open = True
        return self

    def time_s(self):
        return asyncio.get_running_loop().time()

    async def execute(self, batch):
        self.calls += 1
        if self.is_broken:
            raise DeviceError("the laser is off")
        if self.is_stuck:
            await asyncio.Future()
        return Result(self.time_s())


async def serve(cluster, driver):
    config = AgentConfig(cluster.address("controller"), cluster.address("broker"), report_s=0.05)
    async with run_agents([driver], config):
        driver.is_ready = True
        await asyncio.Future()


async def soon(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


def logged(logs, words):
    return any(words in f"{entry['event']} {entry.get('cause')}" for entry in logs)


@pytest.mark.parametrize(
    ("node", "cause"), [("A", "another agent for A is attached"), ("Q", "unknown node 'Q'")]
)
async def test_a_refused_agent_touches_neither_device_nor_topic_and_says_why(cluster, node, cause):
    driver, senders = Watched(node), []
    async with aiomqtt.Client(*split(cluster.address("broker"))) as mqtt:
        await mqtt.subscribe([(f"{NODES}/A/+", 0), (f"{NODES}/Q/+", 0)])
        # The real agent says that it is online before its first report, and then only reports.
        async for message in mqtt.messages:
            if message.topic.matches(report_topic("A")):
                break
        with capture_logs() as logs:
            async with tasks.running(serve(cluster, driver)), asyncio.timeout(60):
                await soon(lambda: logged(logs, cause))
                async for message in mqtt.messages:
                    report = Report.model_validate_json(message.payload)
                    senders.append((report.node, report.session))
                    if len(senders) == 4:
                        break
    assert len(set(senders)) == 1
    assert not (driver.is_open or driver.calls or driver.is_ready)


async def test_a_refused_agent_takes_over_and_then_tells_of_a_stuck_device(cluster, monkeypatch):
    monkeypatch.setattr(rounds, "_SLOW_CALL_S", 0.2)
    driver, old = Watched("A"), cluster.agents["A"]
    try:
        with capture_logs() as logs:
            async with tasks.running(serve(cluster, driver)):
                await soon(lambda: logged(logs, "refuses this agent"))
                await asyncio.to_thread(stop, [old])
                await soon(lambda: driver.is_ready and driver.calls)
                driver.is_stuck = True
                await soon(lambda: logged(logs, "the device has not answered"))
    finally:
        nodes = [node for node, child in cluster.agents.items() if child is old]
        await asyncio.to_thread(cluster.start_agents, *nodes)


async def test_a_node_whose_every_call_fails_goes_down_and_names_the_fault(cluster):
    driver, old = Watched("A"), cluster.agents["A"]
    nodes = [node for node, child in cluster.agents.items() if child is old]
    await asyncio.to_thread(stop, [old])
    try:
        with Client(cluster.address("controller")) as client:

            def seen():
                node = next(node for node in client.network().nodes if node.name == "A")
                return node.state, node.device_fault

            async with tasks.running(serve(cluster, driver)):
                await soon(lambda: driver.calls and seen() == ("up", ""))
                driver.is_broken = True
                await soon(lambda: seen() == ("down", "the laser is off"))
                driver.is_broken = False
                await soon(lambda: seen()[0] == "up")
    finally:
        await asyncio.to_thread(cluster.start_agents, *nodes)
