"""The inner loop's first half: from cached pools to a mix for each request. It never searches."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

from ebitflow.daemon.core.carriers import CarrierAssigner
from ebitflow.daemon.core.inner import (
    Allocation,
    Evaluations,
    SearchedRequest,
    SolverInput,
    carried_over,
)
from ebitflow.daemon.core.network import View
from ebitflow.daemon.core.obstacles import faults, obstacles
from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal, Policy
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import Mix, total
from ebitflow.planner.model.steps import walk
from ebitflow.planner.reasons import why_nothing
from ebitflow.planner.sharing.allocation import Allocator, meets, most_to_guarantee
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.sharing.pacing import paced, with_headroom
from ebitflow.planner.sharing.urgency import is_small, urgent_first

_WORTH_A_CHANGE = 0.01
_NAMED = 4
_BROKEN = 0.1
"""A loss of p2."""
_IDLE_POOLS = 32
"""So many pools of requests that have ended are kept, for the next request that is like them."""


class Solver:
    """Use from one thread."""

    def __init__(self, state_model: StateModel, policy: Policy) -> None:
        self._evaluations = Evaluations(state_model)
        self._allocator = Allocator(policy)
        self._pools: dict[Goal, tuple[object, Pool]] = {}
        self._carriers = CarrierAssigner()
        self._nodes: object = None

    def _demands(
        self, view: View, requests: Sequence[SearchedRequest], newcomer: str = ""
    ) -> tuple[Evaluator, list[Demand]]:
        """`newcomer` is a request that asks for a guarantee."""
        evaluator, _, changed = self._evaluations.update(view)
        links = evaluator.topology.links
        self._pools = {
            goal: known
            for goal, known in self._pools.items()
            if changed is not None and (not changed or changed.isdisjoint(known[1].resources))
        }
        trusted = {}
        for request in requests:
            found, goal = request.found, request.goal
            if goal not in trusted:
                has_dark = any(key not in links or not links[key].rate_hz for key in found.links)
                spares = found.spares if has_dark or len(requests) > 1 else ()
                protocols = (found.protocols, spares, found.detours if has_dark else ())
                known = self._pools.pop(goal, None)
                if known is None or known[0] != protocols:
                    known = (protocols, Pool(evaluator, goal, chain(*protocols)))
                self._pools[goal] = known
                trusted[goal] = _trusted(view, evaluator, goal, known[1])
        while len(self._pools) > len(trusted) + _IDLE_POOLS:
            del self._pools[next(iter(self._pools))]
        guaranteed = {newcomer, *(r.id for r in requests if r.terms.guaranteed_rate)}
        carriers, demands = self._carriers.assign(evaluator, requests, trusted, guaranteed), []
        for request in requests:
            terms, (carrier, pool) = request.terms, carriers[request.id]
            cap = terms.max_rate or math.inf
            demand = Demand(request.id, pool, terms.weight, terms.guaranteed_rate, cap, carrier)
            if (
                terms.target
                and terms.unit != "key"
                and is_small(terms.target, demand, evaluator.topology)
            ):
                demand = replace(demand, is_urgent=True)
            demands.append(demand)
        return evaluator, demands

    def available(self, inputs: SolverInput, newcomer: SearchedRequest) -> float:
        """The most that could be guaranteed to a request that is not open yet."""
        evaluator, demands = self._demands(inputs.view, [*inputs.requests, newcomer], newcomer.id)
        return most_to_guarantee(evaluator, demands[:-1], demands[-1])

    def solve(self, inputs: SolverInput) -> Allocation:
        started_s, requests = time.perf_counter(), inputs.requests
        evaluator, demands = self._demands(inputs.view, requests)
        asked = urgent_first(with_headroom(demands, evaluator.topology))
        mixes = self._allocator.solve(evaluator, asked)
        mixes |= {d.id: paced(mixes[d.id], d.cap) for d in demands if d.carrier}
        # A new topology may have less memory, which the running plan was not fitted to.
        if self._nodes is evaluator.topology.nodes:
            mixes = _steadied(evaluator, inputs, mixes)
        self._nodes = evaluator.topology.nodes
        reasons = {
            request.id: _reason(inputs.view, evaluator, request, demand.pool, len(requests))
            for request, demand in zip(requests, demands, strict=True)
            if not mixes[request.id]
        }
        improving = frozenset(request.id for request in requests if request.improving)
        return Allocation(mixes, reasons, improving, time.perf_counter() - started_s)


def _trusted(view: View, evaluator: Evaluator, goal: Goal, pool: Pool) -> Pool:
    """Leave out swaps at broken nodes, unless there is no other way.

    Enough purification wrings a few pairs from any node, but only if its fault is just as modelled.
    """
    nodes = view.topology.nodes
    broken = {n for n, stated in view.noisy.items() if stated - nodes[n].hardware.p2 > _BROKEN}
    if not broken:
        return pool
    steps = [
        column.step
        for column in pool.columns
        if not any(step.op == "swap" and step.node in broken for step in walk([column.step]))
    ]
    rest = Pool(evaluator, goal, steps) if len(steps) < len(pool.columns) else pool
    return rest if max(rest.alone(evaluator.topology), default=0.0) > 0 else pool


def _steadied(evaluator: Evaluator, inputs: SolverInput, best: dict[str, Mix]) -> dict[str, Mix]:
    """Keep the running plan if it still fits and is about as good, or else its equal parts."""
    running = inputs.running
    if _is_no_gain(inputs.requests, running, best):
        kept = carried_over(evaluator, inputs.requests, running)
        still_fits = all(_same_rates(kept[key], running[key]) for key in best)
        if still_fits and _is_no_gain(inputs.requests, kept, best):
            best = kept
    # The solver's last digits must not send new schedules to requests that are untouched.
    return best | {k: mix for k, mix in running.items() if k in best and _is_same(mix, best[k])}


def _same_rates(one: Mix, other: Mix) -> bool:
    return len(one) == len(other) and all(
        math.isclose(a.rate_hz, b.rate_hz, rel_tol=1e-9) for a, b in zip(one, other, strict=True)
    )


def _is_same(one: Mix, other: Mix) -> bool:
    return _same_rates(one, other) and [s.column for s in one] == [s.column for s in other]


def _is_no_gain(
    requests: Sequence[SearchedRequest], old: Mapping[str, Mix], new: Mapping[str, Mix]
) -> bool:
    for request in requests:
        if request.id not in old:
            return False
        now, then = total(old[request.id]), total(new[request.id])
        owed = request.terms.guaranteed_rate
        if then > now * (1 + _WORTH_A_CHANGE) or meets(then, owed) > meets(now, owed):
            return False
    return True


def _reason(
    view: View, evaluator: Evaluator, request: SearchedRequest, pool: Pool, requests: int
) -> str:
    topology = evaluator.topology
    for end in (request.terms.source, request.terms.destination):
        if end not in topology.nodes:
            return f"{end} is no longer in the topology"
    ends = (request.terms.source, request.terms.destination)
    if named := obstacles(view, *ends):
        return f"there is no route between {ends[0]} and {ends[1]}: {_listed(named)}"
    if request.found.error:
        return f"the search failed: {request.found.error}"
    if requests > 1 and max(pool.alone(topology), default=0.0) > 0:
        return "other requests take the links or memories that it needs"
    reason, named = why_nothing(evaluator, request.goal, pool), faults(view, *ends)
    return f"{reason}: {_listed(named)}" if named else reason


def _listed(named: list[str]) -> str:
    more = len(named) - _NAMED
    return "; ".join(named[:_NAMED]) + f"; and {more} more" * (more > 0)
