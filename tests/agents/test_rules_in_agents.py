"""Agents give rules to their devices, or run them themselves, and read the same events."""

import random
from dataclasses import replace
from functools import cache

import pytest

from ebitflow import ServiceError, load_topology
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.simulation.network import VirtualNetwork
from ebitflow.simulation.run import REQUEST
from ebitflow_agent.drivers import Action, Basis, Batch, Born, Rules, Swapped
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.testbed.service import _Feed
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


def queued_at_an_end(node, event, before):
    return replace(event, action=Action.QUEUED) if node == "A" and type(event) is Born else None


def in_another_basis(node, event, before):
    is_measured = type(event) is Born and event.action is Action.MEASURED
    return replace(event, basis=Basis.Z) if is_measured else None


def within_one_queue(node, event, before):
    twins = [e for e in before if type(e) is Born and e.rule == getattr(event, "rule", None)]
    if node == "B" and twins and twins[-1] is before[-1] and event.action is Action.QUEUED:
        return [event, Swapped(twins[-1].qubit, event.qubit, 0, event.time_s)]
    return None


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (queued_at_an_end, "Born.action QUEUED with Born.basis X is not what the rule for A-B"),
        (in_another_basis, "Born.action MEASURED with Born.basis Z"),
        (within_one_queue, "two qubits that no rule swaps with each other"),
    ],
)
def test_an_event_against_the_rules_is_a_failed_call_and_makes_no_pair(mistake, cause):
    loop = ClosedLoop(network("AB BC", 300, memory_qubits=8, t2_s=50, rule_s=1e-5), effort=0.02)
    step, seen, made = loop.network.world.step, {node: [] for node in "ABC"}, []

    def mistaken():
        told = []
        for node, news in step():
            events = []
            for event in news if isinstance(news, list) else ():
                if wrong := not made and loop.now_s and mistake(node, event, seen[node]):
                    made.append(node)
                events += wrong if isinstance(wrong, list) else [wrong or event]
                seen[node].append(event)
            told.append((node, events or news))
        return told

    loop.network.world.step = mistaken
    request = loop.open("A", "C", unit="pairs", min_fidelity=0.9, measure="X")
    loop.run(3)
    health = loop.network.executors[made[0]].health
    assert health.failed_calls == 1 and cause in health.fault(3)
    for end in "AC":
        pairs = loop.published[request.id, end].values()
        assert len(pairs) > 500 and {pair.basis for pair in pairs} == {Basis.X}


def test_a_swap_with_an_absurd_time_still_fits_the_wire():
    virtual, rows = planned().network(), []
    step = virtual.world.step

    def in_nanoseconds(event):
        return replace(event, time_s=1e11) if type(event) is Swapped else event

    virtual.world.step = lambda: [
        (node, [*map(in_nanoseconds, news)] if isinstance(news, list) else news)
        for node, news in step()
    ]
    virtual._on_output = lambda node, output: rows.extend(
        row for told in output.messages.values() for row in told.from_proto(told.to_proto()).swaps
    )
    assert pairs_in(virtual, 0.2).pairs > 30 and max(row[4] for row in rows) < 1e9


def test_a_failure_of_the_news_that_is_not_in_use_resets_nothing():
    virtual = planned().network()
    virtual.run(0.1)
    device = virtual.executors["B"].device
    assert not device.hear_heralds(OSError()) and not device.must_reset
    assert not device.hear_events(OSError()) and device.must_reset


async def test_the_testbed_fails_a_stream_rather_than_skip_news(monkeypatch):
    monkeypatch.setattr("ebitflow_agent.testbed.service._MOST_UNSENT", 3)
    feed = _Feed()
    feed.add(range(5))
    with pytest.raises(ServiceError, match="too far behind"):
        await anext(feed.batches())
    feed.add([5])
    assert await anext(feed.batches()) == [5]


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
