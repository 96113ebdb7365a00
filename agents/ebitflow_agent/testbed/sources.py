"""Links as sources of pairs: for reservations event by event, and for batches when asked."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ebitflow_agent.drivers import Herald, Reservation, ReservedPair
from ebitflow_agent.testbed.memory import Memory, Pair
from ebitflow_agent.testbed.spec import LinkSpec


@dataclass(slots=True, eq=False)
class Link:
    id: str
    spec: LinkSpec
    memories: tuple[Memory, Memory]
    serial: int
    qubit_share: float
    """The part of its full rate that one free qubit can use."""
    pools: dict[int, "Pool"] = field(default_factory=dict)
    reserved_share: float = 0.0
    attempted_s: float = 0.0
    told_s: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """For each end: how much of `attempted_s` it has been told of."""
    # For `Batch.generate`:
    asker: Memory | None = None
    wanted: int = 0
    offered: int = 0
    time_s: float = 0.0


@dataclass(slots=True, eq=False)
class Pool:
    """One reservation at both ends of its link. Lists go by end."""

    id: int
    link: Link
    share: float = 0.0
    limits: list[int] = field(default_factory=lambda: [0, 0])
    taken: list[int] = field(default_factory=lambda: [0, 0])
    pace: float = 0.0
    """The part of the link's full rate at which it attempts."""
    paced_s: float = 0.0
    ticket: int = -1
    """Of its next herald among the events. Any other there is out of date."""


Place = tuple[Pool, int]
"""A pool and one of its ends."""


class Sources:
    def __init__(self, memories: Sequence[Memory], rng: random.Random) -> None:
        self.raw_pairs = 0
        self.places: dict[int, Place] = {}
        """By reserved qubit."""
        self.events: list[tuple[float, int, Pool | Sequence[Place]]] = []
        """Heralds, and places that come free at the end of a gate."""
        self._stride = len(memories)
        self._random: Callable[[], float] = rng.random
        self._poisson = np.random.default_rng(rng.getrandbits(64)).poisson
        # A random start keeps handles from repeating when the testbed restarts.
        self._qubits = rng.getrandbits(40)
        self._tickets = itertools.count()
        self.blocked: dict[Memory, list[Pool]] = {}
        """Pools that rest because a whole memory is full."""

    def _new_pairs(self, link: Link, count: int) -> list[Pair]:
        # A handle's remainder names its memory.
        start, (first, second) = self._qubits * self._stride, link.memories
        self._qubits += count
        self.raw_pairs += count
        link.serial += count
        (x, y, z), draw, a, b = link.spec.errors, self._random, first.index, second.index
        any_error = x + y + z
        return [
            Pair(
                0 if (r := draw()) >= any_error else 1 if r < x else 3 if r < x + y else 2,
                q + a,
                q + b,
            )
            for q in range(start, start + count * self._stride, self._stride)
        ]

    def generate(self, link: Link, now_s: float) -> None:
        """Store the pairs that were asked for, as far as they have come by now."""
        (first, second), serial = link.memories, link.serial
        expected = link.spec.rate_hz * (now_s - link.time_s)
        count, births_s = first.room(second.room(link.wanted)), None
        is_plain = first.aged_s is None and second.aged_s is None and link.qubit_share >= 1
        if is_plain and not link.pools:
            count = min(count, heralded := self._poisson(expected))
        else:
            births_s, expected_births = self._births_s(link, count, now_s)
            count = len(births_s)
            heralded = count + self._poisson(max(0.0, expected - expected_births))
        link.time_s = now_s
        link.offered += heralded
        if count <= 0:
            return
        link.wanted -= count
        pairs = self._new_pairs(link, count)
        # The pairs' own objects for the handles are found by identity, which is much faster.
        firsts, seconds = [pair.first for pair in pairs], [pair.second for pair in pairs]
        for memory, qubits in ((first, firsts), (second, seconds)):
            if births_s is None:
                memory.store_all(qubits, pairs, now_s)
            else:
                for qubit, pair, born_s in zip(qubits, pairs, births_s, strict=True):
                    memory.store(qubit, pair, born_s)
            memory.heralds.append(Herald(link.id, serial, qubits, now_s))

    def _births_s(self, link: Link, free: int, now_s: float) -> tuple[list[float], float]:
        """Also how many pairs the attempts for them give on average."""
        births_s, time_s, expected = [], link.time_s, 0.0
        for left in range(free, 0, -1):
            rate_hz = link.spec.rate_hz * min(1 - link.reserved_share, left * link.qubit_share)
            if rate_hz <= 0:
                break
            next_s = time_s - math.log(1 - self._random()) / rate_hz
            expected += rate_hz * (min(next_s, now_s) - time_s)
            if next_s > now_s:
                break
            births_s.append(time_s := next_s)
        return births_s, expected

    def reserve(self, link: Link, end: int, wanted: Iterable[Reservation], now_s: float) -> float:
        """Replace one end's reservations, and return the link's attempted time since its last."""
        pools, reserved_share = link.pools, 0.0
        for pool in pools.values():
            pool.limits[end] = 0
        for key, link_id, qubits, share in wanted:
            if link_id == link.id:
                pool = pools.get(key) or pools.setdefault(key, Pool(key, link))
                pool.limits[end], pool.share = qubits, share
        for pool in pools.values():
            if pool.limits[0] and pool.limits[1]:
                reserved_share += pool.share
        link.reserved_share = reserved_share
        for pool in [*pools.values()]:
            self.pace(pool, now_s)
            if not (pool.limits[0] or pool.limits[1]):
                del pools[pool.id]
        if (attempted_s := link.attempted_s - link.told_s[end]) <= 0:
            return 0.0
        link.told_s[end] = link.attempted_s
        return attempted_s

    def pace(self, pool: Pool, now_s: float, *, anew: bool = False) -> None:
        """Draw a pool's next herald if its rate has changed. A Poisson process has no memory."""
        link, limits, taken = pool.link, pool.limits, pool.taken
        link.attempted_s += pool.pace * (now_s - pool.paced_s)
        free, pace, pool.paced_s = limits[0] - taken[0], 0.0, now_s
        if limits[1] - taken[1] < free:
            free = limits[1] - taken[1]
        if free > 0:
            pace = pool.share / link.reserved_share if link.reserved_share > 1 else pool.share
            if free * link.qubit_share < pace:
                pace = free * link.qubit_share
        if pace == pool.pace and not anew:
            return
        pool.pace, pool.ticket = pace, next(self._tickets)
        if rate_hz := pace * link.spec.rate_hz:
            due_s = now_s - math.log(1 - self._random()) / rate_hz
            heapq.heappush(self.events, (due_s, pool.ticket, pool))

    def free(self, places: Sequence[Place], now_s: float, done_s: float) -> None:
        if done_s > now_s:
            heapq.heappush(self.events, (done_s, next(self._tickets), places))
            return
        for pool, end in places:
            pool.taken[end] -= 1
            self.pace(pool, now_s)

    def next_event_s(self) -> float:
        events = self.events
        while events:
            due_s, ticket, pool = events[0]
            if not isinstance(pool, Pool) or ticket == pool.ticket:
                return due_s
            heapq.heappop(events)
        return math.inf

    def step(self) -> Sequence[tuple[str, ReservedPair]]:
        now_s, ticket, pool = heapq.heappop(self.events)
        if not isinstance(pool, Pool):
            self.free(pool, now_s, now_s)
            return ()
        if ticket != pool.ticket:
            return ()
        link = pool.link
        for memory in link.memories:
            if len(memory.pairs) >= memory.size:
                # The attempts that led to this herald were never made.
                link.attempted_s += pool.pace * (now_s - pool.paced_s) - 1 / link.spec.rate_hz
                pool.pace = 0.0
                self.blocked.setdefault(memory, []).append(pool)
                return ()
        serial, (pair,) = link.serial, self._new_pairs(link, 1)
        first, second = pair.first, pair.second
        link.memories[0].store(first, pair, now_s)
        link.memories[1].store(second, pair, now_s)
        self.places[first], self.places[second] = (pool, 0), (pool, 1)
        pool.taken[0] += 1
        pool.taken[1] += 1
        self.pace(pool, now_s, anew=True)
        return (
            (link.spec.ends[0], ReservedPair(pool.id, serial, first, now_s)),
            (link.spec.ends[1], ReservedPair(pool.id, serial, second, now_s)),
        )
