"""The policies by which demands share the network, as sequences of LP solves."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

from ebitflow.planner.model.pool import Pool
from ebitflow.planner.sharing.lp import LINEAR, InfeasibleError, Pieces, PoolLP, Solution

Solve = Callable[[], Solution]

# The logarithm is cut into chords at these distances from its centre, in log units.
_KNOTS = (0.001, 0.005, 0.03, 0.15, 0.7, 2.5, 7.0)
_MAX_RECENTRINGS = 30
_SLACKS = (1e-6, 1e-3, 1.0)
MANY_DEMANDS = 50
"""Beyond this, shares are settled to 3 % in place of 0.5 %, which halves the number of solves."""


@dataclass(frozen=True)
class Demand:
    """Rates are in the goal's unit per second."""

    id: str
    pool: Pool
    weight: float = 1.0
    guarantee: float = 0.0
    cap: float = math.inf
    carrier: str = ""
    """Demands that name the same one have the same sized protocols, and share their pairs."""
    is_urgent: bool = False
    """It has a small target, and must not wait long for its turn."""


def _log_chords(centre: float, weight: float) -> Pieces:
    logs = [-knot for knot in _KNOTS[::-1]] + [0.0, *_KNOTS]
    points = [(centre * math.exp(log), log) for log in logs]
    lowest, highest = points[0][0], points[-1][0]
    chords = [(b - a, weight * (fb - fa) / (b - a)) for (a, fa), (b, fb) in pairwise(points)]
    return [(lowest, weight / lowest), *chords, (math.inf, weight / highest)]


def share_proportionally(
    lp: PoolLP, solve: Solve, demands: Sequence[Demand], centres: dict[str, float]
) -> None:
    """Maximise the sum of weight x log(rate).

    The chords are fine only near a centre, so centres follow the answer until it stays put.
    They are kept for the next time, when few will have to move.
    """
    heaviest = max(demand.weight for demand in demands)
    moved, settled = demands, 1.01 * _KNOTS[2] if len(demands) > MANY_DEMANDS else 0.99 * _KNOTS[1]
    for _ in range(_MAX_RECENTRINGS):
        for demand in moved:
            lp.set_utility(demand.id, _log_chords(centres[demand.id], demand.weight / heaviest))
        totals = solve().totals
        moved = []
        for demand in demands:
            centre, rate = centres[demand.id], totals[demand.id]
            if rate > 0 and abs(math.log(rate / centre)) > settled:
                centres[demand.id] = rate
                moved.append(demand)
        if not moved:
            return


def share_max_min(
    lp: PoolLP, solve: Solve, demands: Sequence[Demand], floors: Mapping[str, float]
) -> None:
    """Raise all rates in proportion to their weights, and fix each where it can rise no more."""
    rising = {demand.id: demand for demand in demands}
    for demand in demands:
        lp.set_utility(demand.id, ())
    reached: dict[Demand, float] = {}

    def solve_keeping_reached() -> Solution:
        """What the solver found may be just beyond what it can then be held to."""
        for slack in _SLACKS:
            for demand, rate in reached.items():
                lp.set_bounds(demand.id, max(floors[demand.id], rate * (1 - slack)), demand.cap)
            with suppress(InfeasibleError):
                return solve()
            if not reached:
                break
        raise InfeasibleError

    while rising:
        lp.set_weights({key: demand.weight for key, demand in rising.items()})
        totals = solve_keeping_reached().totals
        reached |= {rising.pop(key): totals[key] for key in lp.holding_level()}
    lp.set_weights({})
    share_for_total(lp, solve_keeping_reached, demands)


def share_for_total(lp: PoolLP, solve: Solve, demands: Sequence[Demand]) -> None:
    for demand in demands:
        lp.set_utility(demand.id, LINEAR)
    solve()
