"""The rule runner by itself, and its rules on the testbed's wire."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import count

import pytest

from ebitflow.simulation.hardware import network_spec
from ebitflow_agent.drivers import (
    SWAP_FAILED,
    Action,
    Attempted,
    Basis,
    Batch,
    Born,
    CutOff,
    DeviceError,
    Enqueue,
    Gate,
    LinkRule,
    Measurement,
    Queue,
    Reservation,
    ReservedPair,
    Result,
    RuleRunner,
    Rules,
    Swapped,
    SwapRule,
)
from ebitflow_agent.drivers._registry import make_driver
from ebitflow_agent.drivers._runner import drawn_from
from ebitflow_agent.testbed import rule_wire
from ebitflow_agent.testbed.service import run_testbed
from networks import network

LEFT = LinkRule(1, Reservation(1, "A-B", 2, 1.0), queue=1)
RIGHT = LinkRule(2, Reservation(2, "B-C", 2, 1.0), queue=2)
SWAP = SwapRule(Queue(1, 1.0, 5.0), Queue(2, 1.0, 5.0))
REPEATER = Rules(1, 10.0, (LEFT, RIGHT), (SWAP,))


class Device:
    """Answers Gate.Y to each swap, and 1 to each measurement."""

    def __init__(self, rules, now_s=0.0):
        self.runner, self.qubits = RuleRunner(random.Random(0).random), count(100)
        self.reservations = []
        self.run(now_s, rules=rules)

    def run(self, now_s, born=(), fails=False, lost=(), attempted_s=(), **fields):
        """`born` lists reservations. Returns the events."""
        self.batch = batch = Batch(**fields)
        pairs = [ReservedPair(key, q, q, now_s) for key, q in zip(born, self.qubits, strict=False)]
        self.runner.take_pairs(pairs, batch, now_s)
        self.runner.start(batch, now_s)
        if batch.reservations is not None:
            self.reservations = batch.reservations
        swaps, outcomes = [Gate.Y] * len(batch.swaps), [1] * len(batch.measurements)
        self.result = Result(now_s, swaps, (), outcomes, attempted_s=dict(attempted_s), lost=lost)
        self.runner.finish(None if fails else self.result)
        return self.runner.take_events()


def test_the_agents_own_outcomes_stay_in_the_result_and_no_others():
    end = LinkRule(3, Reservation(3, "B-D", 1, 1.0), measurement=Measurement(Basis.X))
    device = Device(replace(REPEATER, links=(LEFT, RIGHT, end)))
    events = device.run(0.01, [1, 2, 3], swaps=[(7, 8)], measurements=[(9, Basis.Z)])
    assert events[2:] == [
        Born(3, 102, 102, 0.01, Action.MEASURED, Basis.X, 1),
        Swapped(100, 101, Gate.Y, 0.01),
    ]
    assert device.batch.swaps == [(7, 8), (100, 101)]
    assert (device.result.swaps, device.result.measurements) == ([Gate.Y], [1])


def test_a_qubit_is_cut_off_at_the_sooner_of_its_two_limits():
    device = Device(REPEATER)
    device.run(4.5, enqueue=[Enqueue(7, 1, born_s=0.0), Enqueue(8, 1, born_s=4.0)])
    assert device.runner.due_s == 5.0 and device.run(4.99) == []
    assert device.run(5.0) == [CutOff(7)] and device.batch.releases == [7]
    assert device.runner.due_s == 5.5


def test_a_qubit_that_is_queued_again_is_in_its_last_queue_only():
    device = Device(REPEATER)
    assert device.run(0.0, enqueue=[Enqueue(7, 1, 0.0), Enqueue(7, 2, 0.0)]) == []
    assert device.run(0.0, [1])[-1] == Swapped(100, 7, Gate.Y, 0.0)


def test_a_clock_that_steps_back_empties_the_queues_but_jitter_does_not():
    device = Device(REPEATER, 50.0)
    device.run(50.0, [1])
    assert device.run(49.995) == []
    assert device.run(40.0) == [CutOff(100)] and device.batch.reservations is not None


def test_a_failed_call_loses_its_qubits_and_its_count_of_attempts():
    end = LinkRule(3, Reservation(3, "B-D", 1, 1.0), measurement=Measurement(Basis.X))
    device = Device(replace(REPEATER, links=(LEFT, RIGHT, end)))
    *_, born, swap = device.run(0.01, [1, 2, 3], fails=True)
    assert (born.action, swap.correction) == (Action.LOST, SWAP_FAILED)
    assert device.run(0.02, attempted_s={"A-B": 9.0}) == [] and len(device.batch.reservations) == 3
    assert device.run(0.2, [1], attempted_s={"A-B": 0.18})[-1] == Attempted("A-B", 1, 0.18)


def test_a_swap_of_a_lost_qubit_fails():
    assert Device(REPEATER).run(0.0, [1, 2], lost=[101])[-1].correction == SWAP_FAILED


def test_a_pair_of_no_rule_is_released_in_silence():
    device = Device(REPEATER)
    assert device.run(0.0, [9]) == [] and device.batch.releases == [100]


@pytest.mark.parametrize("start_s", [0.0, 1.8e9])
def test_a_reservation_stands_in_its_turns(start_s):
    rule = replace(LEFT, frame_s=2.0, turns=(0.25, 0.5, 0.75, 1.0))
    device, changes = Device(Rules(1, links=(rule,)), start_s), []
    for _ in range(5):
        device.run(now_s := device.runner.due_s)
        changes.append((now_s - start_s, bool(device.reservations)))
    assert changes == [(0.5, True), (1.0, False), (1.5, True), (2.0, False), (2.5, True)]


def test_each_link_keeps_a_qubit_when_new_rules_give_fewer_than_wait():
    device = Device(REPEATER)
    device.run(0.0, [2, 2])
    links = [replace(r, reservation=r.reservation._replace(qubits=1)) for r in (LEFT, RIGHT)]
    device.run(0.0, rules=Rules(2, 10.0, links, (replace(SWAP, moved_qubits=1),)))
    assert [reservation.qubits for reservation in device.reservations] == [1, 1]


def test_the_draw_can_be_added_up_in_16_bit_limbs():
    """As docs/rules.md tells a controller with 32-bit integers to."""
    base, step = 0x1D2C3B4A59687787, 0xDAA66D2C7DDF743F
    limbs = [(base * step >> shift) & 0xFFFF for shift in range(0, 64, 16)]
    for serial in range(500):
        assert limbs[3] == int(drawn_from(3 * (base + serial)) * 2**16)
        carry = 0
        for place in range(4):
            total = limbs[place] + (step >> 16 * place & 0xFFFF) + carry
            carry, limbs[place] = divmod(total, 2**16)


def random_rules(rng, version):
    def link(key):
        has_turns = rng.random() < 0.3
        how = Measurement(rng.choice([None, *Basis]), rng.random(), rng.random(), rng.random())
        return LinkRule(
            version * 10 + key,
            Reservation(key, f"L{key}", rng.randint(1, 4), rng.uniform(0.1, 1)),
            rng.getrandbits(61),
            rng.choice([0, 0.2]),
            tuple(tuple(rng.sample(list(Gate), rng.randrange(3))) for _ in range(3)),
            rng.choice([key, key, key, None]),
            how if rng.random() < 0.2 else None,
            rng.uniform(0.5, 2) * has_turns,
            tuple(sorted(rng.random() for _ in range(4 * has_turns))),
        )

    def queue(key):
        return Queue(
            key, rng.choice([rng.random(), math.inf]), rng.uniform(0, 3), rng.random() < 0.5
        )

    swaps = [SwapRule(queue(k), queue(k + 1), rng.uniform(-2, 2)) for k in (0, 2)]
    links = tuple(link(key) for key in range(4) if rng.random() < 0.9)
    return Rules(version, rng.uniform(1, 5), links, tuple(swaps[: rng.randint(1, 2)]))


@pytest.mark.parametrize("seed", range(20))
def test_each_qubit_meets_one_end_and_events_tell_of_it_in_order(seed):
    rng, now_s = random.Random(seed), 100.0
    device = Device(rules := random_rules(rng, 1), now_s)
    kept, queued, ended, kinds = set(), set(), set(), Counter()
    for version in range(2, 400):
        now_s += rng.expovariate(10) if rng.random() < 0.98 else -1
        fields = {}
        if rng.random() < 0.05:
            fields["rules"] = rules = random_rules(rng, version)
        if kept and rng.random() < 0.3:
            fields["enqueue"] = [Enqueue(qubit := kept.pop(), rng.randrange(5), now_s - 0.5)]
            queued.add(qubit)
        elif queued and "rules" not in fields and rng.random() < 0.1:
            fields["releases"] = [qubit := rng.choice(sorted(queued))]
            queued.remove(qubit)
        due = Counter(fields.get("releases", ()))
        born = [own.id for own in device.reservations if rng.random() < 0.4]
        for event in device.run(now_s, born, fails=rng.random() < 0.05, **fields):
            kinds[type(event)] += 1
            if isinstance(event, Born):
                stores = {Action.KEPT: kept, Action.QUEUED: queued}
                stores.get(event.action, set()).add(event.qubit)
                due[event.qubit] += event.action not in stores
            else:
                for qubit in [event.qubit] if type(event) is CutOff else [event.left, event.right]:
                    queued.remove(qubit)
                    due[qubit] += 1
        batch = device.batch
        freed = [*batch.releases, *sum(batch.swaps, ()), *(q for q, _ in batch.measurements)]
        assert Counter(freed) == +due and len({*freed} - ended) == len(freed)
        ended.update(freed)
        assert device.runner.due_s > now_s
        planned = {link.reservation.id: link.reservation.qubits for link in rules.links}
        standing = {own.id: own.qubits for own in device.reservations}
        assert all(qubits >= 1 for qubits in standing.values()) and standing.keys() <= {*planned}
        for both in ({0, 1}, {2, 3}):
            if both <= standing.keys():
                assert sum(standing[key] - planned[key] for key in both) == 0
    # No qubit outlasts its queue's greatest age.
    assert {event.qubit for event in device.run(now_s + 3)} == queued
    assert min(kinds[kind] for kind in (Born, Swapped, CutOff)) > 10


@pytest.mark.parametrize("seed", range(10))
def test_rules_come_through_the_wire_whole(seed):
    rules = random_rules(random.Random(seed), 2**33)
    assert rule_wire.rules_from_proto(rule_wire.rules_to_proto(rules)) == rules


def test_events_come_through_the_wire_whole():
    events = [Born(2**40, 2**48, 2**45, 1.5, action, Basis.Y, 1) for action in Action]
    events += [Swapped(1, 2, SWAP_FAILED, 2.5), Attempted("A-B", 3, 0.5), CutOff(4)]
    events += [Attempted("B-C", 0, 0.25)]
    assert rule_wire.events_from_proto(rule_wire.events_to_proto(events)) == events


async def test_the_testbed_refuses_bad_rules_and_goes_on():
    links = [
        replace(LEFT, reservation=LEFT.reservation._replace(share=math.nan)),
        replace(LEFT, frame_s=1.0),
        replace(LEFT, frame_s=1e-9, turns=(0.1, 0.2)),
        replace(LEFT, frame_s=1.0, turns=(0.5, 0.2)),
        replace(LEFT, frame_s=1.0, turns=(math.nan, 0.2)),
        replace(LEFT, gates=((99,), (), ())),
        replace(LEFT, measurement=Measurement(7)),
    ]
    swaps = [
        replace(SWAP, right=SWAP.left),
        replace(SWAP, moved_qubits=math.nan),
        replace(SWAP, left=Queue(1, -1.0, 1.0)),
        replace(SWAP, left=Queue(1, 1.0, math.nan)),
    ]
    bad = [Rules(1, links=(link,)) for link in links] + [Rules(1, swaps=(s,)) for s in swaps]
    spec = network_spec(network("AB BC", rule_s=1e-5))
    async with run_testbed(spec, "127.0.0.1:0", seed=1) as testbed:
        options = [f"testbed={testbed.addresses['testbed']}"]
        async with make_driver("emulated", "B", options, None) as driver:
            for rules in bad:
                with pytest.raises(DeviceError, match="bad rules"):
                    await driver.execute(Batch(rules=rules))
            assert (await driver.execute(Batch(rules=REPEATER))).rules_version == 1
