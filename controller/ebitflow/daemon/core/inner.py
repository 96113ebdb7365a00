"""The inner loop: from cached pools to schedules. It never searches."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from ebitflow.daemon.core.network import Supply, View
from ebitflow.daemon.core.outer import Found
from ebitflow.daemon.core.terms import Terms
from ebitflow.physics.states import StateModel
from ebitflow.planner.allocation import Allocator, meets, most_to_guarantee
from ebitflow.planner.evaluate import Evaluator, Resource
from ebitflow.planner.fairness import Demand
from ebitflow.planner.goal import Goal, Policy
from ebitflow.planner.pool import Pool
from ebitflow.planner.reasons import why_nothing
from ebitflow.planner.resources import Mix, Share, capped, loads, total, within_limits
from ebitflow.planner.schedules import cut_schedules
from ebitflow_api.schedule import Schedule
from ebitflow_api.v1 import control_pb2 as pb

_WORTH_A_CHANGE = 0.01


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


class _Network:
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
            self._evaluator = self._evaluator.with_rates(topology)
        return self._evaluator, probes_hz, changed


def _carried_over(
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


class Solver:
    """Use from one thread."""

    def __init__(self, state_model: StateModel, policy: Policy) -> None:
        self._network = _Network(state_model)
        self._allocator = Allocator(policy)
        self._pools: dict[Goal, tuple[object, Pool]] = {}
        self._nodes: object = None

    def _demands(self, view: View, orders: Sequence[Order]) -> tuple[Evaluator, list[Demand]]:
        evaluator, _, changed = self._network.update(view)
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
        if self._nodes is evaluator.topology.nodes and _is_no_gain(situation, mixes):
            kept = _carried_over(evaluator, orders, situation.running)
            if all(_same_rates(kept[key], situation.running[key]) for key in mixes):
                mixes = kept if _is_no_gain(replace(situation, running=kept), mixes) else mixes
        self._nodes = evaluator.topology.nodes
        # The solver's last digits must not send new schedules to requests that are untouched.
        mixes |= {
            k: mix for k, mix in situation.running.items() if k in mixes and _is_same(mix, mixes[k])
        }
        reasons = {
            order.id: _reason(evaluator, order, demand.pool, len(orders))
            for order, demand in zip(orders, demands, strict=True)
            if not mixes[order.id]
        }
        improving = frozenset(order.id for order in orders if order.improving)
        return Allocation(mixes, reasons, improving, time.perf_counter() - started_s)


def _same_rates(one: Mix, other: Mix) -> bool:
    return len(one) == len(other) and all(
        math.isclose(a.rate_hz, b.rate_hz, rel_tol=1e-9) for a, b in zip(one, other, strict=True)
    )


def _is_same(one: Mix, other: Mix) -> bool:
    return _same_rates(one, other) and [s.column for s in one] == [s.column for s in other]


def _is_no_gain(situation: Situation, mixes: Mapping[str, Mix]) -> bool:
    for order in situation.orders:
        if order.id not in situation.running:
            return False
        now, then = total(situation.running[order.id]), total(mixes[order.id])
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


class Cutter:
    """Turns allocations into schedules. It is apart from the solver, which may be stuck."""

    def __init__(self, state_model: StateModel) -> None:
        self._network = _Network(state_model)
        self._last: dict[str, tuple[Schedule, pb.Schedule]] = {}

    def cut(self, situation: Situation, allocation: Allocation, *, outdated: bool) -> Decision:
        """If `outdated`, the allocation was made for an earlier situation and is fitted to this."""
        view, orders = situation.view, situation.orders
        evaluator, probes_hz, _ = self._network.update(view)
        if outdated:
            mixes = _carried_over(evaluator, orders, allocation.mixes)
            lost = "its links have failed, and a new plan is being worked out"
            reasons = {key: allocation.reasons.get(key, lost) for key in mixes if not mixes[key]}
            allocation = replace(allocation, mixes=mixes, reasons=reasons)
        owners = {order.id: order.owner for order in orders}
        schedules = cut_schedules(
            evaluator, allocation.mixes, probes_hz, view.addresses, owners, view.addresses
        )
        last, self._last = self._last, {}
        for node, schedule in schedules.items():
            unchanged = node in last and last[node][0] == schedule
            self._last[node] = last[node] if unchanged else (schedule, schedule.to_proto())
        used = loads(share for mix in allocation.mixes.values() for share in mix)
        return Decision(
            view, allocation, used, {node: pair[1] for node, pair in self._last.items()}
        )
