"""The benchmarks on few qubits that decay."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from statistics import mean, stdev

import psutil

from ebitflow.client.asynchronous import AsyncClient
from ebitflow.client.blocking import Client
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.scenario import Demo
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.planning import make_plan
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.strategies import make_search, warm_up
from ebitflow.research.bench.figure import Figure, percentile, timed_ms
from ebitflow.research.bench.planning import resolves_ms
from ebitflow.research.hardware import reference_chains
from ebitflow.simulation.run import REQUEST, network_running, simulate, warm_up_s
from ebitflow.topology.load import load_topology
from ebitflow.topology.model import Topology
from ebitflow_agent.testbed.remote import RemoteTestbed

_RAW_PAIRS = 20_000
_LIVE_S = 20.0
_BLOCKS = 10


def chains() -> Iterator[Figure]:
    search = make_search()
    warm_up(search, sized=True)
    plans_s, solves_ms, costs_us = [], [], []
    for topology, source, destination, _ in reference_chains().values():
        goal, started_s = Goal(source, destination), time.perf_counter()
        plan, mix = make_plan(topology, goal, search, with_bottlenecks=True)
        plans_s.append(time.perf_counter() - started_s)
        pool = Pool(Evaluator(topology, search.state_model), goal, [s.column.step for s in mix])
        solves_ms += resolves_ms(topology, [Demand("", pool)], search, 20)
        network = network_running(topology, search.state_model, {REQUEST: mix}, 1)
        network.run(warm_up_s(topology, mix))
        before, seconds = network.world.raw_pairs, _RAW_PAIRS / sum(k.used_hz for k in plan.links)
        took_ms = timed_ms(partial(network.run, seconds))
        costs_us.append(1e3 * took_ms / (network.world.raw_pairs - before))
    yield Figure(
        "plan with its limits, 12 chains with few qubits, median", percentile(plans_s, 50), "s", 3
    )
    yield Figure("  slowest", max(plans_s), "s", 15)
    yield Figure("  re-solve after a change of rate, p99", percentile(solves_ms, 99), "ms", 5)
    yield Figure("  simulating a raw pair, median", percentile(costs_us, 50), "us", 100)
    yield Figure("  simulating a raw pair, slowest chain", max(costs_us), "us", 100)


def _chain(nodes: str, qubits: int, rate_hz: float, **hardware: float) -> Topology:
    links = [{"a": a, "b": b, "rate_hz": rate_hz} for a, b in pairwise(nodes)]
    return load_topology({"hardware": {"memory_qubits": qubits, **hardware}, "links": links})


async def _delivered_hz(cluster: Cluster, ends: tuple[str, str]) -> float:
    async with (
        AsyncClient(cluster.address("controller")) as client,
        RemoteTestbed(cluster.address("testbed")) as testbed,
    ):
        demo = Demo(cluster, client, testbed, cluster.topology.period_s)
        await demo.open([ends])
        (figures,) = await demo.measure(_LIVE_S, lambda seconds, figures: None)
        return figures.delivered_rate_hz


def reaction() -> Iterator[Figure]:
    with Cluster(_chain("ABC", 2, 100), speed=1, report_s=1) as cluster:
        agents = [psutil.Process(child.process.pid) for child in cluster.agents.values()]
        time.sleep(3)
        for agent in agents:
            agent.cpu_percent()
        time.sleep(10)
        yield Figure(
            "idle agent with two qubits, the busiest", max(a.cpu_percent() for a in agents), "%", 2
        )
        yield Figure("  resident memory", max(a.memory_info().rss for a in agents) / 1e6, "MB", 100)
        rate_hz = asyncio.run(_delivered_hz(cluster, ("A", "C")))
    yield Figure("real time, 3 nodes, 2 qubits, links of 100 pairs/s", rate_hz, "Hz", at_least=50)
    # With one qubit at each end of a link that is all but instant, each pair takes one reaction.
    with Cluster(_chain("AB", 1, 1e5), {"probe_share": 0.001}, speed=1, report_s=1) as cluster:
        rate_hz = asyncio.run(_delivered_hz(cluster, ("A", "B")))
    yield Figure("reaction time of the slower of two agents, mean", 1e3 / rate_hz, "ms")


def _measured_hz(topology: Topology) -> tuple[float, float]:
    """Pairs that a reader gets in a second of wall-clock time, and the standard error."""
    with Cluster(topology, speed=1) as cluster, Client(cluster.address("controller")) as client:
        key = client.open_request("A", "C", unit="pairs", min_fidelity=0.9, measure="random").id
        next(s for s in client.watch(key) if s.state == "active" and not s.improving)
        stream, rates_hz = client.pairs(key, "A"), []
        for _ in range(1 + _BLOCKS):
            count, started_s = 0, time.perf_counter()
            while (passed_s := time.perf_counter() - started_s) < _LIVE_S / _BLOCKS:
                next(stream)
                count += 1
            rates_hz.append(count / passed_s)
    # At first more pairs go to probes.
    return mean(rates_hz[1:]), stdev(rates_hz[1:]) / _BLOCKS**0.5


def rules() -> Iterator[Figure]:
    """With one qubit for each link, a repeater swaps at two thirds of their rate at most."""
    name = "real time, 3 nodes, 2 qubits, links of 1,000 pairs/s, measured"
    rate_hz, error_hz = _measured_hz(_chain("ABC", 2, 1000, rule_s=1e-5))
    yield Figure(name, rate_hz, "Hz", at_least=round(0.85 * 2000 / 3))
    yield Figure("  its standard error", error_hz, "Hz")
    rate_hz, error_hz = _measured_hz(_chain("ABC", 2, 1000))
    yield Figure("  with the rules in the agents", rate_hz, "Hz")
    yield Figure("  its standard error", error_hz, "Hz")
    kept = _chain("ABC", 2, 1000, rule_s=1e-5)
    with Cluster(kept, speed=1) as cluster:
        yield Figure("  kept, with rules", asyncio.run(_delivered_hz(cluster, ("A", "C"))), "Hz")
    yield Figure("  kept, in virtual time", simulate(kept, "A", "C").delivered_rate_hz, "Hz")
