"""Few qubits that decay: the agents' executors on the testbed, against exact and known figures."""

import math
import random
from dataclasses import replace

import pytest

from ebitflow import InputError, load_topology, plan, simulate
from ebitflow.research.hardware import random_mesh, reference_chains, serve_together
from ebitflow.simulation.run import REQUEST
from networks import network
from virtual import Planned

CHAINS = reference_chains()
PERFECT = {"p1": 1, "p2": 1, "eta": 1, "swap_success": 0.5}


def with_cutoff(schedule, cutoff_s):
    """The repeater keeps a pair for this long, and the ends for as long as it takes."""

    def changed(flow):
        cutoffs_s = tuple(cutoff_s if end == "B" else 1e5 for end in flow.ends)
        return flow._replace(waiting=flow.waiting._replace(cutoff_s=cutoffs_s), max_age_s=1e6)

    return replace(schedule, epoch=2, t_cut_s=1e6, flows=tuple(map(changed, schedule.flows)))


@pytest.mark.parametrize(
    ("link", "hardware", "cutoff_s", "rate_hz", "fidelity"),
    [
        # 2 r p / (1 + 2 p) swaps a second, with p = 1 - exp(-r c).
        ((10, 0.98), {"t1_s": 1, "t2_s": 1}, 0.05, 4.404, 0.90994),
        # Li, Coopmans and Elkouss, who count whole slots. The formulas agree with them to 0.5 %.
        ((0.01005, 0.985), {"t1_s": 600, "t2_s": 600, **PERFECT}, 1e4, 1 / 299.5, 0.7909),
        ((0.01005, 0.985), {"t1_s": 600, "t2_s": 600, **PERFECT}, 50, 1 / 450.0, 0.9177),
    ],
)
def test_one_repeater_matches_the_exact_figures(link, hardware, cutoff_s, rate_hz, fidelity):
    limits = {"memory_qubits": 2, "tick_s": 1e-9, "gate_s": 0, "t_cut_s": 1e6}
    virtual = Planned(
        network("AB BC", *link, **hardware, **limits), "A", "C", effort=0.01
    ).network()
    virtual.install(
        {n: with_cutoff(e.program.running, cutoff_s) for n, e in virtual.executors.items()}
    )
    seconds, start = 4000 / rate_hz, virtual.run(0)
    got = virtual.run(seconds).since(start, REQUEST)
    assert got.pairs == pytest.approx(4000, abs=3.5 * math.sqrt(4000))
    assert got.fidelity == pytest.approx(
        fidelity, abs=3.5 * math.sqrt(fidelity * (1 - fidelity) / 4000)
    )


def test_a_long_run_does_not_stall_on_memories_that_outlast_any_wait():
    chain = network("AB BC CD DE EF FG", 100, 0.998, memory_qubits=4, t2_s=100, t_cut_s=100, p2=1)
    planned = Planned(chain, "A", "G", effort=0.05)
    # Under newest first throughout, repeaters bury each other's pairs and next to none arrive.
    assert planned.plan.rate_hz > 50
    planned.assert_delivered(8, share=0.88)


@pytest.mark.parametrize(
    ("name", "measured"),
    # A kept pair of optical-swap-3 decays to next to nothing before its ends can hear of it.
    [(name, number % 2 == 0) for number, name in enumerate(CHAINS)],
)
def test_plans_rival_hand_made_policies_and_are_delivered(name, measured):
    *ends, by_hand = CHAINS[name]
    planned = Planned(*ends, measured, effort=0.2)
    by_hand_bps = by_hand.measured_bps if measured else by_hand.kept_bps
    assert planned.plan.capacity_bps >= 0.93 * by_hand_bps
    seconds = 500 / planned.plan.rate_hz
    virtual = planned.network()
    start = virtual.run(seconds / 20)
    got = virtual.run(seconds).since(start, REQUEST)
    planned.assert_met(got, seconds, share=0.85)
    assert got.pairs <= 1.15 * 500
    for memory in virtual.world.layer.memories.values():
        assert memory.peak <= memory.spec.memory_qubits


@pytest.mark.parametrize("seed", range(3))
def test_requests_on_a_mesh_get_what_was_planned(seed):
    for planned_bps, got in serve_together(*random_mesh(seed), 1200, seed, effort=0.02):
        assert abs(got.bps - planned_bps) <= 0.1 * planned_bps + 3.5 * got.bps_error


def test_slow_links_deliver_what_is_planned():
    links = [{"a": a, "b": b, "length_km": 150} for a, b in ("AB", "BC", "CD", "DE")]
    planned = Planned(load_topology({"links": links}), "A", "E", effort=0.1)
    planned.assert_delivered(1000 / planned.plan.rate_hz, share=0.9)


def test_code_reports_what_its_choices_deliver():
    planned = Planned(
        network("AB BC", 2000, 0.9, memory_qubits=8, t2_s=1), "A", "C", strategy="code", effort=0.05
    )
    assert any(step.op == "purify" for step in planned.plan.steps)
    planned.assert_delivered(600 / planned.plan.rate_hz, share=0.88)


@pytest.mark.parametrize("hardware", [{}, {"t2_s": 1}])
def test_lost_messages_cost_little_more_than_their_own_pairs(hardware):
    rng = random.Random(1)
    planned = Planned(network("AB BC CD", 1000, memory_qubits=8, **hardware), "A", "D", effort=0.1)
    got = planned.delivered(3, mishaps=lambda: (0.0,) * (rng.random() > 0.01))
    # Each pair takes four messages, so about 4 % are lost with them.
    planned.assert_met(got, 3, share=0.85)


@pytest.mark.parametrize("seed", range(3))
def test_reserved_qubits_never_misdeliver_or_leak_under_mishaps(seed):
    rng = random.Random(seed)
    planned = Planned(
        network("AB BC CD", 1000, 0.95, memory_qubits=8, t2_s=3), "A", "D", effort=0.02
    )
    assert any(step.op == "purify" for step in planned.plan.steps)

    def mishaps():
        return [rng.expovariate(1000) for _ in range(rng.choices([0, 1, 2], [1, 60, 20])[0])]

    virtual = planned.network(seed, mishaps=mishaps)
    start, end = virtual.run(0.2), virtual.run(4)
    assert end.misdelivered == 0
    planned.assert_met(end.since(start, REQUEST), 4, share=0.4)
    schedules = {node: e.program.running for node, e in virtual.executors.items()}
    virtual.install({n: replace(s, epoch=2, steps=(), flows=()) for n, s in schedules.items()})
    virtual.run(0.1)
    assert not any(memory.pairs for memory in virtual.world.memories.values())


@pytest.mark.parametrize(("measure", "held_s"), [(None, 2e-3), ("X", 1e-4)])
def test_rules_free_a_links_qubit_sooner_only_if_it_is_measured(measure, held_s):
    link = network("AB", 1000, memory_qubits=1, t2_s=1, rule_s=1e-4)
    run = simulate(link, "A", "B", pairs=1500, measure=measure, effort=0.02)
    assert run.planned_rate_hz == pytest.approx(1 / (1e-3 + held_s), rel=0.02)
    assert run.delivered_rate_hz == pytest.approx(1 / (1e-3 + held_s), rel=0.08)
    assert run.plan.measure == measure


def test_rules_use_nearly_all_of_a_life_that_is_little_longer_than_an_agents_reaction():
    chain = network("AB BC", 200, 0.99, memory_qubits=2, t2_s=1, t_cut_s=0.003, rule_s=1e-5)
    run = simulate(chain, "A", "C", pairs=800, measure="Z", effort=0.05)
    met = 1 - math.exp(-200 * 0.003)
    assert run.planned_rate_hz == pytest.approx(2 * 200 * met / (1 + 2 * met), rel=0.05)
    assert run.delivered_rate_hz == pytest.approx(run.planned_rate_hz, rel=0.1)


def test_simulate_runs_until_the_pairs_are_there_and_repeats_with_its_seed():
    topology = network("AB BC", 100, memory_qubits=2, t2_s=1)
    first, again, other = (
        simulate(topology, "A", "C", pairs=400, seed=s, effort=0.02) for s in (1, 1, 2)
    )
    assert first.to_json() == again.to_json() != other.to_json()
    assert 400 <= first.delivered_pairs < 420 and first.raw_pairs >= 800
    assert first.delivered_rate_hz == pytest.approx(first.delivered_pairs / first.seconds)


@pytest.mark.slow
def test_the_standard_error_is_the_spread_between_seeds():
    planned = network("AB", 1000, 0.9)
    runs = [
        simulate(planned, "A", "B", pairs=500, seed=seed, strategy="code") for seed in range(96)
    ]
    mean = sum(run.delivered_bps for run in runs) / len(runs)
    spread = math.sqrt(sum((run.delivered_bps - mean) ** 2 for run in runs) / (len(runs) - 1))
    assert sum(run.delivered_bps_error for run in runs) / len(runs) == pytest.approx(
        spread, rel=0.3
    )


def test_the_error_of_a_rate_is_poissons_wherever_the_run_ends():
    link = network("AB", 100, memory_qubits=8, t2_s=100, tick_s=1e-6)
    runs = [simulate(link, "A", "B", pairs=6000, seed=seed, effort=0.02) for seed in range(6)]
    assert len({run.seconds for run in runs}) > 1
    errors = [run.delivered_rate_hz_error / run.delivered_rate_hz for run in runs]
    assert sum(errors) / len(errors) == pytest.approx(1 / math.sqrt(6000), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": 0}, "pairs is 0"),
        ({"seconds": math.nan}, "seconds is"),
        ({"pairs": 5, "seconds": 1}, "not both"),
        ({"backend": "netsquid"}, "backend is 'netsquid'"),
        ({"unit": "pairs"}, "needs a min_fidelity"),
        ({"measure": "W"}, "measure is 'W'; write one of X, Y, Z, random"),
    ],
)
def test_simulate_refuses_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        simulate(network("AB"), "A", "B", **options)


def test_hardware_that_can_deliver_nothing_simulates_as_zero():
    topology = network("AB BC", memory_qubits=1)
    result = simulate(topology, "A", "C")
    assert (result.delivered_pairs, result.planned_bps) == (0, 0)
    assert "two memory qubits" in plan(topology, "A", "C").reason
