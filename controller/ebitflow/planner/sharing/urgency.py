"""Small targets go first, where few qubits would make them wait behind every other demand."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ebitflow.planner.model.pool import Pool
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.topology.model import Topology

_SMALL_S, _SMALL_PAIRS = 2.0, 3
"""A target is small if it takes no longer with the network to itself, or no more pairs."""
_LONGEST_CAPPED_S = 10.0
"""A target that its own cap draws out for longer gains nothing by going first."""


def is_small(target: float, demand: Demand, topology: Topology) -> bool:
    pool = demand.pool
    if not (pool.is_sized or pool.has_limited_memory):
        return False
    if target > _LONGEST_CAPPED_S * demand.cap:
        return False
    rate = min(demand.cap, max(pool.alone(topology)))
    return target <= max(_SMALL_S * rate, _SMALL_PAIRS * max(pool.values))


def urgent_first(demands: Sequence[Demand]) -> Sequence[Demand]:
    """Urgent demands together weigh as much as those that they compete with, so none starves."""
    if not (urgent := {demand.pool for demand in demands if demand.is_urgent}):
        return demands
    weights: defaultdict[tuple[Pool, bool], float] = defaultdict(float)
    for demand in demands:
        weights[demand.pool, demand.is_urgent] += demand.weight
    factors = {}
    for pool in urgent:
        wanted, rivals = set(pool.resources), {True: 0.0, False: 0.0}
        for (other, is_urgent), weight in weights.items():
            if not wanted.isdisjoint(other.resources):
                rivals[is_urgent] += weight
        factors[pool] = max(1.0, rivals[False] / rivals[True])
    return [replace(d, weight=d.weight * factors[d.pool]) if d.is_urgent else d for d in demands]
