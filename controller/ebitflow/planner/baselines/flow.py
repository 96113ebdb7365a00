"""`rate-lp` and `ec-lp`: the paper's flow LP on the unpruned hypergraph."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from ortools.linear_solver import linear_solver_pb2

from ebitflow.physics.states import bits_per_pair, werner
from ebitflow.planner.baselines.grid import Grid, Table, TooLargeError, fidelity_at
from ebitflow.planner.kernels.arrays import Floats, Ints
from ebitflow.planner.lp import new_solver, solve_or_raise
from ebitflow.planner.paths import Path
from ebitflow.planner.resources import Mix, Share
from ebitflow.planner.steps import Step, generate, join
from ebitflow.topology.model import Link, ordered

MAX_EDGES = 2_500_000
"""Before unreachable vertices are left out. It allows 11 nodes at resolution 100."""

_NOTHING = 1e-9


class FlowLP:
    """A vertex is two nodes and a fidelity level. An edge makes one from two, or from a link."""

    def __init__(self, grid: Grid, paths: Sequence[Path]) -> None:
        sizes = [len(path.nodes) for path in paths]
        edges = sum(math.comb(n, 3) * 2 + math.comb(n, 2) for n in sizes) * grid.resolution**2 // 2
        if edges > MAX_EDGES:
            raise TooLargeError(
                f"the unpruned hypergraph could have {edges:,} edges, over the limit of "
                f"{MAX_EDGES:,}; lower the resolution or the number of paths (top)"
            )
        self._grid, self._size = grid, grid.resolution + 1
        self._spans: dict[tuple[str, str], int] = {}
        self._links = list({link.id: link for path in paths for link in path.links}.values())
        self._unit_hz = min(link.rate_hz for link in self._links)
        self._parts: list[tuple[Ints, Ints, Ints, Floats]] = []
        self._reached = np.zeros(sum(math.comb(n, 2) for n in sizes) * self._size, bool)
        for link in self._links:
            self._reached[self._link_vertex(link)] = True
        for path in paths:
            self._add_path(path.nodes)
        self._first, self._second, self._output, self._success = (
            np.concatenate(part) for part in zip(*self._parts, strict=True)
        )
        self._users = self._span(paths[0].nodes[0], paths[0].nodes[-1])
        self._solver = new_solver()
        self._solver.LoadModelFromProto(self._model())

    def _span(self, u: str, v: str) -> int:
        """Its first vertex."""
        return self._spans.setdefault(ordered(u, v), len(self._spans) * self._size)

    def _link_vertex(self, link: Link) -> int:
        return self._span(*link.ends) + max(0, self._grid.link_level(link))

    def _levels(self, span: int) -> Ints:
        return np.flatnonzero(self._reached[span : span + self._size])

    def _add_path(self, nodes: Sequence[str]) -> None:
        for hops in range(1, len(nodes)):
            for start in range(len(nodes) - hops):
                u, *middles, v = nodes[start : start + hops + 1]
                span = self._span(u, v)
                for w in middles:
                    table = self._grid.swaps(u, w, v)
                    self._parts.append(self._edges(table, self._span(u, w), self._span(w, v), span))
                table, known = self._grid.purifications(u, v), -1
                while known != (known := len(self._levels(span))):
                    purifying = self._edges(table, span, span, span)
                self._parts.append(purifying)

    def _edges(
        self, table: Table, left: int, right: int, span: int
    ) -> tuple[Ints, Ints, Ints, Floats]:
        a, b = (x.ravel() for x in np.meshgrid(self._levels(left), self._levels(right)))
        level = table.level[a, b]
        # A purification keeps the better pair, and has to improve on it.
        useful = (a >= b) & (level > a) if left == right else level >= 0
        a, b, level = a[useful], b[useful], level[useful]
        self._reached[span + level] = True
        return left + a, right + b, span + level, table.success[a, b]

    def _model(self) -> linear_solver_pb2.MPModelProto:
        """Variables count attempts: the edges, then the links, then deliveries at each level."""
        model, edges = linear_solver_pb2.MPModelProto(maximize=True), len(self._output)
        limits = [math.inf] * edges + [link.rate_hz / self._unit_hz for link in self._links]
        for limit in limits + [math.inf] * self._size:
            model.variable.add(lower_bound=0, upper_bound=limit)
        each, twice = np.arange(edges), self._first == self._second
        others = [
            *map(self._link_vertex, self._links),
            *range(self._users, self._users + self._size),
        ]
        rows = np.concatenate([self._output, self._first, self._second[~twice], others])
        columns = np.concatenate([each, each, each[~twice], edges + np.arange(len(others))])
        signs = [1.0] * len(self._links) + [-1.0] * self._size
        amounts = np.concatenate(
            [self._success, -1.0 - twice, np.full((~twice).sum(), -1.0), signs]
        )
        order = np.argsort(rows, kind="stable")
        for entries in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1):
            model.constraint.add(
                lower_bound=0,
                var_index=columns[entries].tolist(),
                coefficient=amounts[entries].tolist(),
            )
        return model

    def most_bits(self) -> Mix:
        return self._maximize(lambda fidelity: bits_per_pair(werner(fidelity)))

    def fastest(self, floor: float) -> Mix:
        """Of equally fast answers it takes the one with the higher fidelity."""
        return self._maximize(lambda fidelity: (fidelity >= floor - 1e-9) * (1 + 1e-3 * fidelity))

    def _maximize(self, value: Callable[[float], float]) -> Mix:
        ends, objective = len(self._output) + len(self._links), self._solver.Objective()
        values = [value(fidelity_at(level, self._grid.resolution)) for level in range(self._size)]
        for level, worth in enumerate(values):
            objective.SetCoefficient(self._solver.variable(ends + level), worth)
        solve_or_raise(self._solver)
        response = linear_solver_pb2.MPSolutionResponse()
        self._solver.FillSolutionResponseProto(response)
        flows = np.array(response.variable_value)
        makers: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for edge in np.flatnonzero(flows[:ends] > _NOTHING).tolist():
            makers[self._vertex_made_by(edge)][edge] = float(flows[edge])
        shares: list[Share] = []
        for level, worth in enumerate(values):
            left = float(flows[ends + level]) * bool(worth)
            while left > _NOTHING and (taken := self._take(makers, self._users + level, left)):
                shares += self._grid.share(taken[0], level, taken[1] * self._unit_hz)
                left -= taken[1]
        return shares

    def _vertex_made_by(self, edge: int) -> int:
        link = edge - len(self._output)
        return int(self._output[edge]) if link < 0 else self._link_vertex(self._links[link])

    def _take(
        self, makers: dict[int, dict[int, float]], root: int, most: float
    ) -> tuple[Step, float] | None:
        """Peel one protocol off the flow, by the busiest edge into each vertex."""
        chosen: dict[int, tuple[int, Step]] = {}

        def choose(vertex: int) -> Step:
            if vertex not in chosen:
                edge = max(makers[vertex], key=makers[vertex].__getitem__)
                if edge >= len(self._output):
                    step = generate(self._links[edge - len(self._output)])
                else:
                    first, second = choose(int(self._first[edge])), choose(int(self._second[edge]))
                    step = join("purify" if first.ends == second.ends else "swap", first, second)
                chosen[vertex] = (edge, step)
            return chosen[vertex][1]

        try:
            protocol = choose(root)
        except ValueError:
            # Only the solver's rounding is left of this flow.
            return None
        pairs, attempts = defaultdict(float, {root: 1.0}), {}
        for vertex, (edge, step) in reversed(chosen.items()):
            attempts[vertex] = pairs[vertex] / (float(self._success[edge]) if step.inputs else 1.0)
            if step.inputs:
                pairs[int(self._first[edge])] += attempts[vertex]
                pairs[int(self._second[edge])] += attempts[vertex]
        rate = min(most, *(makers[v][edge] / attempts[v] for v, (edge, _) in chosen.items()))
        for vertex, (edge, _) in chosen.items():
            makers[vertex][edge] -= rate * attempts[vertex]
            if makers[vertex][edge] <= _NOTHING:
                del makers[vertex][edge]
        return protocol, rate
