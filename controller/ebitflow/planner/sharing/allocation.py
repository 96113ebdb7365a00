"""The inner loop's solve: from pools of protocols to a rate for each."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ebitflow.planner.model.evaluate import Evaluator, Resource
from ebitflow.planner.model.goal import Policy
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import Mix, capped, total, within_limits
from ebitflow.planner.sharing import carriers, fairness
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.sharing.lp import InfeasibleError, PoolLP, Solution
from ebitflow.planner.sharing.packing import fit_memories, whole_needs
from ebitflow.planner.sharing.timetable import fit_timetable
from ebitflow.topology.model import MIN_RATE_HZ, Topology

GUARANTEE_TOLERANCE = 1e-3

_GIVING_WAY = (1.0, 0.5, 0.2, 0.0)
_COLUMNS_PER_ROUND = 240
_WORTH_ADDING, _WORTH_ADDING_AMONG_MANY = 1e-4, 5e-3


def meets(rate: float, guarantee: float) -> bool:
    return rate >= guarantee * (1 - GUARANTEE_TOLERANCE)


def _are_met(guarantees: Mapping[str, float], mixes: Mapping[str, Mix]) -> bool:
    return all(meets(total(mixes.get(key, [])), rate) for key, rate in guarantees.items())


class Allocator:
    """All demands share one LP, which is kept between solves.

    The LP holds only the columns that have been worth their price, so it stays small with many
    demands. The other columns of each pool are priced after every solve.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._lp: PoolLP | None = None
        self._is_logarithmic = False
        self._topology: Topology | None = None
        self._pools: dict[str, Pool] = {}
        self._alone: dict[str, list[float]] = {}
        self._centres: dict[str, float] = {}
        self._in_use: dict[str, set[str]] = {}
        self.prices: Mapping[Resource, float] = {}
        """From the last solve, in units of its objective."""

    def solve(self, evaluator: Evaluator, demands: Sequence[Demand]) -> dict[str, Mix]:
        """Guarantees come first. When not all can be met, earlier demands have priority."""
        fitted, shared = self._fit(evaluator, demands, demands)
        owed = {d.id: min(d.guarantee, total(shared[d.id])) for d in demands if d.pool.is_sized}
        if _are_met(owed, fitted):
            return fitted
        # Turns fit less than the LP hoped for, so everything that is not guaranteed gives way.
        for part in _GIVING_WAY:
            modest = [
                replace(d, cap=d.guarantee or part * total(shared[d.id]))
                for d in demands
                if d.guarantee or part * total(shared[d.id])
            ]
            retried, _ = Allocator(self._policy)._fit(evaluator, modest, demands)
            if _are_met(owed, retried):
                return {d.id: retried.get(d.id, []) for d in demands}
        return fitted

    def _fit(
        self, evaluator: Evaluator, demands: Sequence[Demand], as_asked: Sequence[Demand]
    ) -> tuple[dict[str, Mix], dict[str, Mix]]:
        """Return the mixes in whole qubits, and as the LP has them.

        `demands` may have lowered caps. What their turns yield is given out by those `as_asked`.
        """
        mixes: dict[str, Mix] = {demand.id: [] for demand in demands}
        try:
            if able := self._synchronize(evaluator.topology, demands):
                mixes |= self._optimize(able)
        except BaseException:
            self._lp = None
            raise
        self._in_use = {key: {s.column.step.id for s in mix} for key, mix in mixes.items()}
        first = sorted(demands, key=lambda demand: not demand.guarantee)
        topology = evaluator.topology
        mixes = within_limits(topology, {d.id: capped(mixes[d.id], d.cap) for d in first})
        flowing = [demand for demand in first if not demand.pool.is_sized]
        fitted = fit_memories(
            evaluator,
            {demand.id: mixes[demand.id] for demand in flowing},
            {demand.id: demand.pool for demand in flowing},
            {demand.id: demand.cap for demand in flowing},
        )
        if sized := [demand for demand in first if demand.pool.is_sized]:
            wanted = {resource for demand in sized for resource in demand.pool.resources}
            shares = (share for mix in fitted.values() for share in mix)
            taken = whole_needs(
                evaluator, [s for s in shares if not wanted.isdisjoint(s.column.use)]
            )
            groups, asked = carriers.by_carrier(sized), {d.id: d for d in as_asked}
            joined = [carriers.joined(members, mixes) for members in groups]
            timed = fit_timetable(
                topology, [whole for whole, _ in joined], {d.id: mix for d, mix in joined}, taken
            )
            for members in groups:
                fitted |= carriers.divided(
                    [asked[member.id] for member in members], timed[members[0].id], self._policy
                )
        return fitted, mixes

    def _synchronize(self, topology: Topology, demands: Sequence[Demand]) -> list[Demand]:
        """Bring the LP up to date, and return the demands that can get anything at all."""
        old, self._topology = self._topology, topology
        same_network = (
            old is not None
            and old.nodes is topology.nodes
            and old.links.keys() == topology.links.keys()
        )
        # What a protocol yields alone only guides scaling, so it may lag a modest change of rate.
        changed = set()
        if old is not None and same_network:
            changed = {
                key
                for key, link in topology.links.items()
                if link is not (before := old.links[key])
                and not MIN_RATE_HZ < link.rate_hz / 4 < before.rate_hz < link.rate_hz * 4
            }
        self._alone = {
            d.id: self._alone[d.id]
            if same_network
            and self._pools.get(d.id) is d.pool
            and changed.isdisjoint(d.pool.resources)
            else d.pool.alone(topology)
            for d in demands
        }
        best = {key: max(alone, default=0.0) for key, alone in self._alone.items()}
        able = [demand for demand in demands if best[demand.id] > 0]
        # One demand gets all that it can under any policy, and that takes a single solve.
        is_logarithmic = self._policy == "proportional" and len(able) > 1
        if self._lp is not None and same_network:
            self._lp.set_topology(topology)
        if (
            self._lp is None
            or not same_network
            or self._lp.is_worn
            or is_logarithmic != self._is_logarithmic
            or not self._pools.keys() & best.keys()
        ):
            unit = 1.0 if is_logarithmic else max(best.values(), default=0.0) or 1.0
            self._lp, self._pools = PoolLP(topology, unit), {}
        self._is_logarithmic = is_logarithmic
        for key in self._pools.keys() - {demand.id for demand in able}:
            self._lp.remove_demand(key)
        for demand in able:
            if demand.id not in self._pools:
                self._lp.add_demand(demand.id, min(best[demand.id], demand.cap))
            if self._pools.get(demand.id) is not demand.pool:
                self._load(self._lp, demand, len(able))
        self._pools = {demand.id: demand.pool for demand in able}
        self._centres = {d.id: self._centres.get(d.id, min(best[d.id], d.cap)) for d in able}
        self.prices = {}
        return able

    def _load(self, lp: PoolLP, demand: Demand, demands: int) -> None:
        pool, alone = demand.pool, self._alone[demand.id]
        lp.expect(pool.resources)
        current = {column.step.id: column for column in pool.columns}
        for step_id, variable in list(lp.columns(demand.id).items()):
            if current.get(step_id) != variable.column:
                lp.remove(demand.id, step_id)
        in_use = self._in_use.get(demand.id, ())
        rows = [row for row, column in enumerate(pool.columns) if column.step.id in in_use]
        rows += heapq.nlargest(_batch(demands), range(len(alone)), key=alone.__getitem__)
        self._add(lp, demand, rows)

    def _add(self, lp: PoolLP, demand: Demand, rows: Sequence[int], most: float = math.inf) -> int:
        pool, alone, present, added = demand.pool, self._alone[demand.id], lp.columns(demand.id), 0
        for row in rows:
            if added < most and alone[row] > 0 and pool.columns[row].step.id not in present:
                lp.add(demand.id, pool.columns[row], pool.values[row])
                added += 1
        return added

    def _optimize(self, demands: Sequence[Demand]) -> dict[str, Mix]:
        lp = self._lp
        assert lp is not None
        margin = _WORTH_ADDING_AMONG_MANY if len(demands) > fairness.MANY_DEMANDS else _WORTH_ADDING

        def solve() -> Solution:
            while True:
                solution, added = lp.solve(), 0
                for demand in demands:
                    if len(lp.columns(demand.id)) == len(demand.pool.columns):
                        continue
                    worth = solution.margins[demand.id] * (1 - margin)
                    costs = demand.pool.costs(solution.prices)
                    if min(costs) < worth:
                        rows = [row for row, cost in enumerate(costs) if cost < worth]
                        rows.sort(key=costs.__getitem__)
                        added += self._add(lp, demand, rows, _batch(len(demands)))
                if not added:
                    self.prices = solution.prices
                    return solution

        floors = {demand.id: demand.guarantee for demand in demands}
        try:
            self._share(lp, solve, demands, floors)
        except InfeasibleError:
            self._share(lp, solve, demands, self._reachable(lp, solve, demands))
        return {demand.id: lp.mix(demand.id) for demand in demands}

    def _share(
        self, lp: PoolLP, solve: fairness.Solve, demands: Sequence[Demand], floors: dict[str, float]
    ) -> None:
        for demand in demands:
            lp.set_bounds(demand.id, floors[demand.id], demand.cap)
        if self._is_logarithmic:
            fairness.share_proportionally(lp, solve, demands, self._centres)
        elif self._policy == "max-min" and len(demands) > 1:
            fairness.share_max_min(lp, solve, demands, floors)
        else:
            fairness.share_for_total(lp, solve, demands)

    def _reachable(
        self, lp: PoolLP, solve: fairness.Solve, demands: Sequence[Demand]
    ) -> dict[str, float]:
        """How much of each guarantee can be kept, serving them in order."""
        floors = dict.fromkeys((demand.id for demand in demands), 0.0)
        for demand in demands:
            lp.set_bounds(demand.id, 0, demand.cap)
            lp.set_utility(demand.id, ())
        lp.set_weights({})
        waiting = [demand for demand in demands if demand.guarantee]
        # Most guarantees are untouched by a failure, so whole runs of them are tried at once.
        runs = [waiting]
        while runs:
            run = runs.pop()
            for demand in run:
                slope = lp.objective_unit / min(demand.guarantee, max(self._alone[demand.id]))
                lp.set_utility(demand.id, [(demand.guarantee, slope)])
            totals = solve().totals
            settled = len(run) == 1 or all(totals[d.id] >= d.guarantee * (1 - 1e-7) for d in run)
            for demand in run:
                lp.set_utility(demand.id, ())
                if settled:
                    floors[demand.id] = min(totals[demand.id], demand.guarantee) * (1 - 1e-6)
                    lp.set_bounds(demand.id, floors[demand.id], demand.cap)
            if not settled:
                runs += [run[len(run) // 2 :], run[: len(run) // 2]]
        return floors


def _batch(demands: int) -> int:
    return max(3, _COLUMNS_PER_ROUND // (3 + demands))


def best_mix(evaluator: Evaluator, pool: Pool) -> Mix:
    """For a demand that has the network to itself."""
    return Allocator("total").solve(evaluator, [Demand("", pool)])[""]


def most_to_guarantee(evaluator: Evaluator, others: Sequence[Demand], newcomer: Demand) -> float:
    """The rate that a new demand can have while all earlier guarantees are kept."""
    owed = [replace(other, cap=other.guarantee) for other in others if other.guarantee]
    most = total(Allocator("total").solve(evaluator, [*owed, newcomer])[newcomer.id])
    if not (owed and newcomer.pool.is_sized):
        return most
    # Turns are found greedily, so a rate counts only once they have been found for it.
    for _ in range(20):
        trial = [*owed, replace(newcomer, guarantee=most, cap=most)]
        if not most or _are_met(
            {d.id: d.guarantee for d in trial}, Allocator("total").solve(evaluator, trial)
        ):
            return most
        most *= 0.9
    return 0.0
