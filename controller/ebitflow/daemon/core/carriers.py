"""Which requests can use the same pairs, and so share protocols pair by pair."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from ebitflow.daemon.core.inner import SearchedRequest
from ebitflow.daemon.core.terms import Terms
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.pool import Pool

_NEARLY_AS_GOOD = 0.9
"""A request shares another goal's protocols if they give it this part of what its own would."""


class Carrier(NamedTuple):
    name: str
    """Empty if the request cannot share."""
    pool: Pool


class _Kind(NamedTuple):
    """Requests of one kind can always use the same pairs."""

    goal: Goal
    measure: str
    bias: float

    @classmethod
    def of(cls, terms: Terms, pool: Pool) -> "_Kind":
        """A qubit that is measured at birth gets its basis before its request is known."""
        if pool.measures_early:
            return cls(terms.goal, terms.measure, terms.bias or 0.5)
        return cls(terms.goal, "", 0.5)

    @property
    def strictness(self) -> tuple[object, ...]:
        """The pairs for one that sorts earlier may do for those after it, but not the reverse."""
        goal = self.goal
        return -goal.min_fidelity, goal.is_measured, goal.unit, self.measure, self.bias


class Carriers:
    def __init__(self) -> None:
        self._offers: dict[tuple[Pool, Pool], Pool | None] = {}
        """By a host's pool and a guest's: the first as the guest values it, if it will do."""

    def assign(
        self,
        evaluator: Evaluator,
        requests: Sequence[SearchedRequest],
        pools: Mapping[Goal, Pool],
        guaranteed: Container[str],
    ) -> dict[str, Carrier]:
        """By request. One with a guarantee keeps to the protocols that it was admitted with."""
        assigned, kinds = {}, defaultdict[_Kind, list[str]](list)
        for request in requests:
            goal = request.terms.goal
            pool = pools[goal]
            if pool.is_sized and evaluator.topology.are_direct((goal.source, goal.destination)):
                kinds[_Kind.of(request.terms, pool)].append(request.id)
            else:
                assigned[request.id] = Carrier("", pool)
        known, self._offers = self._offers, {}
        hosts: defaultdict[tuple[str, str], list[_Kind]] = defaultdict(list)
        for kind in sorted(kinds, key=lambda kind: kind.strictness):
            own, earlier = pools[kind.goal], hosts[kind.goal.source, kind.goal.destination]
            is_free = not any(key in guaranteed for key in kinds[kind])
            for host in earlier if is_free else ():
                if host.measure and (host.measure, host.bias) != (kind.measure, kind.bias):
                    continue
                key = pools[host.goal], own
                offer = known[key] if key in known else _offer(evaluator, kind.goal, *key)
                self._offers[key] = offer
                if offer is not None:
                    carrier = Carrier(repr(host), offer)
                    break
            else:
                earlier.append(kind)
                carrier = Carrier(repr(kind), own)
            assigned |= dict.fromkeys(kinds[kind], carrier)
        return assigned


def _offer(evaluator: Evaluator, goal: Goal, hosts: Pool, own: Pool) -> Pool | None:
    pool = Pool(evaluator, goal, (column.step for column in hosts.columns))
    if len(pool.columns) < len(hosts.columns):
        return None
    best, own_best = (max(each.alone(evaluator.topology)) for each in (pool, own))
    return pool if best >= _NEARLY_AS_GOOD * own_best > 0 else None
