"""Finds sized protocols for a goal: routes, then shapes for each, then qubits and cut-offs."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice

from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Column, Memory, of_links
from ebitflow.planner.model.goal import MAX_SIZED_LINKS, Goal
from ebitflow.planner.model.resources import Mix, loads, total
from ebitflow.planner.search.paths import Path, message_delay_s, shortest_paths
from ebitflow.planner.search.sizing.budgets import Budget
from ebitflow.planner.search.sizing.proposals import propose
from ebitflow.planner.search.sizing.shapes import Shape, shape_of
from ebitflow.planner.search.sizing.simulator import ShapeSimulator
from ebitflow.planner.search.sizing.tuning import Tuning, first_choice
from ebitflow.topology.model import Link, Topology

# Effort is counted in pairs that the model makes, so a plan is the same on every machine.
_WORK = 1.6e6
_SHAPES, _CONTENDERS, _FINALISTS = 8, 4, 2
_SMALL_TREE, _MOST_EXTRA_WORK = 8, 3.0
"""A tree of more stages than this gets more work in proportion, up to that many times as much."""
_MOST_STAGES = 120
_ROUTES, _CANDIDATE_ROUTES = 3, 4
_QUBITS_PER_ROUTE = 4
_SMALLER = (1 / 2, 1 / 3, 1 / 5)
_MOST_MIXED = 12


def _leading(tunings: list[Tuning], most: int, share: float) -> list[Tuning]:
    """The best first, as far as they reach this share of its score."""
    ranked = sorted(tunings, key=lambda tuning: -tuning.best.score)[:most]
    lead = ranked[0].best.score
    return [tuning for tuning in ranked if tuning.best.score >= min(lead, share * lead)]


def _winner(tunings: list[Tuning], effort: float) -> Column | None:
    """Each round gives more work to fewer shapes."""
    contenders = _leading(tunings, _CONTENDERS, 0.55)
    stages = len(contenders[0].simulator.stages)
    work = _WORK * effort * min(_MOST_EXTRA_WORK, max(1.0, stages / _SMALL_TREE))
    # More effort buys both longer simulations and more of them.
    simulations = 35 * min(_FINALISTS, len(contenders)) * max(1.0, effort) ** 0.5
    for tuning in contenders:
        tuning.lengthen(work / simulations)
    finalists = _leading(contenders, _FINALISTS, 0.8)
    for tuning in finalists:
        tuning.refine(0.2 * work)
    (best,) = _leading(finalists, 1, 1.0)
    best.refine(0.85 * work - sum(tuning.work for tuning in contenders if tuning is not best))
    return best.result(min(4e5, max(4e4, 0.15 * work)))


class Sizer:
    def __init__(
        self,
        topology: Topology,
        state_model: StateModel,
        goal: Goal,
        effort: float,
        should_stop: Callable[[], bool],
    ) -> None:
        self._topology, self._state_model, self._goal = topology, state_model, goal
        self._effort, self._should_stop = effort, should_stop
        self._delay_s = functools.cache(functools.partial(message_delay_s, topology))

    def best_of(
        self, shapes: Iterable[Shape], budget: Budget, weight: float = 1.0
    ) -> Column | None:
        """`shapes` come in order of promise. `weight` is the part of the effort to spend."""
        effort = self._effort * weight
        tunings: list[Tuning] = []
        for shape in shapes:
            if len(tunings) >= max(3, _SHAPES * effort**0.5) or (tunings and self._should_stop()):
                break
            if shape.stages > _MOST_STAGES:
                continue
            simulator = ShapeSimulator(
                self._topology, self._state_model, self._goal, shape, budget, self._delay_s
            )
            if (choice := first_choice(simulator)) is not None:
                tunings.append(Tuning(simulator, choice, self._should_stop))
                tunings[-1].rough()
        return _winner(tunings, effort) if tunings else None

    def on_path(self, path: Path, budget: Budget, weight: float = 1.0) -> Column | None:
        proposals = propose(self._topology, self._state_model, self._goal, path, budget)
        # Short cut-offs can save plain swapping where the rough model sees no hope for it.
        shapes = [proposal.shape for proposal in proposals]
        shapes.insert(2, shapes.pop(min(range(len(shapes)), key=lambda i: shapes[i].stages)))
        return self.best_of(shapes, budget, weight)

    def on_routes(self, routing: Topology) -> list[Column]:
        """The best route with all to itself, and a few that can run side by side.

        Routes are chosen on `routing`, where links may be slowed or darkened to steer them.
        """
        routes = self._routes(routing)
        if not routes:
            return []
        if len(routes) == 1:
            return list(filter(None, [self.on_path(routes[0], Budget())]))
        columns = [self.on_path(routes[0], Budget(), 0.6)]
        nodes = Counter(node for route in routes for node in route.nodes)
        links = Counter(link.id for route in routes for link in route.links)
        shared = Budget({k: 1 / n for k, n in nodes.items()}, {k: 1 / n for k, n in links.items()})
        for route in routes:
            if not self._should_stop():
                columns.append(
                    self.on_path(route, shared, 0.25) or self.on_path(route, Budget(), 0.15)
                )
        return list(filter(None, columns))

    def _routes(self, routing: Topology) -> list[Path]:
        """Each is the most promising of the lightest paths that keep away from earlier ones."""
        goal, used = self._goal, Counter[str]()
        routes: list[Path] = []
        best_value = 0.0

        def weight(link: Link) -> float:
            a, b = (routing.nodes[end].hardware for end in link.ends)
            decay = (a.dephasing_hz + b.dephasing_hz + 1 / min(a.t_cut_s, b.t_cut_s)) / link.rate_hz
            plain = (
                0.02
                + (1 - link.fidelity)
                + math.log1p(decay)
                + 0.02 * math.log1p(typical_hz / link.rate_hz)
            )
            return plain * (1 + 3 * used[link.id] + used[link.a] + used[link.b])

        at_ends = min(Budget().qubits_at(routing, end) for end in (goal.source, goal.destination))
        most = min(_ROUTES, max(2, at_ends // _QUBITS_PER_ROUTE))
        typical_hz = max((link.rate_hz for _, link in routing.neighbours[goal.source]), default=1.0)
        while len(routes) < most and not (routes and self._should_stop()):
            found = shortest_paths(routing, goal.source, goal.destination, weight)
            paths = [
                path
                for path in islice(found, _CANDIDATE_ROUTES)
                if len(path.links) <= MAX_SIZED_LINKS
                and sum(used[link.id] > 0 for link in path.links) <= len(path.links) / 2
            ]
            if not paths:
                break
            values = [
                self._promise(routing, path, used) if len(paths) > 1 or routes else 0.0
                for path in paths
            ]
            value = max(values)
            if routes and (value <= 0 or value < 0.05 * best_value):
                break
            best_value = max(best_value, value)
            routes.append(route := paths[values.index(value)])
            used.update([link.id for link in route.links] + list(route.nodes[1:-1]))
        links = self._topology.links
        return [
            Path(route.nodes, tuple(links[link.id] for link in route.links)) for route in routes
        ]

    def _promise(self, routing: Topology, path: Path, used: Counter[str]) -> float:
        if self._should_stop():
            return 0.0
        left = {key: 1 / (1 + count) for key, count in used.items()}
        return propose(routing, self._state_model, self._goal, path, Budget(left, left))[0].value

    def smaller(self, column: Column) -> list[Column]:
        """The same route on a part of each memory, so that requests can run side by side."""
        memories = [r.node for r in column.use if isinstance(r, Memory)]
        shapes, found = self.shapes_of([column]), []
        for share in _SMALLER if memories else ():
            budget = Budget(dict.fromkeys(memories, share))
            if self._should_stop() or (small := self.best_of(shapes, budget, 0.03)) is None:
                break
            found.append(small)
        return found

    def shapes_of(self, columns: Sequence[Column]) -> list[Shape]:
        known: dict[tuple[str, str], Shape] = {}
        return list(dict.fromkeys(shape_of(c.step, self._goal.source, known) for c in columns))

    def as_mixed(self, mix: Mix) -> list[Column]:
        """The protocols of a plan for ideal memories, each on its part of the links there."""
        worth = total(mix)
        mix = sorted(mix, key=lambda share: -share.value * share.rate_hz)[:_MOST_MIXED]
        mix = [share for share in mix if share.value * share.rate_hz > 0.015 * worth]
        mix = [share for share in mix if self.shapes_of([share.column])[0].stages <= _MOST_STAGES]
        links, columns = self._topology.links, []
        all_hz = of_links(loads(mix))
        for share in mix:
            if self._should_stop():
                break
            own_hz = of_links(loads([share]))
            qubit_shares = {
                node: _through(node, own_hz, links) / _through(node, all_hz, links)
                for key in own_hz
                for node in links[key].ends
            }
            budget = Budget(qubit_shares, {key: hz / all_hz[key] for key, hz in own_hz.items()})
            weight = 0.6 * share.value * share.rate_hz / worth
            columns.append(self.best_of(self.shapes_of([share.column]), budget, weight))
        return list(filter(None, columns))


def _through(node: str, rates_hz: Mapping[str, float], links: Mapping[str, Link]) -> float:
    return sum(hz for key, hz in rates_hz.items() if node in links[key].ends)
