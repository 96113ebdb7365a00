"""Sized protocols of several requests, side by side and in turns."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import POLICIES, Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import total
from ebitflow.planner.model.steps import walk
from ebitflow.planner.sharing.allocation import Allocator, meets, most_to_guarantee
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.strategies import find_protocols, make_search
from ebitflow.simulation.run import network_running
from ebitflow.topology.model import with_rates
from networks import network


@pytest.fixture(scope="module")
def ring():
    topology = network("AB BC CD DE EA", 300, memory_qubits=4, t2_s=2, tick_s=1e-4)
    evaluator, search = Evaluator(topology, "bell-diagonal"), make_search(effort=0.01)

    def demand(ends):
        protocols, spares = find_protocols(evaluator, Goal(*ends), search)
        return Demand(ends, Pool(evaluator, Goal(*ends), [*protocols, *spares]))

    return evaluator, [demand(ends) for ends in ("AC", "BD", "CE", "AB", "AD")]


def is_on(turn, phase):
    return not turn.frame_s or sum(edge <= phase for edge in turn.windows) % 2 == 1


@pytest.mark.parametrize("seed", range(30))
def test_no_memory_or_link_is_promised_twice_at_any_moment(ring, seed):
    rng, (evaluator, demands) = random.Random(seed), ring
    rates = {key: rng.choice([300, 300, 100, 600, 0]) for key in evaluator.topology.links}
    evaluator = evaluator.on(with_rates(evaluator.topology, rates))
    terms = [{}, {}, {"weight": 3}, {"cap": 10}, {"guarantee": 15}]
    terms += [{"weight": 0.001}, {"is_urgent": True}]
    demands = [
        replace(d, id=str(number), carrier=d.id * (seed % 2), **rng.choice(terms))
        for number, d in enumerate(rng.choices(demands, k=rng.randint(1, 9)))
    ]
    mixes = Allocator(rng.choice(POLICIES)).solve(evaluator, demands)
    assert all(total(mixes[demand.id]) <= demand.cap * (1 + 1e-9) for demand in demands)
    protocols = {}
    for key, mix in mixes.items():
        for column, _, rate_hz in mix:
            name = (column.turn.carrier or key, column.step.id)
            protocols.setdefault(name, (column, []))[1].append(rate_hz)
    assert all(sum(hz) <= column.turn.rate_hz * (1 + 1e-9) for column, hz in protocols.values())
    for phase in (rng.random() for _ in range(20)):
        running = [column for column, _ in protocols.values() if is_on(column.turn, phase)]
        qubits, shares = Counter(), Counter()
        for step in (step for column in running for step in walk([column.step]) if step.link):
            qubits.update(dict(zip(step.ends, step.queueing.qubits, strict=True)))
            shares[step.link] += step.queueing.share
            assert rates[step.link]
        assert max(qubits.values(), default=0) <= 4 and max(shares.values(), default=0) < 1.0001


@pytest.mark.parametrize("seed", range(25))
def test_a_guarantee_that_was_admitted_is_kept_beside_other_requests(ring, seed):
    rng, (evaluator, demands) = random.Random(seed), ring
    drawn, admitted = rng.choices(demands, k=5), []
    demands = [
        replace(d, id=str(number), carrier=d.id * (seed % 2), is_urgent=number == 4)
        for number, d in enumerate(drawn)
    ]
    for demand in demands[:2]:
        most = most_to_guarantee(evaluator, admitted, demand)
        admitted.append(replace(demand, guarantee=most * rng.uniform(0.2, 1)))
    mixes = Allocator("proportional").solve(evaluator, admitted + demands[2:])
    assert all(meets(total(mixes[demand.id]), demand.guarantee) for demand in admitted)


def test_turns_and_caps_are_delivered_as_planned(ring):
    evaluator, demands = ring
    demands = [demands[0], demands[1], replace(demands[2], cap=15)]
    mixes = Allocator("proportional").solve(evaluator, demands)
    frame_s = max(share.column.turn.frame_s for mix in mixes.values() for share in mix)
    assert frame_s > 0
    virtual, seconds = (
        network_running(evaluator.topology, "bell-diagonal", mixes, 1),
        frame_s * round(15 / frame_s + 0.5),
    )
    start, end = virtual.run(0), virtual.run(seconds)
    for key, mix in mixes.items():
        pairs = seconds * sum(share.rate_hz for share in mix)
        assert end.since(start, key).pairs == pytest.approx(
            pairs, abs=0.03 * pairs + 3 * pairs**0.5
        )
