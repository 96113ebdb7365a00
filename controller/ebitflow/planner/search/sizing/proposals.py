"""Proposes trees for one path, by a rough model of how long their pairs would wait."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ebitflow.physics import operations
from ebitflow.physics.states import State, StateModel, decayed, werner
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.search.paths import Path
from ebitflow.planner.search.sizing.budgets import Budget
from ebitflow.planner.search.sizing.shapes import Shape, purification_of, run_of
from ebitflow.topology.model import Topology

_MATCHING = 0.9
"""The part of the slower input's pairs that finds a partner."""
_WAITS = (0.3, 1.2)
"""Tried as the mean wait for a partner, in periods of the slower input."""
_BINS_PER_HALVING = 4
_BINS = 12
_DEEPEST = 5


class _Option(NamedTuple):
    rate_hz: float
    state: State
    shape: Shape
    depth: int


class Proposal(NamedTuple):
    value: float
    """Per second. Where that is none, a figure below zero that rises with the fidelity."""
    shape: Shape


class _Proposer:
    def __init__(
        self, topology: Topology, model: StateModel, path: Path, budget: Budget, wait: float
    ) -> None:
        self._topology, self._is_werner, self._path, self._wait = (
            topology,
            model == "werner",
            path,
            wait,
        )
        self._hardware = [topology.nodes[node].hardware for node in path.nodes]
        inner = set(path.nodes[1:-1])
        self._qubits = [budget.qubits_at(topology, n) // (1 + (n in inner)) for n in path.nodes]
        self._budget = budget

    def _waited(self, state: State, u: int, v: int, wait_s: float) -> State:
        a, b = self._hardware[u], self._hardware[v]
        relaxations = wait_s * (a.relaxation_hz + b.relaxation_hz)
        return decayed(state, relaxations, wait_s * (a.dephasing_hz + b.dephasing_hz))

    def _sorted(self, state: State, order: tuple[int, int, int]) -> State:
        if self._is_werner:
            return werner(state[0])
        errors = sorted(state[1:])
        return state[0], errors[order[0]], errors[order[1]], errors[order[2]]

    def _link(self, u: int) -> _Option:
        link, topology = self._path.links[u], self._topology
        rate_hz = link.rate_hz * self._budget.share_of(link.id)
        seen_s = max(map(topology.rule_reaction_s, link.ends))
        cycle_s = seen_s + 1 / (link.rate_per_qubit_hz or math.inf)
        rate_hz = min(rate_hz, max(1, min(self._qubits[u : u + 2])) / cycle_s)
        ends = self._path.nodes[u], self._path.nodes[u + 1]
        return _Option(rate_hz, link.state, Shape("link", ends, link=link.id), 0)

    def _swapped(self, a: _Option, b: _Option, u: int, w: int, v: int) -> _Option:
        rate_hz, middle = min(a.rate_hz, b.rate_hz), self._hardware[w]
        wait_s = self._wait / rate_hz / 2 + self._topology.rule_reaction_s(self._path.nodes[w])
        one = self._waited(self._sorted(a.state, (1, 0, 2)), u, w, wait_s)
        other = self._waited(self._sorted(b.state, (1, 0, 2)), w, v, wait_s)
        state = operations.swap(one, other, middle.swap_clean, middle.eta)
        is_single = a.shape.op != "run" and b.shape.op != "run"
        rate_hz *= middle.swap_success * (_MATCHING if is_single else _MATCHING**0.5)
        return _Option(
            rate_hz, state, Shape("run", a.shape.ends, (a.shape, b.shape)), max(a.depth, b.depth)
        )

    def _purified(self, option: _Option, u: int, v: int) -> _Option:
        a, b = self._hardware[u], self._hardware[v]
        delay_s = sum(map(self._topology.delay_s, self._path.links[u:v]))
        told_s = 1.5 * (delay_s + self._topology.timing.reaction_s)
        state = self._waited(option.state, u, v, 0.5 / option.rate_hz + told_s / 2)
        state = self._sorted(state, (2, 1, 0))
        success, state = operations.purify(
            state, state, a.p2 * b.p2, operations.sharpness(a.eta, b.eta)
        )
        rate_hz = option.rate_hz * success / 2 * _MATCHING
        shape = purification_of(option.shape, option.shape)
        return _Option(rate_hz, self._waited(state, u, v, told_s), shape, option.depth + 1)

    def options(self, most_per_span: int) -> list[_Option]:
        hops = len(self._path.links)
        spans: dict[tuple[int, int], list[_Option]] = {}
        for length in range(1, hops + 1):
            for u in range(hops - length + 1):
                v = u + length
                options = [self._link(u)] if length == 1 else []
                for w in _middles(u, v):
                    options += [
                        self._swapped(a, b, u, w, v) for a in spans[u, w] for b in spans[w, v]
                    ]
                options = [
                    option._replace(shape=run_of(option.shape.parts))
                    if option.shape.op == "run"
                    else option
                    for option in _front(options, most_per_span)
                ]
                # Each level of purification keeps one more qubit waiting at both ends.
                deepest = min(_DEEPEST, self._qubits[u] - 1, self._qubits[v] - 1)
                for option in options:
                    if (
                        option.depth < deepest
                        and (better := self._purified(option, u, v)).state[0] > option.state[0]
                    ):
                        options.append(better)
                spans[u, v] = options if length == hops else _front(options, most_per_span)
        return spans[0, hops]


def _middles(u: int, v: int) -> Sequence[int]:
    """On a long span, only those near its centre."""
    centre = (u + v) // 2
    return range(max(u + 1, centre - 2), min(v, centre + 3))


def _front(options: Iterable[_Option], most: int) -> list[_Option]:
    """The best in each band of rates, unless a faster one is as good."""
    best: dict[int, _Option] = {}
    for option in options:
        band = math.floor(-_BINS_PER_HALVING * math.log2(option.rate_hz))
        if option.state[0] > 0.5 and (band not in best or _purity(option) > _purity(best[band])):
            best[band] = option
    front: list[_Option] = []
    for _, option in sorted(best.items()):
        # Fidelity counts for what is still to be purified, and purity for the last pair.
        if all(
            _purity(option) > _purity(faster) or option.state[0] > faster.state[0]
            for faster in front
        ):
            front.append(option)
    return front[:most]


def _purity(option: _Option) -> float:
    return sum(p * math.log(p) for p in option.state if p > 0)


def propose(
    topology: Topology, model: StateModel, goal: Goal, path: Path, budget: Budget
) -> list[Proposal]:
    """The best first. Plain swapping is always among them."""
    plain = run_of(
        [
            Shape("link", (a, b), link=link.id)
            for a, b, link in zip(path.nodes, path.nodes[1:], path.links, strict=False)
        ]
    )
    values = {plain: -1.0}
    for wait in _WAITS:
        for option in _Proposer(topology, model, path, budget, wait).options(
            _BINS if len(path.links) < 16 else 5
        ):
            value = option.rate_hz * goal.value(option.state) or option.state[0] - 1
            values[option.shape] = max(value, values.get(option.shape, value))
    return sorted(
        (Proposal(value, shape) for shape, value in values.items()), key=lambda p: -p.value
    )
