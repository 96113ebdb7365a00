"""Fits the LP's answer into small memories.

The LP counts qubits as if they were divisible, but every flow needs whole ones. Where that
overfills a node, each demand gets a budget in proportion to its LP share and packs it.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from ebitflow.planner.model.evaluate import Column, Evaluator, Memory, Resource
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import (
    Mix,
    Share,
    limit_of,
    loads,
    reserved_qubits,
    scaled,
    total,
)
from ebitflow.planner.schedules.flows import edges_of, qubits_needed

Budget = dict[Resource, float]

_WORTH_ADDING = 0.002


def fit_memories(
    evaluator: Evaluator,
    mixes: dict[str, Mix],
    pools: Mapping[str, Pool],
    caps: Mapping[str, float],
) -> dict[str, Mix]:
    """Demands that come earlier in `mixes` are served first when qubits are too few to share."""
    if not any(pool.has_limited_memory for pool in pools.values()):
        return mixes
    topology, packer = evaluator.topology, _Packer(evaluator)
    needs = {key: whole_needs(evaluator, mix) for key, mix in mixes.items()}
    asked: defaultdict[Resource, float] = defaultdict(float)
    for need in needs.values():
        for resource, amount in need.items():
            asked[resource] += amount
    full = {
        r for r, amount in asked.items() if isinstance(r, Memory) and amount > limit_of(topology, r)
    }
    tight = [key for key, need in needs.items() if not full.isdisjoint(need)]
    left = {r: limit_of(topology, r) for pool in pools.values() for r in pool.resources}
    for key in needs.keys() - tight:
        left = _minus(left, needs[key])
    claims = {key: loads(mixes[key]) for key in tight}
    least = {key: _fewest_qubits(evaluator, mixes[key]) for key in tight}
    packed = dict(mixes)
    for key in tight:
        own = claims.pop(key)
        budget = {}
        for resource in pools[key].resources:
            later = sum(claim.get(resource, 0.0) for claim in claims.values())
            mine = own.get(resource, 0.0)
            budget[resource] = left[resource] * (mine / (mine + later) if later else 1.0)
            if isinstance(resource, Memory):
                # A small share must not round to no qubit at all.
                spare = left[resource] - sum(least[other].get(resource, 0) for other in claims)
                budget[resource] = max(0.0, min(round(budget[resource]), spare))
        packed[key] = packer.pack(mixes[key], pools[key], budget, caps[key]) or packer.smallest(
            pools[key], budget, left, total(mixes[key])
        )
        left = _minus(left, whole_needs(evaluator, packed[key]))
    return packed


def within_memories(evaluator: Evaluator, mixes: dict[str, Mix]) -> dict[str, Mix]:
    """Slow down mixes that were fitted for other errors, and now need more whole qubits.

    Sized protocols keep their qubits whatever the errors are.
    """
    topology = evaluator.topology
    limited = {r for mix in mixes.values() for r in loads(mix) if isinstance(r, Memory)}
    flowing = [key for key, mix in mixes.items() if mix and not mix[0].column.sizing]
    if not (limited and flowing):
        return mixes
    room: Budget = {memory: limit_of(topology, memory) for memory in limited}
    room = _minus(room, reserved_qubits(share for mix in mixes.values() for share in mix))
    fitted, factor = dict(mixes), 0.98
    while True:
        needs = whole_needs(evaluator, [share for key in flowing for share in fitted[key]])
        if not (full := {memory for memory in limited if needs.get(memory, 0) > room[memory]}):
            return fitted
        for key in flowing:
            if not full.isdisjoint(loads(fitted[key])):
                fitted[key] = scaled(fitted[key], factor)
        factor -= 0.02


def whole_needs(evaluator: Evaluator, mix: Mix) -> Budget:
    """Like `loads`, with whole qubits."""
    held = [s for s in mix if any(isinstance(resource, Memory) for resource in s.column.use)]
    qubits = qubits_needed(edges_of(evaluator, [(s.column.step, s.rate_hz) for s in held]))
    return {
        resource: qubits[resource.node] if isinstance(resource, Memory) else load
        for resource, load in loads(mix).items()
    }


def _fewest_qubits(evaluator: Evaluator, mix: Mix) -> Budget:
    """What its smallest protocol needs to run at all."""
    smallest = min(mix, key=lambda share: share.column.size)
    return whole_needs(evaluator, [smallest._replace(rate_hz=1e-30)])


def _minus(budget: Budget, taken: Mapping[Resource, float]) -> Budget:
    return budget | {r: max(0.0, budget[r] - amount) for r, amount in taken.items()}


class _Packer:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    def pack(self, mix: Mix, pool: Pool, budget: Budget, cap: float) -> Mix:
        """Try the LP's strongest protocols, from all down to none, and fill up what they leave."""
        strongest = sorted(mix, key=lambda share: -share.value * share.rate_hz)
        counts = {len(mix), len(mix) * 3 // 4, len(mix) // 2, 3, 2, 1, 0}
        return max(
            (
                self._fill(self._fitted(strongest[:count], budget, cap), pool, budget, cap)
                for count in sorted(counts)
                if count <= len(mix)
            ),
            key=total,
        )

    def smallest(self, pool: Pool, budget: Budget, left: Budget, cap: float) -> Mix:
        """For a demand whose share holds no protocol: one qubit for each flow of one protocol."""
        for column, value in sorted(
            zip(pool.columns, pool.values, strict=True), key=lambda entry: entry[0].size
        ):
            least = whole_needs(self._evaluator, [Share(column, value, 1e-30)])
            qubits = {r: amount for r, amount in least.items() if isinstance(r, Memory)}
            if all(amount <= left[r] for r, amount in qubits.items()) and (
                mix := self._fitted([Share(column, value, 1.0)], budget | qubits, cap)
            ):
                return mix
        return []

    def _fill(self, mix: Mix, pool: Pool, budget: Budget, cap: float) -> Mix:
        while True:
            left, room = _minus(budget, whole_needs(self._evaluator, mix)), cap - total(mix)
            used = {share.column.step.id for share in mix}

            def ceiling(entry: tuple[Column, float], left: Budget = left) -> float:
                return entry[1] * min(left[r] / amount for r, amount in entry[0].use.items())

            best: Mix = []
            for entry in sorted(zip(pool.columns, pool.values, strict=True), key=ceiling)[::-1]:
                if min(ceiling(entry), room) <= max(total(best), _WORTH_ADDING * total(mix)):
                    break
                if entry[0].step.id not in used:
                    best = max(best, self._fitted([Share(*entry, 1.0)], left, room), key=total)
            if total(best) <= _WORTH_ADDING * total(mix):
                return mix
            mix = [*mix, *best]

    def _fitted(self, mix: Mix, budget: Budget, cap: float) -> Mix:
        """The mix at the highest multiple of its rates that fits."""
        if not mix:
            return []
        factor = min(cap / total(mix), *(budget[r] / load for r, load in loads(mix).items()))
        held: defaultdict[Resource, list[float]] = defaultdict(list)
        deliveries = [(share.column.step, share.rate_hz) for share in mix]
        for edge in edges_of(self._evaluator, deliveries):
            for end in edge.source.ends:
                held[Memory(end)].append(edge.rate_hz * self._evaluator.hold_s(edge.source))
        for memory, flows in held.items():
            if memory not in budget:
                continue
            if len(flows) > budget[memory]:
                return []
            while factor > 0:
                qubits = [max(1, math.ceil(factor * flow - 1e-10)) for flow in flows]
                if sum(qubits) <= budget[memory]:
                    break
                # Down to where the next flow needs one qubit less.
                factor = max((count - 1) / flow for count, flow in zip(qubits, flows, strict=True))
        return scaled(mix, factor * (1 - 1e-12))
