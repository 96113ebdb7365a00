"""Plans for few qubits that decay."""

import json
import math
import random
import threading
from dataclasses import replace

import pytest

from ebitflow import load_topology, plan
from ebitflow.cli.plan_text import plan_text
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.steps import SizedStep
from ebitflow.planner.planning import make_plan
from ebitflow.planner.search.sizing.budgets import Budget
from ebitflow.planner.search.sizing.shapes import Shape, run_of
from ebitflow.planner.search.sizing.simulator import ShapeSimulator
from ebitflow.planner.search.sizing.tuning import first_choice
from ebitflow.planner.strategies import find_protocols, make_search
from ebitflow.topology.model import MissingFeatures
from networks import document, network
from running import EXAMPLES
from virtual import Planned

TOLERANCE = 0.05


def test_the_queueing_model_matches_the_exact_figures_of_one_repeater():
    topology = network("AB BC", 10, memory_qubits=2, t1_s=1, t2_s=1, tick_s=1e-9, gate_s=0)
    shape = run_of([Shape("link", (a, b), link=f"{a}-{b}") for a, b in ("AB", "BC")])
    simulator = ShapeSimulator(
        topology, "bell-diagonal", Goal("A", "C"), shape, Budget(), lambda a, b: 0.0
    )
    choice = first_choice(simulator)
    choice.cutoffs_s[:] = 0.05
    column = simulator.run(choice, 1, 100_000, 10**6).column
    assert column.max_rate_hz == pytest.approx(4.404, rel=0.01)
    assert column.state[0] == pytest.approx(0.90994, abs=6e-4)


@pytest.mark.parametrize("seed", range(4))
def test_better_hardware_never_lowers_a_plan(seed):
    rng = random.Random(seed)
    links, rate_hz = " ".join(["AB", "BC", "CD"][: rng.randint(2, 3)]), 10 ** rng.uniform(1, 3)
    fidelity = rng.uniform(0.96, 0.99)
    given = {"memory_qubits": rng.choice([2, 3, 4, 8]), "t2_s": 10 ** rng.uniform(1.7, 3) / rate_hz}
    given |= {"tick_s": 10 ** rng.uniform(-3, -0.5) / rate_hz, "t_cut_s": 60}

    def capacity_bps(rate_hz=rate_hz, **change):
        topology = network(links, rate_hz, fidelity, **given | change)
        return Planned(topology, "A", links[-1], effort=0.2).plan.capacity_bps

    least_bps = capacity_bps() * (1 - TOLERANCE)
    assert least_bps > 0
    assert capacity_bps(memory_qubits=given["memory_qubits"] + rng.randint(1, 4)) >= least_bps
    assert capacity_bps(t2_s=given["t2_s"] * rng.uniform(1, 3)) >= least_bps
    assert capacity_bps(rate_hz * rng.uniform(1, 2)) >= least_bps
    assert capacity_bps(tick_s=given["tick_s"] / rng.uniform(1, 10)) >= least_bps


@pytest.mark.parametrize("seed", range(6))
def test_rules_never_lower_a_plan(seed):
    rng = random.Random(seed)
    links = " ".join(["AB", "BC", "CD", "DE"][: rng.randint(2, 4)])
    rate_hz, fidelity = 10 ** rng.uniform(1, 3), rng.uniform(0.98, 0.99)
    given = {"memory_qubits": rng.choice([2, 4, 8]), "t2_s": 0.3 + 300 / rate_hz, "t_cut_s": 60}

    def capacity_bps(**rules):
        topology = network(links, rate_hz, fidelity, **given, **rules)
        return Planned(topology, "A", links[-1], seed % 2 == 1, effort=0.2).plan.capacity_bps

    without_bps = capacity_bps()
    assert capacity_bps(rule_s=10 ** rng.uniform(-6, -2.8)) >= without_bps * (1 - TOLERANCE) > 0
    if seed == 0:
        assert capacity_bps(rule_s=0.01) == without_bps


def test_measured_pairs_are_planned_alike_however_many_are_made_while_outcomes_travel():
    def pairs_per_herald(rate_hz):
        times_s = {"rule_s": 0.1 / rate_hz, "gate_s": 0.1 / rate_hz, "t2_s": 1e4 / rate_hz}
        topology = network("AB BC CD", rate_hz, 0.99, memory_qubits=2, **times_s)
        return Planned(topology, "A", "D", True, effort=0.05).plan.rate_hz / rate_hz

    assert pairs_per_herald(1e7) == pytest.approx(pairs_per_herald(1e3), rel=0.05)


def test_limits_suggest_rules_where_they_are_missing_and_name_their_time_where_not():
    def limits(**rules):
        topology = network("AB BC", 5000, memory_qubits=2, t2_s=1, **rules)
        result = plan(topology, "A", "C", effort=0.05, measure="Z")
        return result, {limit.kind: limit for limit in result.bottlenecks}

    (slow, without), (_, sluggish), (quick, ruled) = (limits(rule_s=s) for s in (None, 1e-3, 1e-5))
    assert without["no rules"].where == ("A", "B", "C") and "rule time" not in without
    gain = quick.capacity_bps - slow.capacity_bps
    assert without["no rules"].gain == pytest.approx(gain, rel=0.15)
    assert "the lack of rules on the devices at A, B, C: a rule_s of 10 µs" in plan_text(slow)
    assert sluggish["rule time"].gain > 0 and "no rules" not in sluggish | ruled
    assert json.loads(quick.to_json())["measure"] == "Z"


def test_a_protocol_is_given_up_with_a_feature_that_it_was_sized_for():
    ruled = network("AB BC", 1000, memory_qubits=2, t2_s=1, rule_s=1e-5)
    step = Planned(ruled, "A", "C", effort=0.02).mix[0].column.step

    def can_run(**missing):
        topology = replace(ruled, missing_features=MissingFeatures(**missing))
        return Evaluator(topology, "bell-diagonal").column(step) is not None

    assert can_run() and can_run(rules={"A"})
    assert not can_run(rules={"B"}) and not can_run(direct=frozenset("C"))


@pytest.mark.parametrize(
    ("rate_hz", "each_hz", "hardware", "kind"),
    [
        (100, None, {"memory_qubits": 8, "t2_s": 100, "tick_s": 1e-5}, "links"),
        (1e5, 100, {"memory_qubits": 4, "t2_s": 100, "tick_s": 1e-5}, "qubits"),
        (1e6, None, {"memory_qubits": 2, "t2_s": 0.05, "tick_s": 1e-3}, "reaction time"),
        (
            1e6,
            None,
            {"memory_qubits": 2, "t2_s": 0.002, "tick_s": 1e-6, "gate_s": 1e-4},
            "coherence",
        ),
    ],
)
def test_a_plan_names_its_limit(rate_hz, each_hz, hardware, kind):
    given = document("AB BC", rate_hz, **hardware)
    given["links"] = [link | {"rate_per_qubit_hz": each_hz} for link in given["links"]]
    result = plan(load_topology(given), "A", "C", effort=0.05)
    limit = next(limit for limit in result.bottlenecks if limit.kind == kind)
    assert limit.gain >= 0.8 * result.bottlenecks[0].gain
    assert limit.where == {"links": ("A-B", "B-C"), "qubits": ("B",)}.get(kind, ())
    assert json.loads(result.to_json())["bottlenecks"][0]["gain"] == result.bottlenecks[0].gain


def test_a_limits_gain_is_what_relieving_it_gives():
    before, after = (
        plan(network("AB BC", 100, memory_qubits=2, t2_s=t), "A", "C", effort=0.2)
        for t in (0.1, 0.2)
    )
    gain = next(limit.gain for limit in before.bottlenecks if limit.kind == "coherence")
    assert gain == pytest.approx(after.capacity_bps - before.capacity_bps, rel=0.25)


def test_a_plan_of_zero_names_the_limit():
    result = plan(
        network("AB BC", 1000, memory_qubits=2, t2_s=0.005, t1_s=0.005), "A", "C", effort=0.05
    )
    assert result.capacity_bps == 0
    assert {limit.kind for limit in result.bottlenecks} == {"coherence", "reaction time"}
    assert "the limit is" in result.reason


def test_a_lab_below_the_hashing_threshold_can_plan_for_pairs():
    lab = network("AB BC", 10, 0.85, memory_qubits=2, t2_s=0.5)
    assert plan(lab, "A", "C", effort=0.05).capacity_bps == 0
    loose, tight = (
        plan(lab, "A", "C", unit="pairs", min_fidelity=f, effort=0.1) for f in (0.6, 0.69)
    )
    assert loose.rate_hz > tight.rate_hz > 0
    assert 0.69 <= tight.fidelity < 0.70


def test_disjoint_routes_run_side_by_side():
    hardware = {"memory_qubits": 2, "t2_s": 1, "tick_s": 1e-5}
    one, two = (
        Planned(network(links, 100, **hardware), "A", "C", effort=0.1).plan
        for links in ("AB BC", "AB BC AD DC")
    )
    assert two.capacity_bps > 1.9 * one.capacity_bps
    assert max(two.memory_qubits.values()) == 2


def test_only_flows_pass_a_node_that_cannot_reserve():
    ring = network("AB BC AD DC", 200, memory_qubits=20, t2_s=10)
    search = make_search(effort=0.05)

    def protocols(*batched):
        evaluator = Evaluator(
            replace(ring, missing_features=MissingFeatures(frozenset(batched))), search.state_model
        )
        return evaluator.columns(find_protocols(evaluator, Goal("A", "C"), search).protocols)

    assert {link for column in protocols("B") for link in column.raw_pairs} == {"A-D", "D-C"}
    assert (old := protocols("A")) and not any(isinstance(c.step, SizedStep) for c in old)


@pytest.mark.parametrize("hardware", [{}, {"memory_qubits": 10, "t2_s": 1}])
def test_a_search_of_a_far_pair_that_is_stopped_ends_with_a_reason(hardware):
    side = 55
    links = [
        {"a": f"{x}.{y}", "b": f"{x + dx}.{y + dy}", "length_km": 20}
        for x in range(side)
        for y in range(side)
        for dx, dy in ((0, 1), (1, 0))
        if x + dx < side and y + dy < side
    ]
    (stop := threading.Event()).set()
    result = plan(load_topology({"hardware": hardware, "links": links}), "0.0", "54.54", stop=stop)
    assert result.capacity_bps > 0 or "stopped" in result.reason
    assert result.limit_bps < math.inf


def test_a_small_memory_on_fast_links_names_qubits_and_reaction_time():
    links = [{"a": a, "b": b, "length_km": 1} for a, b in ("AB", "BC")]
    result = plan(
        load_topology({"hardware": {"memory_qubits": 40}, "links": links}), "A", "C", effort=0.1
    )
    assert {"qubits", "reaction time"} <= {limit.kind for limit in result.bottlenecks}


@pytest.mark.parametrize(
    ("name", "ends", "floor"),
    [
        ("nv-centres", "Alice Bob", 0.65),
        ("trapped-ions", "Alice Bob", 0.7),
        ("multiplexed", "NU Argonne", 0.8),
    ],
)
def test_published_hardware_gets_pairs(name, ends, floor):
    topology = load_topology(EXAMPLES / "topologies" / f"{name}.yaml")
    goal = Goal(*ends.split(), "pairs", floor)
    result, _ = make_plan(topology, goal, make_search(effort=0.02))
    assert not topology.warnings and result.fidelity >= floor
