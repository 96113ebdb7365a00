"""The inner loop's first half: from cached pools to a mix for each request. It never searches."""

import math
import time
from collections.abc import Mapping, Sequence
from itertools import chain

from ebitflow.daemon.core.inner import (
    Allocation,
    Evaluations,
    Order,
    Situation,
    carried_over,
)
from ebitflow.daemon.core.network import View
from ebitflow.physics.states import StateModel
from ebitflow.planner.allocation import Allocator, meets, most_to_guarantee
from ebitflow.planner.evaluate import Evaluator
from ebitflow.planner.fairness import Demand
from ebitflow.planner.goal import Goal, Policy
from ebitflow.planner.pool import Pool
from ebitflow.planner.reasons import why_nothing
from ebitflow.planner.resources import Mix, total

_WORTH_A_CHANGE = 0.01


class Solver:
    """Use from one thread."""

    def __init__(self, state_model: StateModel, policy: Policy) -> None:
        self._evaluations = Evaluations(state_model)
        self._allocator = Allocator(policy)
        self._pools: dict[Goal, tuple[object, Pool]] = {}
        self._nodes: object = None

    def _demands(self, view: View, orders: Sequence[Order]) -> tuple[Evaluator, list[Demand]]:
        evaluator, _, changed = self._evaluations.update(view)
        links = evaluator.topology.links
        old, self._pools = self._pools if changed is not None else {}, {}
        demands = []
        for order in orders:
            terms, found, goal = order.terms, order.found, order.terms.goal
            if goal not in self._pools:
                has_dark = any(key not in links or not links[key].rate_hz for key in found.links)
                spares = found.spares if has_dark or len(orders) > 1 else ()
                protocols = (found.protocols, spares, found.detours if has_dark else ())
                known = old.get(goal)
                if (
                    known is None
                    or known[0] != protocols
                    or (changed and not changed.isdisjoint(known[1].resources))
                ):
                    known = (protocols, Pool(evaluator, goal, chain(*protocols)))
                self._pools[goal] = known
            pool, cap = self._pools[goal][1], terms.max_rate or math.inf
            demands.append(Demand(order.id, pool, terms.weight, terms.guaranteed_rate, cap))
        return evaluator, demands

    def available(self, situation: Situation, newcomer: Order) -> float:
        """The most that could be guaranteed to a request that is not open yet."""
        evaluator, demands = self._demands(situation.view, [*situation.orders, newcomer])
        return most_to_guarantee(evaluator, demands[:-1], demands[-1])

    def solve(self, situation: Situation) -> Allocation:
        started_s, orders = time.perf_counter(), situation.orders
        evaluator, demands = self._demands(situation.view, orders)
        mixes = self._allocator.solve(evaluator, demands)
        # A new topology may have less memory, which the running plan was not fitted to.
        if self._nodes is evaluator.topology.nodes:
            mixes = _steadied(evaluator, situation, mixes)
        self._nodes = evaluator.topology.nodes
        reasons = {
            order.id: _reason(evaluator, order, demand.pool, len(orders))
            for order, demand in zip(orders, demands, strict=True)
            if not mixes[order.id]
        }
        improving = frozenset(order.id for order in orders if order.improving)
        return Allocation(mixes, reasons, improving, time.perf_counter() - started_s)


def _steadied(evaluator: Evaluator, situation: Situation, best: dict[str, Mix]) -> dict[str, Mix]:
    """Keep the running plan if it still fits and is about as good, or else its equal parts."""
    running = situation.running
    if _is_no_gain(situation.orders, running, best):
        kept = carried_over(evaluator, situation.orders, running)
        still_fits = all(_same_rates(kept[key], running[key]) for key in best)
        if still_fits and _is_no_gain(situation.orders, kept, best):
            best = kept
    # The solver's last digits must not send new schedules to requests that are untouched.
    return best | {k: mix for k, mix in running.items() if k in best and _is_same(mix, best[k])}


def _same_rates(one: Mix, other: Mix) -> bool:
    return len(one) == len(other) and all(
        math.isclose(a.rate_hz, b.rate_hz, rel_tol=1e-9) for a, b in zip(one, other, strict=True)
    )


def _is_same(one: Mix, other: Mix) -> bool:
    return _same_rates(one, other) and [s.column for s in one] == [s.column for s in other]


def _is_no_gain(orders: Sequence[Order], old: Mapping[str, Mix], new: Mapping[str, Mix]) -> bool:
    for order in orders:
        if order.id not in old:
            return False
        now, then = total(old[order.id]), total(new[order.id])
        owed = order.terms.guaranteed_rate
        if then > now * (1 + _WORTH_A_CHANGE) or meets(then, owed) > meets(now, owed):
            return False
    return True


def _reason(evaluator: Evaluator, order: Order, pool: Pool, orders: int) -> str:
    topology = evaluator.topology
    for end in (order.terms.source, order.terms.destination):
        if end not in topology.nodes:
            return f"{end} is no longer in the topology"
    if order.found.error:
        return f"the search failed: {order.found.error}"
    if orders > 1 and max(pool.alone(topology), default=0.0) > 0:
        return "other requests take the links or memories that it needs"
    return why_nothing(evaluator, order.terms.goal, pool)
