"""The benchmarks that run real processes."""

import asyncio
import random
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, aclosing
from functools import partial
from typing import NamedTuple

import psutil
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from ebitflow.client.asynchronous import AsyncClient
from ebitflow.client.blocking import Client
from ebitflow.client.types import RequestStatus
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.mosquitto import MOSQUITTO, run_mosquitto
from ebitflow.demo.processes import EBITFLOW
from ebitflow.planner.strategies import LIVE_STRATEGIES
from ebitflow.research.bench.figure import Figure, percentile, timed_ms
from ebitflow.research.bench.fleet import FLEET_NODES
from ebitflow.research.graphs import gabriel
from ebitflow.topology.load import load_topology
from ebitflow.topology.model import Ends
from ebitflow_api.service.process import allow_many_files

_FLEET_S = 20.0


def _wait_until_up(cluster: Cluster) -> None:
    with Client(cluster.address("controller")) as client:
        while any(node.state != "up" for node in client.network().nodes):
            cluster.check_alive()
            time.sleep(0.5)


async def _when(
    client: AsyncClient, request_id: str, holds: Callable[[RequestStatus], bool]
) -> None:
    async with aclosing(client.watch(request_id)) as updates:
        async for status in updates:
            if holds(status):
                return


class _Opening(NamedTuple):
    whole_ms: float
    """Until the client sees it active, which is after the last acknowledgement."""
    own_ms: float
    """The call with its write to the store, the solve, and making the schedules."""


async def _open(cluster: Cluster, client: AsyncClient, ends: Ends, *, improve: bool) -> _Opening:
    """The request is closed again."""
    before_s, started_s = _working_s(cluster), time.perf_counter()
    request = await client.open_request(*ends)
    call_s = time.perf_counter() - started_s
    await _when(client, request.id, lambda status: status.state != "planning")
    whole_s = time.perf_counter() - started_s
    own_s = call_s + _working_s(cluster) - before_s
    if improve:
        await _when(client, request.id, lambda status: not status.improving)
    await client.close_request(request.id)
    await asyncio.sleep(0.25)
    return _Opening(1e3 * whole_s, 1e3 * own_s)


def requests() -> Iterator[Figure]:
    for strategy in LIVE_STRATEGIES:
        yield from _requests(strategy)


def _requests(strategy: str) -> Iterator[Figure]:
    topology, rng = load_topology("topohub:topozoo/Surfnet"), random.Random(1)
    names = rng.sample(list(topology.nodes), 30)
    pairs = list(zip(names[::2], names[1::2], strict=True))

    async def measure(cluster: Cluster) -> tuple[list[_Opening], list[_Opening], list[float]]:
        async with AsyncClient(cluster.address("controller")) as client:
            new = [await _open(cluster, client, ends, improve=True) for ends in pairs]
            cached = [await _open(cluster, client, ends, improve=False) for ends in pairs * 7]
            return new, cached, [await _failover_ms(cluster, client, ends) for ends in pairs[:5]]

    # The testbed all but stands still, or fifty nodes' pairs would take both cores.
    with ExitStack() as stack:
        broker = stack.enter_context(run_mosquitto()) if MOSQUITTO else None
        settings = {"outer_period_s": 3600, "strategy": strategy}
        cluster = stack.enter_context(Cluster(topology, settings, speed=0.001, broker=broker))
        _wait_until_up(cluster)
        idle_mb = (
            max(psutil.Process(a.process.pid).memory_info().rss for a in cluster.agents.values())
            / 1e6
        )
        new, cached, failover = asyncio.run(measure(cluster))
    name = f"cached request, Surfnet, {strategy}, the controller's share, median"
    yield Figure(name, percentile([opening.own_ms for opening in cached], 50), "ms", 20)
    whole_ms = [opening.whole_ms for opening in cached]
    yield Figure(
        "  until active, with 50 agents on the same cores, median", percentile(whole_ms, 50), "ms"
    )
    yield Figure("  p99", percentile(whole_ms, 99), "ms")
    yield Figure("  a pair never seen, p99", percentile([o.whole_ms for o in new], 99), "ms", 1000)
    yield Figure(
        "  killed agent to new schedules acknowledged, worst of 5", max(failover), "ms", 1000
    )
    yield Figure("  idle agent, resident memory", idle_mb, "MB", 100)


async def _failover_ms(cluster: Cluster, client: AsyncClient, ends: Ends) -> float:
    request = await client.open_request(*ends)
    await _when(client, request.id, lambda status: status.state == "active")
    before = await client.get_request(request.id)
    victim = max((protocol.route for protocol in before.protocols), key=len)[1]
    started_s = time.perf_counter()
    cluster.agents[victim].process.kill()
    await _when(client, request.id, lambda s: all(victim not in p.route for p in s.protocols))
    took_ms = 1e3 * (time.perf_counter() - started_s)
    await client.close_request(request.id)
    cluster.start_agents(victim)
    await asyncio.to_thread(_wait_until_up, cluster)
    return took_ms


def _histogram(cluster: Cluster, *stages: str) -> list[Sample]:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{cluster.address('http')}/metrics", timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    names = {f"ebitflow_{stage}_seconds" for stage in stages}
    return [sample for family in families if family.name in names for sample in family.samples]


def _working_s(cluster: Cluster) -> float:
    samples = _histogram(cluster, "inner", "schedule")
    return sum(sample.value for sample in samples if sample.name.endswith("_sum"))


def _lag_counts(cluster: Cluster) -> dict[float, float]:
    """By bucket bound in seconds: how many timers were at most that late."""
    samples = _histogram(cluster, "event_loop_lag")
    return {float(sample.labels["le"]): sample.value for sample in samples if sample.labels}


def fleet() -> Iterator[Figure]:
    if not MOSQUITTO:
        yield Figure("1,000 agents: needs Mosquitto", None, "")
        return
    allow_many_files()
    with run_mosquitto() as broker:
        topology = gabriel(FLEET_NODES, 1)
        programs = dict.fromkeys(
            topology.nodes, (sys.executable, "-m", "ebitflow.research.bench.fleet")
        )
        cluster = Cluster(
            topology, report_s=1, broker=broker, max_agent_processes=2, programs=programs
        )
        with cluster, Client(cluster.address("controller")) as client:
            _wait_until_up(cluster)
            time.sleep(5)
            controller = psutil.Process(cluster.services["controller"].process.pid)
            before, epoch = _lag_counts(cluster), client.network().epoch
            cores = controller.cpu_percent(_FLEET_S) / 100
            lags = {bound: count - before[bound] for bound, count in _lag_counts(cluster).items()}
            family_mb = sum(p.memory_info().rss for p in (controller, *controller.children())) / 1e6
            network = client.network()
    p99_s = min(bound for bound, count in lags.items() if count >= 0.99 * max(lags.values()))
    yield Figure(
        "1,000 agents: still attached",
        sum(n.state == "up" for n in network.nodes),
        "",
        at_least=1000,
    )
    yield Figure("  new epochs meanwhile", network.epoch - epoch, "")
    yield Figure("  controller and workers, resident memory", family_mb, "MB", 1000)
    yield Figure("  controller", cores, "cores", 1)
    yield Figure("  event-loop lag, p99, rounded up to its bucket", 1e3 * p99_s, "ms", 50)


def startup() -> Iterator[Figure]:
    with Cluster(load_topology({"links": [{"a": "A", "b": "B", "rate_hz": 1}]})) as cluster:
        at = ("--controller", cluster.address("controller"))
        for words, flags in (("--help", ()), ("status", at), ("request list", at)):
            command = [*EBITFLOW, *words.split(), *flags]
            run = partial(subprocess.run, command, check=True, capture_output=True, timeout=120)
            yield Figure(
                f"ebitflow {words}, median",
                percentile([timed_ms(run) for _ in range(7)], 50),
                "ms",
                500,
            )
