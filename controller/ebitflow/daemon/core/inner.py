"""What passes through the inner loop: from a situation, by an allocation, to a decision."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ebitflow.daemon.core.network import Supply, View
from ebitflow.daemon.core.outer import Found
from ebitflow.daemon.core.terms import Terms
from ebitflow.physics.states import StateModel
from ebitflow.planner.evaluate import Evaluator, Resource
from ebitflow.planner.resources import Mix, Share, capped, within_limits
from ebitflow_api.v1 import control_pb2 as pb


@dataclass(frozen=True)
class Order:
    id: str
    owner: str
    terms: Terms
    found: Found
    improving: bool = False
    """Its pool is a first one or predates a change, so a better one is on its way."""


@dataclass(frozen=True)
class Situation:
    view: View
    orders: Sequence[Order]
    """The open requests that have a pool, oldest first."""
    running: Mapping[str, Mix]


@dataclass(frozen=True)
class Allocation:
    mixes: Mapping[str, Mix]
    reasons: Mapping[str, str]
    improving: frozenset[str] = frozenset()
    solve_s: float = 0.0


@dataclass(frozen=True)
class Decision:
    view: View
    allocation: Allocation
    used: Mapping[Resource, float]
    schedules: Mapping[str, pb.Schedule]


class Evaluations:
    """Keeps an evaluator, and with it all results, for as long as no link's errors change."""

    def __init__(self, state_model: StateModel) -> None:
        self._state_model = state_model
        self._supply = Supply()
        self._evaluator: Evaluator | None = None

    def update(self, view: View) -> tuple[Evaluator, dict[str, float], set[str] | None]:
        """Return the evaluator, the probe rates and the links with new errors (None: all)."""
        topology, probes_hz = self._supply.of(view)
        old = self._evaluator.topology if self._evaluator else None
        changed = None
        if old is not None and old.nodes is topology.nodes:
            links = () if old is topology else topology.links.items()
            changed = {key for key, link in links if link.state != old.links[key].state}
        if self._evaluator is None or changed != set():
            self._evaluator = Evaluator(topology, self._state_model)
        else:
            self._evaluator = self._evaluator.on(topology)
        return self._evaluator, probes_hz, changed


def carried_over(
    evaluator: Evaluator, orders: Sequence[Order], mixes: Mapping[str, Mix]
) -> dict[str, Mix]:
    """Earlier mixes as they work out now, slowed where links no longer give enough."""

    def again(order: Order) -> Mix:
        columns = ((evaluator.column(s.column.step), s.rate_hz) for s in mixes[order.id])
        goal = order.terms.goal
        shares = [
            Share(column, goal.value(column.state), rate) for column, rate in columns if column
        ]
        return capped([s for s in shares if s.value > 0], order.terms.max_rate or math.inf)

    kept = {order.id: again(order) for order in orders if order.id in mixes}
    return within_limits(evaluator.topology, kept)
