"""Writes the tables of docs/results into CSV files, and prints what docs/results.md says of them.

`make reference` runs all. Give names as arguments to run some.
"""

import math
import random
import statistics
import sys
from dataclasses import replace
from pathlib import Path

from ebitflow import load_topology, plan, simulate
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.planning import make_plan
from ebitflow.planner.strategies import make_search
from ebitflow.research.experiments.report import save_table
from ebitflow.research.graphs import chain
from ebitflow.research.hardware import random_mesh, reference_chains, serve_together
from ebitflow.research.machine import describe_machine
from ebitflow.topology.model import MissingFeatures
from networks import CASES, case

FOLDER = Path(__file__).parents[1] / "docs/results"
FIGURES = ("bps", "rate_hz", "fidelity")


def figures_of(run):
    row = {"seconds": run.seconds, "delivered_pairs": run.delivered_pairs}
    for figure in FIGURES:
        keys = (f"planned_{figure}", f"delivered_{figure}", f"delivered_{figure}_error")
        row |= {key: getattr(run, key) for key in keys}
    return row


def worst_gap(rows):
    """How far delivered bits are off the plan, beyond two standard errors."""
    gaps = (
        (abs(row["delivered_bps"] - row["planned_bps"]) - 2 * row["delivered_bps_error"])
        / row["planned_bps"]
        for row in rows
        if row["planned_bps"]
    )
    return f"the largest gap to the plan beyond two standard errors is {max(0, *gaps):.1%}"


def capacities():
    rows = []
    for name, listed in CASES.items():
        werner = plan(*case(name), state_model="werner", bound=name.startswith("chain"))
        best = plan(*case(name))
        rows.append(
            {
                "case": name,
                "code_bps": plan(*case(name), strategy="code").capacity_bps,
                "werner_bps": werner.capacity_bps,
                "werner_bound_bps": werner.upper_bound_bps,
                "optimal_bps": best.capacity_bps,
                "prototype_bps": listed["bell_diagonal_best_bps"],
                "optimal_time_s": best.outer_s + best.inner_s,
            }
        )
    mean = statistics.geometric_mean(row["optimal_bps"] / row["prototype_bps"] for row in rows)
    median_s = statistics.median(row["optimal_time_s"] for row in rows)
    return rows, f"{mean:.1%} of the prototype's, in a median of {median_s:.2f} s"


def gains():
    rows = []
    variants = {
        "code": ("code", "werner"),
        "better_search_only": ("optimal", "werner"),
        "no_twirl_only": ("code", "bell-diagonal"),
        "both": ("optimal", "bell-diagonal"),
    }
    for name in ("chain-7", "chain-10", "chain-20"):
        base_bps = plan(*case(name), strategy="code").capacity_bps
        for p_rotation in (1, 0.999, 0.995):
            row, noisy = {"case": name, "p_rotation": p_rotation}, case(name, p_rotation=p_rotation)
            for key, (strategy, model) in variants.items():
                row[key] = (
                    plan(*noisy, strategy=strategy, state_model=model).capacity_bps / base_bps
                )
            rows.append(row)
    return rows, "as multiples of code with noise-free twirls"


def delivery():
    runs = [(name, case(name), "code", 100) for name in list(CASES)[:8]]
    runs += [(name, case(name), "optimal", 100) for name in ("chain-10", "Surfnet-4", "500-4")]
    runs.append(("4 links of 150 km, fiber", chain((150,) * 4, "fiber"), "optimal", 3000))
    rows = []
    for name, network, strategy, longest_s in runs:
        rate_hz = plan(*network, strategy=strategy).rate_hz
        seconds = min(max(20, round(8000 / rate_hz)), longest_s)
        run = simulate(*network, strategy=strategy, seconds=seconds, seed=1)
        rows.append({"case": name, "strategy": strategy, **figures_of(run)})
    return rows, worst_gap(rows)


def without_rules(topology):
    missing = MissingFeatures(rules=frozenset(topology.nodes))
    return replace(topology, missing_features=missing)


def chain_row(name, measure, topology, *ends, by_hand):
    goal = Goal(*ends, is_measured=bool(measure))
    planned, ruleless = (
        make_plan(network, goal, make_search())[0]
        for network in (topology, without_rules(topology))
    )
    # Raw pairs are what takes the time.
    raw_hz = sum(link.used_hz for link in planned.links)
    pairs = min(20_000, round(150_000 * planned.rate_hz / raw_hz))
    run = simulate(topology, *ends, pairs=pairs, seed=1, measure=measure)
    return {
        "case": name,
        "ends": "measured" if measure else "kept",
        "by_hand_bps": by_hand.measured_bps if measure else by_hand.kept_bps,
        "by_hand_instant_kept_bps": by_hand.instant_bps,
        "planned_without_rules_bps": ruleless.capacity_bps,
        **figures_of(run),
    }


def against_by_hand(rows):
    # A figure that the 2 ms have all but wiped out is mostly noise.
    rows = [row for row in rows if row["by_hand_bps"] > 0.05 * row["by_hand_instant_kept_bps"]]
    shares = [row["delivered_bps"] / row["by_hand_bps"] for row in rows]
    mean = statistics.geometric_mean(shares)
    error = math.hypot(*(r["delivered_bps_error"] / r["delivered_bps"] for r in rows)) / len(rows)
    ruleless = statistics.median(r["planned_without_rules_bps"] / r["by_hand_bps"] for r in rows)
    return (
        f"{len(rows)} get {mean:.1%} ± {mean * error:.1%} of by hand, a median of "
        f"{statistics.median(shares):.1%} and {min(shares):.1%} at least; {worst_gap(rows)}; "
        f"without rules the median plan is {ruleless:.1%}"
    )


def chains():
    rows = [
        chain_row(name, measure, *network, by_hand=by_hand)
        for name, (*network, by_hand) in reference_chains().items()
        for measure in (None, "Z")
    ]
    return rows, "\n".join(
        f"{ends}: {against_by_hand([row for row in rows if row['ends'] == ends])}"
        for ends in ("kept", "measured")
    )


def meshes():
    rows = []
    for seed in range(30):
        topology, requests = random_mesh(seed)
        served = serve_together(topology, requests, 40_000, seed)
        for ends, (planned_bps, got) in zip(requests, served, strict=True):
            rows.append(
                {
                    "seed": seed,
                    "request": "-".join(ends),
                    "delivered_pairs": got.pairs,
                    "planned_bps": planned_bps,
                    "delivered_bps": got.bps,
                    "delivered_bps_error": got.bps_error,
                }
            )
    shares = [row["delivered_bps"] / row["planned_bps"] for row in rows if row["planned_bps"]]
    summary = f"{len(shares)} of {len(rows)} requests have a plan"
    return rows, f"{summary}, the median gets {statistics.median(shares):.1%}; {worst_gap(rows)}"


def random_chain_bps(seed, qubits=0, coherence=1, links=1, reaction=1):
    """The plan for a seeded chain, with so many more qubits and the rest so many times as good."""
    rng = random.Random(seed)
    count, rate_hz, fidelity = rng.randint(3, 9), 10 ** rng.uniform(1, 3.5), rng.uniform(0.96, 0.99)
    memory, t2_s = rng.choice([4, 6, 8, 10, 16, 20, 40]), 10 ** rng.uniform(2.6, 3.7) / rate_hz
    hardware = {
        "memory_qubits": memory + qubits,
        "t2_s": t2_s * coherence,
        "t_cut_s": 4 * t2_s,
        "tick_s": 10 ** rng.uniform(-2.5, -1) / rate_hz / reaction,
    }
    if rng.random() < 0.6:
        hardware["t1_s"] = hardware["t2_s"]
    is_multiplexed, unevenness, rows = rng.random() < 0.4, rng.choice([0, 0.4]), []
    for n in range(count):
        own_hz = links * rate_hz * (1 + unevenness * rng.uniform(-1, 1))
        rows.append(
            {"a": f"N{n}", "b": f"N{n + 1}", "length_km": min(20, 2e4 / rate_hz)}
            | {"fidelity": fidelity, "rate_hz": own_hz}
            | ({"rate_per_qubit_hz": own_hz / memory} if is_multiplexed else {})
        )
    topology = load_topology({"hardware": hardware, "links": rows})
    return make_plan(topology, Goal("N0", f"N{count}"), make_search())[0].capacity_bps


def improvements():
    changes = {"qubits": 1, "coherence": 1.05, "links": 1.05, "reaction": 1.05}
    rows = []
    for seed in range(20):
        if bps := random_chain_bps(seed):
            after = {key: random_chain_bps(seed, **{key: by}) / bps for key, by in changes.items()}
            rows.append({"seed": seed, "planned_bps": bps, **after})
    least = min(row[key] for row in rows for key in changes)
    return rows, f"{len(rows)} chains have a plan, and better hardware leaves at least {least:.1%}"


if __name__ == "__main__":
    print(describe_machine())
    makers = (capacities, gains, delivery, chains, meshes, improvements)
    tables = {table.__name__: table for table in makers}
    for name in sys.argv[1:] or tables:
        rows, summary = tables[name]()
        save_table(FOLDER / f"{name}.csv", rows)
        print(f"{name}: {summary}", flush=True)
