"""Which requests can use the same pairs, and so share protocols pair by pair."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from ebitflow.daemon.core.inner import SearchedRequest
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import limit_of, total
from ebitflow.planner.sharing.allocation import best_mix

_NEARLY_AS_GOOD = 0.9
"""A request shares another goal's protocols if they give it this part of what its own would."""
_SAME_RATE = 0.03
"""What a pool gives is worked out again once a link's rate has moved by this part."""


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
    def of(cls, request: SearchedRequest, pool: Pool) -> "_Kind":
        """A qubit that is measured at birth gets its basis before its request is known."""
        terms = request.terms
        if pool.measures_early:
            return cls(request.goal, terms.measure, terms.bias or 0.5)
        return cls(request.goal, "", 0.5)

    @property
    def strictness(self) -> tuple[object, ...]:
        """The pairs for one that sorts earlier may do for those after it, but not the reverse."""
        goal = self.goal
        return -goal.min_fidelity, goal.is_measured, goal.unit, self.measure, self.bias


class _Capacity(NamedTuple):
    rate: float
    limits: list[float]
    """Those of the pool's links and memories when the rate was worked out."""


class _Offers:
    """What hosts' pools are worth to guests. It keeps of `earlier` what is asked for again."""

    def __init__(self, evaluator: Evaluator, earlier: "_Offers | None") -> None:
        self._evaluator = evaluator
        self._pools: dict[tuple[Pool, Pool], Pool] = {}
        """By a host's pool and a guest's: the first as the guest values it."""
        self._capacities: dict[Pool, _Capacity] = {}
        self._old_pools: Mapping[tuple[Pool, Pool], Pool] = earlier._pools if earlier else {}
        self._old_capacities: Mapping[Pool, _Capacity] = earlier._capacities if earlier else {}

    def offer(self, goal: Goal, hosts: Pool, own: Pool) -> Pool | None:
        """The host's pool as a guest with this goal values it, if it will do."""
        pool = self._pools.get((hosts, own)) or self._old_pools.get((hosts, own))
        pool = pool or Pool(self._evaluator, goal, (column.step for column in hosts.columns))
        self._pools[hosts, own] = pool
        if len(pool.columns) < len(hosts.columns):
            return None
        return pool if self._capacity(pool) >= _NEARLY_AS_GOOD * self._capacity(own) > 0 else None

    def _capacity(self, pool: Pool) -> float:
        limits = [limit_of(self._evaluator.topology, resource) for resource in pool.resources]
        known = self._capacities.get(pool) or self._old_capacities.get(pool)
        if known is None or not all(
            math.isclose(now, then, rel_tol=_SAME_RATE)
            for now, then in zip(limits, known.limits, strict=True)
        ):
            known = _Capacity(total(best_mix(self._evaluator, pool)), limits)
        self._capacities[pool] = known
        return known.rate


class CarrierAssigner:
    """A host is a kind of request whose protocols run, and its guests share them."""

    def __init__(self) -> None:
        self._offers: _Offers | None = None
        self._hosts: set[_Kind] = set()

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
            goal = request.goal
            pool = pools[goal]
            if pool.is_sized and evaluator.topology.are_direct((goal.source, goal.destination)):
                kinds[_Kind.of(request, pool)].append(request.id)
            else:
                assigned[request.id] = Carrier("", pool)
        offers = self._offers = _Offers(evaluator, self._offers)

        def offer(host: _Kind, guest: _Kind) -> Pool | None:
            if guest == host:
                return pools[host.goal]
            if any(key in guaranteed for key in kinds[guest]):
                return None
            if host.measure and (host.measure, host.bias) != (guest.measure, guest.bias):
                return None
            return offers.offer(guest.goal, pools[host.goal], pools[guest.goal])

        were_hosts, self._hosts = self._hosts, set()
        for group in _groups(kinds, offer):
            # Another host means other flows, and the loss of the pairs that wait in these.
            for host in (*(kind for kind in group if kind in were_hosts), group[0]):
                offered = {kind: found for kind in group if (found := offer(host, kind))}
                if len(offered) == len(group):
                    break
            self._hosts.add(host)
            for kind in group:
                assigned |= dict.fromkeys(kinds[kind], Carrier(repr(host), offered[kind]))
        return assigned


def _groups(
    kinds: Iterable[_Kind], offer: Callable[[_Kind, _Kind], Pool | None]
) -> list[list[_Kind]]:
    """The first of each group can host all of it."""
    by_ends: defaultdict[tuple[str, str], list[list[_Kind]]] = defaultdict(list)
    for kind in sorted(kinds, key=lambda kind: kind.strictness):
        groups = by_ends[kind.goal.source, kind.goal.destination]
        for group in groups:
            if offer(group[0], kind):
                group.append(kind)
                break
        else:
            groups.append([kind])
    return [group for groups in by_ends.values() for group in groups]
