"""Devices, clocks and peers that misbehave cost pairs, but never make a wrong one."""

import math
import random
from dataclasses import replace
from functools import cache

import pytest

from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.simulation.run import REQUEST
from ebitflow_agent.drivers import DeviceError
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.executor.state.outcomes import Outcomes
from misbehaving import FaultyLayer, spoil_messages
from networks import network
from virtual import Planned

ROW = "AB BC CD DE"
HARDWARE = {
    "batches": {"rate_hz": 200, "fidelity": 0.97},
    "two qubits": {"rate_hz": 100, "fidelity": 0.99, "memory_qubits": 2, "t_cut_s": 30},
    "purifying": {"rate_hz": 200, "fidelity": 0.95, "memory_qubits": 8, "t2_s": 3},
}
HARDWARE["rules"] = HARDWARE["two qubits"] | {"rule_s": 1e-5}
HARDWARE["purifying by rules"] = HARDWARE["purifying"] | {"rule_s": 1e-5}
PAIRS = {"unit": "pairs", "min_fidelity": 0.85}
every_kind = pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.slow] * ("purifying" in kind)) for kind in HARDWARE],
)


@cache
def planned(kind):
    return Planned(network(ROW, **HARDWARE[kind]), "A", "E", effort=0.02)


def assert_nothing_leaked(virtual, drain_s=0.5):
    """Long before t_cut, where that is 30 s."""
    schedules = {node: e.program.running for node, e in virtual.executors.items()}
    virtual.install(
        {n: replace(s, epoch=s.epoch + 1, steps=(), flows=()) for n, s in schedules.items()}
    )
    assert virtual.run(drain_s).misdelivered == 0
    assert {node: len(m.pairs) for node, m in virtual.world.memories.items() if m.pairs} == {}


@every_kind
@pytest.mark.parametrize("failure", ["not run", "run", "nonsense"])
def test_failed_calls_cost_their_own_qubits_and_no_fidelity(kind, failure):
    virtual, seconds = planned(kind).network(), 400 / planned(kind).plan.rate_hz
    layer = FaultyLayer(virtual, 1, 0.03, [failure])
    start = virtual.run(1)
    got = virtual.run(seconds).since(start, REQUEST)
    assert sum(e.health.failed_calls for e in virtual.executors.values()) == layer.failures > 20
    planned(kind).assert_met(got, seconds, share=0.35)
    layer.chance = 0
    assert_nothing_leaked(virtual)


@every_kind
def test_delivery_is_whole_again_as_soon_as_the_failures_end(kind):
    virtual, seconds = planned(kind).network(), 300 / planned(kind).plan.rate_hz
    layer = FaultyLayer(virtual, 2, 0.5)
    virtual.run(2)
    layer.chance = 0
    start = virtual.run(1)
    planned(kind).assert_met(virtual.run(seconds).since(start, REQUEST), seconds, share=0.8)


@every_kind
def test_a_restarted_repeater_frees_what_its_device_and_its_peers_still_hold(kind):
    virtual, seconds = planned(kind).network(), 200 / planned(kind).plan.rate_hz
    virtual.run(1)
    schedule = virtual.executors["C"].program.running
    virtual.restart("C", Executor("C", random.Random(2)))
    virtual.install({"C": schedule})
    start = virtual.run(0.5)
    planned(kind).assert_met(virtual.run(seconds).since(start, REQUEST), seconds, share=0.75)


def test_qubits_whose_heralds_were_lost_are_freed():
    virtual = planned("two qubits").network()
    virtual.run(1)
    repeater = virtual.executors["C"]
    repeater.device.runner.take_pairs = lambda *news: None
    virtual.run(0.2)
    del repeater.device.runner.take_pairs
    assert not repeater.device.hear_heralds(OSError("cable"))
    virtual.set_clock("C", 0.0)
    start = virtual.run(0.1)
    planned("two qubits").assert_met(virtual.run(5).since(start, REQUEST), 5, share=0.75)
    assert repeater.device_health(virtual.time_s).fault == "OSError('cable')"
    assert repeater.device_health(virtual.time_s + 61).fault == ""


def test_one_wrong_time_in_a_first_answer_does_not_stop_a_node():
    virtual = planned("two qubits").network()
    execute = virtual.world.execute

    def ahead_at_reset(node, batch, now_s):
        result = execute(node, batch, now_s)
        return replace(result, time_s=result.time_s + 1000 * batch.reset)

    virtual.world.execute = ahead_at_reset
    start = virtual.run(0.5)
    planned("two qubits").assert_met(virtual.run(5).since(start, REQUEST), 5, share=0.75)


def test_a_device_that_stays_down_is_called_less_and_less_often():
    virtual = planned("two qubits").network()
    layer = FaultyLayer(virtual, 1, 1.0, ["not run"])
    virtual.run(10)
    assert 10 < layer.failures / len(virtual.executors) < 25


@pytest.mark.parametrize("offset_s", [2.0, -2.0, 1e6])
@pytest.mark.parametrize("kind", ["batches", "two qubits", "rules"])
def test_a_clock_that_is_wrong_for_a_while_starves_no_request(kind, offset_s):
    loop = ClosedLoop(network("AB BC BD", **HARDWARE[kind]), effort=0.02)
    layer = FaultyLayer(loop.network, 1)
    requests = [loop.open("A", end, **PAIRS) for end in "CD"]
    loop.run(2)
    layer.set_clock("B", offset_s)
    loop.run(2)
    layer.set_clock("B", 0.0)
    loop.run(1)
    start = loop.network.run(0)
    loop.run(5)
    for request in requests:
        got = loop.network.run(0).since(start, request.id)
        assert got.pairs > 0.6 * 5 * sum(share.rate_hz for share in request.mix) > 0
    assert loop.network.executors["B"].health.clock_steps == 2
    assert not loop.core.measurements.measured


@every_kind
@pytest.mark.parametrize("skew_s", [3.0, -3.0])
def test_steady_skew_is_measured_and_costs_no_pairs(kind, skew_s):
    virtual, seconds = planned(kind).network(), 300 / planned(kind).plan.rate_hz
    FaultyLayer(virtual, 1).set_clock("C", skew_s)
    start = virtual.run(1)
    planned(kind).assert_met(virtual.run(seconds).since(start, REQUEST), seconds, share=0.8)
    for node, peer, lag_s in (("C", "B", skew_s), ("B", "C", -skew_s), ("B", "A", 0)):
        lags_s = virtual.executors[node].device_health(0).lags_s
        assert lags_s[peer] == pytest.approx(lag_s, abs=0.01)
        virtual.run(1)


@pytest.mark.parametrize("kind", ["batches", "two qubits", "rules"])
def test_a_restarted_agent_measures_its_link_from_its_own_start(kind):
    loop = ClosedLoop(network("AB", **HARDWARE[kind]), effort=0.02)
    loop.open("A", "B", **PAIRS)
    loop.run(10)
    loop.restart_agent("A")
    loop.decide()
    loop.network.run(2)
    (report,) = loop.network.executors["A"].gauge.reports()
    assert report.rate_hz == pytest.approx(HARDWARE[kind]["rate_hz"], rel=0.3)


@every_kind
def test_forged_messages_change_nothing(kind):
    virtual, seconds = planned(kind).network(), 400 / planned(kind).plan.rate_hz
    FaultyLayer(virtual, 1)
    spoil_messages(virtual, 1, 0.1)
    start = virtual.run(1)
    planned(kind).assert_met(virtual.run(seconds).since(start, REQUEST), seconds, share=0.6)
    assert_nothing_leaked(virtual)


@pytest.mark.parametrize(("measure", "seed"), [("", 0), ("random", 1)])
@every_kind
def test_all_faults_at_once_leave_the_promise_kept_and_the_ends_agreed(kind, measure, seed):
    rng, is_calm = random.Random(seed), False

    def mishaps():
        copies = 1 if is_calm else rng.choices([0, 1, 2], [1, 150, 15])[0]
        return [rng.expovariate(500) for _ in range(copies)]

    figures = HARDWARE[kind] | {"t_cut_s": 3}
    loop = ClosedLoop(network(ROW, **figures), seed=seed, mishaps=mishaps, effort=0.02)
    layer = FaultyLayer(loop.network, seed, 0.02)
    spoil_messages(loop.network, seed, 0.02)
    request = loop.open("A", "E", measure=measure, **PAIRS)
    for _ in range(6):
        loop.run(2)
        if rng.random() < 0.5:
            layer.set_clock(rng.choice("ABCDE"), rng.choice([0.0, 0.0, 2.0, -700.0]))
        else:
            loop.restart_agent(rng.choice("ABCDE"))
    loop.run(2)
    layer.chance, is_calm = 0, True
    loop.core.end(request, "closed")
    assert loop.run(30, lambda: all(loop.accounts[end][request.id].is_final for end in "AE"))

    at_a, at_e = (loop.published[request.id, end] for end in "AE")
    both = [(at_a[index], at_e[index]) for index in at_a.keys() & at_e.keys()]
    assert len(both) > 60 and all(one[:3] == other[:3] for one, other in both)
    accounts = [loop.accounts[end][request.id] for end in "AE"]
    assert accounts[0].pairs == accounts[1].pairs or any(a.is_in_doubt for a in accounts)

    promised = sum(one.fidelity for one, _ in both) / len(both)
    tallies = [c for (key, _), c in loop.network.world.ledger.tallies.items() if key == request.id]
    count = sum(map(sum, tallies))
    error = math.sqrt(promised * (1 - promised) / count)
    assert sum(counts[0] for counts in tallies) / count > promised - 3.5 * error
    assert_nothing_leaked(loop.network, drain_s=6.5)
    for executor in loop.network.executors.values():
        assert not executor._state.held and not executor._state.measured


def test_no_peer_can_move_an_outcome_from_birth_into_another_request():
    """Both ends measure r1's qubits in Z at birth, and the repeater says that they are r2's."""
    loop = ClosedLoop(network("AB BC", 200, memory_qubits=4, t2_s=1), effort=0.02)
    plain, secret = (loop.open("A", "C", measure=m, **PAIRS) for m in ("Z", "random"))
    loop.run(1)
    for end in "AC":
        flows = loop.network.executors[end].program.flows.values()
        carriers = {f.spec.request: f.spec.waiting.carrier for f in flows if f.spec.request}
        steps = {f.measured_for.id: f.step for f in flows if f.measured_for and f.step}
        steps[carriers[plain.id]].outputs = steps[carriers[secret.id]].outputs
    counts = [len(loop.published[request.id, "A"]) for request in (plain, secret)]
    loop.run(8)
    assert len(loop.published[plain.id, "A"]) < counts[0] + 5
    bases = [pair.basis.name for pair in loop.published[secret.id, "A"].values()][counts[1] :]
    assert len(bases) > 300 and bases.count("Z") / len(bases) == pytest.approx(0.5, abs=0.09)


def test_a_made_message_cannot_take_a_qubit_that_was_measured_at_birth():
    loop = ClosedLoop(network("AB BC", 200, memory_qubits=4, t2_s=1), effort=0.02)
    loop.open("A", "C", measure="Z", **PAIRS)
    loop.run(1)
    end = loop.network.executors["A"]
    batched = Planned(network("AB BC"), "A", "C").network().executors["A"].program
    end.program.flows |= batched.flows
    final = next(flow for flow in batched.flows.values() if flow.is_delivered)
    while not end._state.measured:
        loop.network.run(0.001)
    (pair, held), *_ = end._state.held.items()
    end.receive("B", Outcomes(made=[(pair, 5, final.id, held.born_us, 0, 0)]), loop.network.time_s)
    end.begin(loop.network.time_s, loop.network.time_s)
    assert end._state.held[pair] is held and held.flow is not final


def test_a_peer_cannot_make_a_dead_qubit_young():
    """The device gives 0 for a qubit that is gone, and says nothing, as revision 1 allows."""
    loop = ClosedLoop(network("AB BC", 100, t_cut_s=0.5), effort=0.02)
    world, delay_s = loop.network.world, 0.0
    execute, send = world.execute, loop.network._send

    def silent(node, batch, now_s):
        result = execute(node, batch, now_s)
        outcomes = zip(batch.measurements, result.measurements, strict=True)
        zeroed = [outcome * (qubit not in result.lost) for (qubit, _), outcome in outcomes]
        return replace(result, measurements=zeroed, lost=())

    def late_and_young(sender, messages, sent_s):
        for told in messages.values() if sender.name == "B" else ():
            told.made = [(*row[:3], row[3] + 10**7, *row[4:]) for row in told.made]
        send(sender, messages, sent_s + delay_s * (sender.name == "B"))

    world.execute, loop.network._send = silent, late_and_young
    request = loop.open("A", "C", measure="random", **PAIRS)
    loop.run(2)
    delay_s = 0.52
    loop.run(1)
    count = len(loop.published[request.id, "A"])
    loop.run(4)
    assert len(loop.published[request.id, "A"]) == count > 50


def test_a_qubit_that_the_device_names_as_lost_is_never_delivered():
    loop = ClosedLoop(network("AB BC", 200, fidelity=1, p1=1, p2=1, eta=1), effort=0.02)
    world, rng = loop.network.world, random.Random(1)
    execute = world.execute

    def leaky(node, batch, now_s):
        named = [qubit for row in batch.swaps for qubit in row]
        for qubit in named + [qubit for qubit, _ in batch.measurements]:
            if rng.random() < 0.1:
                world.memories[node].pairs.pop(qubit, None)
        return execute(node, batch, now_s)

    world.execute = leaky
    request = loop.open("A", "C", measure="Z", **PAIRS)
    loop.run(4)
    at_a, at_c = (loop.published[request.id, end] for end in "AC")
    assert len(at_a) > 200 and all(at_c[i].outcome == pair.outcome for i, pair in at_a.items())


def test_an_error_of_the_device_is_reported_in_its_own_words():
    executor = Executor("A", random.Random(1))
    executor.begin(1.0, 1.0)
    executor.finish(DeviceError("the laser is cold"))
    health = executor.device_health(1.0)
    assert (health.failed_calls, health.fault) == (1, "the laser is cold")
