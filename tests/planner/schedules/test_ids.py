"""An id stands for one thing that is done to pairs, whatever the figures."""

import random
from dataclasses import replace

import pytest

from ebitflow import load_topology
from ebitflow.physics.states import ROTATIONS
from ebitflow.planner.model.evaluate import Evaluator, Turn
from ebitflow.planner.model.resources import Share
from ebitflow.planner.model.steps import Queueing, SizedStep, Sizing, content_id, generate, join
from ebitflow.planner.schedules.probes import LinkProbe
from ebitflow.planner.schedules.wiring import Wiring
from schedule_ids import Meanings

NODES = "ABCD"
QUEUEING = Queueing((0.01, 0.01), (0.1, 0.1), 1.0, qubits=(2, 2), share=0.2, link_hz=400)


def chain(rng):
    """Links with even errors need no twirl, so a change of errors turns twirls on and off."""
    errors = ([0.01, 0.01, 0.01], [0.0, 0.0, 0.03])
    links = [
        {"a": a, "b": b, "rate_hz": rng.uniform(200, 900), "errors": rng.choice(errors)}
        for a, b in ("AB", "BC", "CD")
    ]
    hardware = {"t_cut_s": rng.uniform(5, 20), "memory_qubits": rng.choice([None, 500])}
    return load_topology({"hardware": {k: v for k, v in hardware.items() if v}, "links": links})


def protocol(rng, topology, nodes, may_purify=True):
    turns = (rng.choice(ROTATIONS[:2]), rng.choice(ROTATIONS[:2]))
    if may_purify and rng.random() < 0.3:
        return join("purify", *(protocol(rng, topology, nodes, False) for _ in "ab"), turns)
    if len(nodes) == 2:
        return generate(topology.links["-".join(nodes)])
    cut = rng.randrange(1, len(nodes) - 1)
    parts = (protocol(rng, topology, part, may_purify) for part in (nodes[: cut + 1], nodes[cut:]))
    return join("swap", *parts, turns)


def sized(step, sizing, place=""):
    """As in a search, a step's id says nothing of the steps that come after it."""
    inputs = tuple(sized(source, None, f"{place}{n}") for n, source in enumerate(step.inputs))
    key = content_id(step.id, place, str(sizing))
    shape = (step.op, step.ends, step.node, inputs, step.rotations, step.link)
    return SizedStep(key, *shape, queueing=QUEUEING, sizing=sizing)


def schedules(rng, topology, state_model, steps):
    """The figures are drawn from `rng`."""
    evaluator, mixes = Evaluator(topology, state_model), {}
    for request, step in steps:
        column, rate_hz = evaluator.column(step), rng.uniform(1, 20)
        if column.sizing:
            column = replace(column, turn=Turn(20, 1.0, (0.0, rng.uniform(0.1, 1))))
        mixes.setdefault(request, []).append(Share(column, 1.0, rate_hz))
    probes = [LinkProbe(topology, link, rng.uniform(1, 9)) for link in topology.links.values()]
    return Wiring(evaluator, mixes, {}).schedules(topology, probes, dict.fromkeys(NODES, "here"))


def some_steps(rng, topology):
    steps = {}
    for _ in range(rng.randrange(4)):
        first = rng.randrange(3)
        step = protocol(rng, topology, NODES[first : rng.randrange(first + 2, 5)])
        if rng.random() < 0.6:
            step = sized(step, Sizing(20.0, (), 0.1, rng.random() < 0.5))
        steps[rng.choice(["r1", "r2"]), step] = None
    return list(steps)


def test_two_flows_or_steps_with_one_id_never_differ_in_what_they_do():
    rng, meanings, seen = random.Random(1), Meanings(), set()
    for _ in range(150):
        steps = some_steps(rng, chain(rng))
        for state_model in ("werner", "werner", "bell-diagonal"):
            for node, schedule in schedules(rng, chain(rng), state_model, steps).items():
                meanings.check(node, schedule)
                seen |= {(flow.use, flow.twirl, bool(flow.waiting)) for flow in schedule.flows}
    both = (False, True)
    assert seen >= {(use, a, b) for use in ("step", "deliver") for a in both for b in both}


@pytest.mark.parametrize("state_model", ["werner", "bell-diagonal"])
def test_ids_outlive_changes_of_rates_shares_turns_and_age_limits(state_model):
    def ids(topology):
        found = schedules(rng, topology, state_model, steps).values()
        return [{part.id for part in (*own.flows, *own.steps)} for own in found]

    rng = random.Random(2)
    for _ in range(40):
        steps = some_steps(rng, topology := chain(rng))
        links = {key: link.at_rate(link.rate_hz / 2) for key, link in topology.links.items()}
        nodes = {
            name: replace(node, hardware=replace(node.hardware, t_cut_s=4.0))
            for name, node in topology.nodes.items()
        }
        assert ids(topology) == ids(replace(topology, links=links, nodes=nodes))
