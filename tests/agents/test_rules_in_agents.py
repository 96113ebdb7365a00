"""Agents give rules to their devices, or run them themselves, and read the same events."""

import random
from dataclasses import replace
from functools import cache

import pytest

from ebitflow import load_topology
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.simulation.network import VirtualNetwork
from ebitflow.simulation.run import REQUEST
from ebitflow_agent.drivers import Batch, Rules
from ebitflow_agent.executor.machine import Executor
from ebitflow_api.messages.schedule import ScheduleError
from networks import document, network
from virtual import Planned

FAST = {"rate_hz": 1000, "fidelity": 0.99, "memory_qubits": 2, "t2_s": 0.5}


@cache
def planned(links="AB BC CD"):
    return Planned(network(links, **FAST, rule_s=1e-5), "A", links[-1], effort=0.02)


def reinstall(virtual, change):
    running = {node: executor.program.running for node, executor in virtual.executors.items()}
    virtual.install({n: replace(change(n, s), epoch=s.epoch + 1) for n, s in running.items()})


def pairs_in(virtual, seconds):
    start = virtual.run(0.05)
    end = virtual.run(seconds)
    assert end.misdelivered == 0
    return end.since(start, REQUEST)


def test_measuring_ends_get_two_thirds_of_the_links_rate_however_slow_the_agents():
    topology = network("AB BC", 1000, memory_qubits=2, rule_s=1e-6, gate_s=0, tick_s=0.02)
    loop = ClosedLoop(topology, effort=0.02)
    request = loop.open("A", "C", unit="pairs", min_fidelity=0.9, measure="random")
    loop.run(2)
    before = len(loop.published[request.id, "A"])
    loop.run(3)
    # Probes take 3 % of the pairs.
    assert (len(loop.published[request.id, "A"]) - before) / 3 == pytest.approx(647, rel=0.06)


def test_a_repeater_with_rules_hardly_calls_its_device():
    virtual, calls = planned().network(), []
    execute = virtual.world.execute
    virtual.world.execute = lambda node, *given: calls.append(node) or execute(node, *given)
    got = pairs_in(virtual, 1)
    planned().assert_met(got, 1, share=0.85)
    assert calls.count("B") < got.pairs / 4 < calls.count("A")


def test_the_rules_can_move_between_agent_and_device_while_they_run():
    virtual, rates = planned().network(), []
    for is_on_device in (True, False, True):
        reinstall(virtual, lambda _, own, to=is_on_device: replace(own, rules_on_device=to))
        rates.append((got := pairs_in(virtual, 1)).pairs)
        assert got.fidelity > 0.85
    assert 100 < rates[1] < 0.8 * min(rates[0], rates[2])


def test_relayed_outcomes_give_the_same_pairs_later():
    virtual = planned("AB BC CD DE").network()
    direct = pairs_in(virtual, 1)
    reinstall(
        virtual, lambda _, own: replace(own, steps=tuple(s._replace(route=()) for s in own.steps))
    )
    relayed = pairs_in(virtual, 2)
    assert 300 < relayed.pairs < 1.6 * direct.pairs
    assert relayed.fidelity == pytest.approx(direct.fidelity, abs=0.06)


def test_nodes_with_and_without_rules_work_in_one_run():
    mixed = document("AB BC CD", **FAST) | {"nodes": [{"name": "B", "hardware": {"rule_s": 1e-5}}]}
    Planned(load_topology(mixed), "A", "D", effort=0.02).assert_delivered(2, share=0.88)


def test_a_device_that_loses_its_rules_gets_them_again():
    virtual = planned().network()
    virtual.run(0.2)
    virtual.world.execute("B", Batch(rules=Rules()), virtual.time_s)
    repeater = virtual.executors["B"]
    assert pairs_in(virtual, 0.2).pairs == 0
    # A real agent calls its device at least once for each heartbeat.
    batch = repeater.begin(virtual.time_s, virtual.time_s, must_call=True)
    repeater.finish(virtual.world.execute("B", batch, virtual.time_s))
    virtual.set_clock("B", 0.0)
    planned().assert_met(pairs_in(virtual, 1), 1, share=0.85)
    assert repeater.health.failed_calls == 1
    assert "refused or lost its rules" in repeater.health.fault(virtual.time_s)


def test_a_device_that_refuses_rules_is_reported_and_asked_again():
    virtual = VirtualNetwork(network("AB BC CD", **FAST), seed=1)
    virtual.install({n: e.program.running for n, e in planned().network().executors.items()})
    assert pairs_in(virtual, 3).pairs == 0
    health = virtual.executors["B"].health
    assert 5 < health.failed_calls < 20 and "refused" in health.fault(virtual.time_s)


@pytest.mark.parametrize(
    ("route", "cause"),
    [("AD", "through repeaters"), ("ABCBD", "each once"), ("ABC", "its ends"), ("ACBD", "along")],
)
def test_a_run_with_a_bad_route_is_rejected(route, cause):
    good = planned().network().executors["B"].program.running
    steps = tuple(s._replace(route=tuple(route)) if s.route else s for s in good.steps)
    with pytest.raises(ScheduleError, match=cause):
        Executor("B", random.Random(1)).program.prepare(replace(good, steps=steps))


def test_a_schedule_that_the_rules_cannot_follow_is_rejected():
    good = planned().network().executors["B"].program.running
    program = Executor("B", random.Random(1)).program
    run = next(step for step in good.steps if step.op == "run")
    with pytest.raises(ScheduleError, match="two steps take the pairs of one flow"):
        program.prepare(replace(good, steps=(*good.steps, run._replace(id="again"))))
    flows = tuple(flow._replace(use="step") for flow in good.flows)
    with pytest.raises(ScheduleError, match="must be for a run"):
        program.prepare(replace(good, flows=flows))
    program.can_run_rules = False
    with pytest.raises(ScheduleError, match="cannot run rules"):
        program.prepare(good)


def test_what_broken_stretches_leave_behind_is_bounded(monkeypatch):
    monkeypatch.setattr("ebitflow_agent.executor.steps.runs._REMEMBERED", 20)
    rng = random.Random(1)
    virtual = planned().network(mishaps=lambda: [0.0] * (rng.random() > 0.03))
    assert pairs_in(virtual, 4).pairs > 300
    for executor in virtual.executors.values():
        runs = executor._runs
        assert max(map(len, (runs._onward, runs._swaps, runs._awaited))) <= 40
