"""Networks with few qubits that decay, and their plans set against what is delivered."""

import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import total
from ebitflow.planner.sharing.allocation import Allocator
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.strategies import find_protocols, make_search
from ebitflow.simulation.run import Measurement, measurement_of, network_running, warm_up_s
from ebitflow.topology.load import load_topology
from ebitflow.topology.model import Ends, Topology
from ebitflow_agent.testbed.ledger import since

_BLOCKS = 12


class ByHand(NamedTuple):
    """What the best of a small family of hand-made policies delivers, simulated apart."""

    kept_bps: float
    measured_bps: float
    """In these two, rules take no time, and each message 2 ms more than its flight."""
    instant_bps: float
    """Kept pairs, if messages too were acted on at once."""


class Chain(NamedTuple):
    topology: Topology
    source: str
    destination: str
    by_hand: ByHand


def reference_chains() -> dict[str, Chain]:
    return {
        case["name"]: Chain(
            load_topology(case["topology"]),
            case["source"],
            case["destination"],
            ByHand(*(case["by_hand"][key] for key in ByHand._fields)),
        )
        for case in json.loads(Path(__file__).with_name("chains.json").read_text())
    }


def random_mesh(seed: int) -> tuple[Topology, list[Ends]]:
    """Five to eight uneven nodes, and one to three requests."""
    rng = random.Random(seed)
    count, rate_hz, is_multiplexed = (
        rng.randint(5, 8),
        10 ** rng.uniform(0.5, 3.3),
        rng.random() < 0.3,
    )
    ends = {(rng.randrange(max(0, n - 2), n), n) for n in range(1, count)}
    ends |= {(min(pair), max(pair)) for pair in (rng.sample(range(count), 2) for _ in range(3))}

    def node(number: int) -> dict[str, object]:
        t2_s = 10 ** rng.uniform(2, 3.3) / rate_hz
        hardware = {
            "memory_qubits": rng.choice([2, 4, 6, 10, 20]),
            "t2_s": t2_s,
            "t_cut_s": 2 * t2_s,
        }
        hardware |= rng.choice([{}, {"t1_s": t2_s}, {"t1_s": 3 * t2_s}])
        hardware |= {"swap_success": rng.choice([1, 1, 1, 0.5]), "gate_s": rng.choice([1e-5, 1e-4])}
        return {"name": f"N{number}", "hardware": hardware}

    def link(a: int, b: int) -> dict[str, object]:
        own_hz = rate_hz * rng.uniform(0.5, 2)
        figures = {
            "rate_hz": own_hz,
            "fidelity": rng.uniform(0.95, 0.99),
            "length_km": rng.uniform(5, 60),
        }
        return {
            "a": f"N{a}",
            "b": f"N{b}",
            **figures,
            **({"rate_per_qubit_hz": own_hz / 5} if is_multiplexed else {}),
        }

    document = {
        "hardware": {"tick_s": rng.choice([1e-5, 1e-4, 1e-3])},
        "nodes": [node(number) for number in range(count)],
        "links": [link(a, b) for a, b in sorted(ends)],
    }
    apart = [(a, b) for b in range(count) for a in range(b) if (a, b) not in ends] or sorted(ends)
    requests = rng.sample(apart, min(len(apart), 1 + seed % 3))
    return load_topology(document), [(f"N{a}", f"N{b}") for a, b in requests]


class Served(NamedTuple):
    planned_bps: float
    delivered: Measurement


def serve_together(
    topology: Topology, requests: Sequence[Ends], pairs: int, seed: int, effort: float = 1.0
) -> list[Served]:
    """Share the network as the controller does, and run until all have about `pairs` together."""
    search = make_search(effort=effort)
    evaluator, demands = Evaluator(topology, search.state_model), []
    for number, ends in enumerate(requests):
        protocols, spares = find_protocols(evaluator, goal := Goal(*ends), search)
        demands.append(Demand(str(number), Pool(evaluator, goal, [*protocols, *spares])))
    mixes = Allocator("proportional").solve(evaluator, demands)
    shares = [share for mix in mixes.values() for share in mix]
    if not shares:
        return [Served(0.0, measurement_of([], 1.0)) for _ in requests]
    block_s = pairs / sum(share.rate_hz for share in shares) / _BLOCKS
    # Requests that take turns must be measured over whole frames.
    if frame_s := max(share.column.turn.frame_s if share.column.turn else 0.0 for share in shares):
        block_s = frame_s * max(1, round(block_s / frame_s))
    network = network_running(topology, search.state_model, mixes, seed)
    marks = [network.run(warm_up_s(topology, shares)).tallies]
    marks += [network.run(block_s).tallies for _ in range(_BLOCKS)]
    blocks = [since(marks[index], marks[index + 1]) for index in range(_BLOCKS)]
    return [
        Served(total(mixes[demand.id]), measurement_of(blocks, _BLOCKS * block_s, demand.id))
        for demand in demands
    ]
