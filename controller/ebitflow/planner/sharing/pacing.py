"""A small cap is offered more pairs than it allows, and its ends take them at its rate."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ebitflow.planner.model.evaluate import Resource
from ebitflow.planner.model.resources import Mix, capped, total
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.topology.model import Topology

_FASTEST_PACED_HZ = 5.0
"""Above this a cap is kept well enough by chance."""
_MOST_HEADROOM = 0.1
"""The part of a link's or a memory's time that may go to pairs which no cap takes."""


def with_headroom(demands: Sequence[Demand], topology: Topology) -> list[Demand]:
    """Small caps ask for more pairs than they take, so that chance does not leave them short."""
    extras: dict[str, float] = {}
    spent: defaultdict[Resource, float] = defaultdict(float)
    for demand in demands:
        pool = demand.pool
        if not demand.carrier or (cap_hz := demand.cap / max(pool.values)) > _FASTEST_PACED_HZ:
            continue
        if best := max(pool.alone(topology)):
            extras[demand.id] = extra = 0.5 * demand.cap / math.sqrt(max(1.0, cap_hz))
            for resource in pool.resources:
                spent[resource] += extra / best

    def raised(demand: Demand) -> Demand:
        most = max(spent[resource] for resource in demand.pool.resources)
        return replace(demand, cap=demand.cap + extras[demand.id] * min(1.0, _MOST_HEADROOM / most))

    return [raised(demand) if demand.id in extras else demand for demand in demands]


def paced(mix: Mix, cap: float) -> Mix:
    """For a mix with headroom: its ends are offered all of it, and take no more than `cap`."""
    if total(mix) <= cap * (1 + 1e-9):
        return mix
    offered = [
        s._replace(column=replace(s.column, turn=turn._replace(offered_hz=s.rate_hz)))
        for s in mix
        if (turn := s.column.turn)
    ]
    return capped(offered, cap)
