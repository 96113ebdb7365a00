"""Finds what holds a plan back, by planning again with each suspect made better."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from ebitflow.physics.hardware import Hardware
from ebitflow.planner.model.evaluate import Evaluator, Memory, of_links
from ebitflow.planner.model.goal import MAX_SIZED_LINKS, Goal, Search
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import Mix, loads, total
from ebitflow.planner.result import Bottleneck
from ebitflow.planner.search.hardware import size_protocols
from ebitflow.planner.search.paths import by_length, shortest_paths
from ebitflow.planner.sharing.allocation import best_mix
from ebitflow.topology.model import Topology, with_rates

SUGGESTED_RULE_S = 1e-5
_EFFORT = 0.04
_NOISE = 0.02
"""Quick plans differ by about this much for no reason."""
_FACTORS_FOR_NOTHING = (2.0, 10.0, 1000.0)

_Relief = tuple[Bottleneck, Topology]


def _with_hardware(
    topology: Topology, names: Collection[str], change: Callable[[Hardware], Mapping[str, Any]]
) -> Topology:
    changed = {
        name: replace(node, hardware=replace(node.hardware, **change(node.hardware)))
        for name in names
        if (node := topology.nodes[name])
    }
    return replace(topology, nodes={**topology.nodes, **changed})


def _more_qubits(topology: Topology, names: list[str], factor: float) -> _Relief:
    more = _with_hardware(
        topology, names, lambda h: {"memory_qubits": int(factor * (h.memory_qubits or 0))}
    )
    return Bottleneck("qubits", tuple(names), factor, 0.0), more


def _reliefs(
    topology: Topology, links: list[str], factor: float, is_ideal: bool
) -> Iterator[list[_Relief]]:
    """For each kind of limit, the ways to relieve it, the narrowest first."""
    faster = with_rates(topology, {key: factor * topology.links[key].rate_hz for key in links})
    yield [(Bottleneck("links", tuple(links), factor, 0.0), faster)]
    if is_ideal:
        return
    degrees = Counter(end for key in links for end in topology.links[key].ends)
    each = {n: q / d for n, d in degrees.items() if (q := topology.nodes[n].hardware.memory_qubits)}
    if each:
        tightest = [name for name, qubits in each.items() if qubits == min(each.values())]
        choices = dict.fromkeys((tuple(tightest), tuple(each)))
        yield [_more_qubits(topology, list(names), factor) for names in choices]

    def longer(hardware: Hardware) -> dict[str, float]:
        times_s = {key: getattr(hardware, key) for key in ("t1_s", "t2_s", "t_cut_s")}
        return {key: factor * time_s for key, time_s in times_s.items() if time_s}

    yield [(Bottleneck("coherence", (), factor, 0.0), _with_hardware(topology, degrees, longer))]
    timing = replace(topology.timing, tick_s=topology.timing.reaction_s / factor)
    yield [(Bottleneck("reaction time", (), factor, 0.0), replace(topology, timing=timing))]
    if ruled := [name for name in degrees if topology.runs_rules(name)]:
        quicker = _with_hardware(topology, ruled, lambda h: {"rule_s": (h.rule_s or 0) / factor})
        yield [(Bottleneck("rule time", tuple(ruled), factor, 0.0), quicker)]


def _new_rules(topology: Topology, links: list[str]) -> list[_Relief]:
    """For the nodes that run none, unless their agents are as quick."""
    nodes = dict.fromkeys(end for key in links for end in topology.links[key].ends)
    names = [name for name in nodes if not topology.runs_rules(name)]
    factor = topology.timing.reaction_s / SUGGESTED_RULE_S
    if not names or factor < 2:
        return []
    ruled = _with_hardware(topology, names, lambda h: {"rule_s": SUGGESTED_RULE_S})
    return [(Bottleneck("no rules", tuple(names), factor, 0.0), ruled)]


def describe(bottleneck: Bottleneck) -> str:
    where = ", ".join(bottleneck.where[:6]) + ", ..." * (len(bottleneck.where) > 6)
    return {
        "links": f"the rate of the links {where}",
        "qubits": f"the memory qubits at {where}",
        "coherence": "the coherence of the memories",
        "reaction time": "the reaction time of the agents",
        "rule time": f"the reaction time of the rules at {where}",
        "no rules": f"the lack of rules on the devices at {where}",
    }[bottleneck.kind]


def find_bottlenecks(
    topology: Topology, goal: Goal, search: Search, pool: Pool, mix: Mix
) -> tuple[Bottleneck, ...]:
    """The largest gain first. Without a plan, those whose least relief would give one.

    New rules come last, since they are no relief by the same factor as the others.
    """
    quick, protocols = replace(search, effort=_EFFORT), [column.step for column in pool.columns]
    is_ideal = (
        bool(mix) and not pool.is_sized and not any(isinstance(r, Memory) for r in loads(mix))
    )
    if mix:
        used_hz = of_links(loads(mix))
        links = [
            k for k, hz in used_hz.items() if not is_ideal or hz > 0.999 * topology.links[k].rate_hz
        ]
    else:
        path = next(
            shortest_paths(topology, goal.source, goal.destination, by_length(topology)), None
        )
        links = [k.id for k in path.links] if path and len(path.links) <= MAX_SIZED_LINKS else []
    if not links:
        return ()

    def worth(network: Topology) -> float:
        evaluator = Evaluator(network, search.state_model)
        if mix and not pool.is_sized:
            return total(best_mix(evaluator, Pool(evaluator, goal, protocols)))
        sized = size_protocols(network, network, goal, quick)
        return total(best_mix(evaluator, Pool(evaluator, goal, sized)))

    # Like is compared with like: a quick plan with a quick plan.
    base = worth(topology) if pool.is_sized else total(mix)
    least, scale = base * (_NOISE if pool.is_sized else 1e-3), total(mix) / base if base else 1.0

    def first_that_gains(ways: list[_Relief]) -> list[Bottleneck]:
        for bottleneck, relieved in ways:
            if not search.should_stop() and (gain := worth(relieved) - base) > least:
                return [replace(bottleneck, gain=gain * scale)]
        return []

    found: list[Bottleneck] = []
    for factor in _FACTORS_FOR_NOTHING[: 1 if mix else None]:
        for ways in _reliefs(topology, links, factor, is_ideal):
            found += first_that_gains(ways)
        if found:
            break
    found.sort(key=lambda bottleneck: -bottleneck.gain)
    if pool.is_sized or not mix:
        found += first_that_gains(_new_rules(topology, links))
    return () if search.should_stop() else tuple(found)
