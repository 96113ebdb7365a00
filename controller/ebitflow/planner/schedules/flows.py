"""Lays a mix of protocols out as flows between steps, and gives each flow its credits.

A credit stands for one qubit at each end of its flow, so credits are how memory is promised.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ebitflow.planner.model.evaluate import CYCLE_TICKS, Evaluator, Outcome
from ebitflow.planner.model.steps import Step, content_id, walk
from ebitflow.topology.model import Topology

_LATE_TICKS = 2
"""Even the fastest flow gets credits for messages that come this late."""
LONGEST_HOLD_S = 60.0
"""Agents take this for t_cut at most, since what a lost message strands is freed only then."""
_WAITING_SHARE = 0.35
"""The part of t_cut that the queues along one branch of a protocol may use up together.

With more, the pairs that waited longest expire before a slow partner arrives.
"""


def hold_limit_s(topology: Topology, node: str) -> float:
    return min(topology.nodes[node].hardware.t_cut_s, LONGEST_HOLD_S)


@lru_cache(maxsize=2**16)
def flow_id_of(*parts: object) -> int:
    """`parts` must fix all that the flow does, since agents update only a known flow's figures."""
    return int(content_id(*map(str, parts)), 16) >> 1


class Edge(NamedTuple):
    """The pairs of `source` that go to one input of `target`, or with no target to a request."""

    source: Step
    outcome: Outcome
    target: Step | None
    slot: int
    rate_hz: float
    min_credits: int


def edges_of(evaluator: Evaluator, deliveries: Iterable[tuple[Step, float]]) -> list[Edge]:
    """From (protocol, pairs per second). An edge comes before those that feed it.

    A step's two inputs come in their order.
    """
    edges: list[Edge] = []
    made_hz: defaultdict[str, float] = defaultdict(float)

    def add(source: Step, target: Step | None, slot: int, rate_hz: float) -> None:
        made_hz[source.id] += rate_hz
        credits = max(1, math.ceil(rate_hz * evaluator.hold_s(source) - 1e-9))
        edges.append(Edge(source, evaluator.known(source), target, slot, rate_hz, credits))

    for step, rate_hz in deliveries:
        add(step, None, 0, rate_hz)
    for step in reversed(walk([edge.source for edge in edges])):
        if step.inputs:
            attempts_hz = made_hz[step.id] / evaluator.known(step).success
            add(step.inputs[0], step, 0, attempts_hz)
            add(step.inputs[1], step, 1, attempts_hz)
    return edges


def qubits_needed(edges: Iterable[Edge]) -> Counter[str]:
    needed: Counter[str] = Counter()
    for edge in edges:
        for end in edge.source.ends:
            needed[end] += edge.min_credits
    return needed


def _decays(evaluator: Evaluator, edge: Edge) -> bool:
    topology = evaluator.topology
    return topology.has_decay and any(
        topology.nodes[end].hardware.decays for end in edge.source.ends
    )


def _planned_age_s(evaluator: Evaluator, root: Step) -> float:
    ages_s: dict[str, float] = {}
    for step in walk([root]):
        oldest_s = max((ages_s[source.id] for source in step.inputs), default=0.0)
        ages_s[step.id] = oldest_s + evaluator.waits_s(step)[0]
    return ages_s[root.id]


def age_limits_s(evaluator: Evaluator, edges: Sequence[Edge]) -> list[float]:
    """The age beyond which a pair of each edge would not outlive the steps after it."""
    tick_s = evaluator.topology.period_s
    least_s, by_step, limits = 2 * tick_s, dict[str, float](), []
    for edge in edges:
        source, target = edge.source, edge.target
        if target is None:
            limit_s = min(edge.outcome.t_cut_s, LONGEST_HOLD_S) - 2 * tick_s
            if _decays(evaluator, edge):
                limit_s = min(limit_s, 2 * _planned_age_s(evaluator, source))
        else:
            limit_s = by_step[target.id] - (CYCLE_TICKS[target.op] - 1) * tick_s
        limits.append(limit_s if limit_s > least_s else least_s)
        if limit_s < by_step.get(source.id, math.inf):
            by_step[source.id] = limit_s
    return limits


def credits_of(
    evaluator: Evaluator, edges: Sequence[Edge], reserved: Mapping[str, int]
) -> list[int]:
    """Each edge's minimum, plus a queue against chance as far as t_cut and memory allow.

    `reserved` has the qubits that sized protocols hold, by node.
    """
    wanted = _queue_sizes(evaluator, edges)
    if evaluator.topology.has_decay:
        wanted = [size * (not _decays(evaluator, e)) for e, size in zip(edges, wanted, strict=True)]
    limits = {
        name: node.hardware.memory_qubits - reserved.get(name, 0)
        for name, node in evaluator.topology.nodes.items()
        if node.hardware.memory_qubits is not None
    }
    if limits:
        needed = qubits_needed(edges)
        wanted = _ration(edges, wanted, {n: max(0, most - needed[n]) for n, most in limits.items()})
    return [edge.min_credits + extra for edge, extra in zip(edges, wanted, strict=True)]


def _queue_sizes(evaluator: Evaluator, edges: Sequence[Edge]) -> list[int]:
    """Share the waiting time along each branch, with more for slow edges, which vary the most.

    This runs while a request waits, and comparing is several times as fast as `min` and `max`.
    """
    t_cut_s: dict[str, float] = {}
    after: dict[str, float] = {}
    inner, sizes = [], [0] * len(edges)
    for index, (step, outcome, taker, _, rate_hz, min_credits) in enumerate(edges):
        source = step.id
        if taker is None:
            sizes[index], own_s = min_credits + 2, outcome.t_cut_s
        else:
            weight, own_s = rate_hz ** (-1 / 3), t_cut_s[taker.id]
            inner.append((index, source, taker.id, rate_hz, weight))
            if (onward := after.get(taker.id, 0.0) + weight) > after.get(source, 0.0):
                after[source] = onward
        known_s = t_cut_s.get(source, LONGEST_HOLD_S)
        t_cut_s[source] = own_s if own_s < known_s else known_s
    before: dict[str, float] = {}
    late_s = _LATE_TICKS * evaluator.topology.period_s
    for index, source, target, rate_hz, weight in reversed(inner):
        if (so_far := before.get(source, 0.0) + weight) > before.get(target, 0.0):
            before[target] = so_far
        # Longer queues gain nothing and only hold more qubits.
        wait_s = min(_WAITING_SHARE * t_cut_s[target], 1 + 50 / rate_hz)
        wait_s = wait_s * weight / (so_far + after.get(target, 0.0))
        sizes[index] = round(rate_hz * (wait_s if wait_s > late_s else late_s))
    return sizes


def _ration(edges: Sequence[Edge], wanted: list[int], spare: Mapping[str, int]) -> list[int]:
    asked: Counter[str] = Counter()
    for edge, extra in zip(edges, wanted, strict=True):
        asked.update(dict.fromkeys(edge.source.ends, extra))
    left, granted = dict(spare), []
    for edge, extra in zip(edges, wanted, strict=True):
        limited = [end for end in edge.source.ends if end in spare]
        granted.append(min([extra, *(extra * spare[end] // max(1, asked[end]) for end in limited)]))
        for end in limited:
            left[end] -= granted[-1]
    # What rounding left over goes to the edges whose credits are the busiest.
    for index in sorted(
        range(len(edges)), key=lambda i: (edges[i].min_credits + granted[i]) / edges[i].rate_hz
    ):
        limited = [end for end in edges[index].source.ends if end in spare]
        if granted[index] < wanted[index] and all(left[end] > 0 for end in limited):
            granted[index] += 1
            for end in limited:
                left[end] -= 1
    return granted
