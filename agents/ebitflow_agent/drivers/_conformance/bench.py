"""Three devices in a row: gets their pairs, measures them, and learns how long all that takes."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from itertools import count
from typing import NamedTuple

from ebitflow_agent.drivers._conformance.evidence import Nonconformance, Tally, parity_of, require
from ebitflow_agent.drivers._gates import Basis, Gate
from ebitflow_agent.drivers._interface import Batch, Driver, ReservingDriver, Result

_SHORTEST_POLL_S = 0.002
_SHORTEST_WAIT_S = 0.01
"""Calls from a host cannot bring two pairs together much faster."""
_PATIENT_GAPS = 100
_MOST_TRIES = 200


class NoPairError(Exception):
    """The bench's patience is over. A TimeoutError is the driver's own."""


class End(NamedTuple):
    place: int
    """Of its node in the row."""
    qubit: int


Pair = tuple[End, End]


def host_s() -> float:
    return asyncio.get_running_loop().time()


class Bench:
    """Its times are the host's."""

    def __init__(self, drivers: Sequence[Driver], links: Sequence[str], patience_s: float) -> None:
        self.drivers, self.links, self._patience_s = drivers, links, patience_s
        self.wait_s = 0.0
        """How long a pair may wait for another, once `time_memories` has found that."""
        self._heralded: list[dict[tuple[str, int], int]] = [{}, {}, {}]
        self._seen: set[tuple[object, ...]] = set()
        self._asked_s, self._pairs = [0.0, 0.0], [0, 0]
        self._timeout: asyncio.Timeout | None = None
        # An earlier run's news must not pass for this one's.
        self._ids = count(int(drivers[1].time_s() * 1000) % 2**40 << 8 | 1)

    @property
    def gap_s(self) -> float:
        """The mean time that it takes to get a pair of the slower link."""
        return max(s / max(pairs, 1) for s, pairs in zip(self._asked_s, self._pairs, strict=True))

    @property
    def patience_s(self) -> float:
        return max(self._patience_s, _PATIENT_GAPS * self.gap_s)

    def new_id(self) -> int:
        return next(self._ids)

    @asynccontextmanager
    async def checking(self) -> AsyncIterator[None]:
        """Raises NoPairError once no pair has come for `patience_s`."""
        self._heralded, self._seen = [{}, {}, {}], set()
        self._timeout = timeout = asyncio.timeout(self.patience_s)
        try:
            async with timeout:
                yield
        except TimeoutError:
            if timeout.expired():
                raise NoPairError from None
            raise

    def note_progress(self) -> None:
        if self._timeout is not None and not self._timeout.expired():
            self._timeout.reschedule(host_s() + self.patience_s)

    async def run(self, place: int, batch: Batch) -> Result:
        result = await self.drivers[place].execute(batch)
        for kind in ("swaps", "purifications", "measurements"):
            same = len(getattr(result, kind)) == len(getattr(batch, kind))
            require(same, f"a result must have one outcome for each of the batch's {kind}")
        for herald in result.heralds:
            for serial, qubit in enumerate(herald.qubits, herald.first_serial):
                marks = {(place, qubit), (place, herald.link, serial)}
                require(not marks & self._seen, "a qubit's handle or a serial was used again")
                self._seen |= marks
                self._heralded[place][herald.link, serial] = qubit
        return result

    async def reset_all(self) -> None:
        for driver in self.drivers:
            reservations = () if isinstance(driver, ReservingDriver) else None
            await driver.execute(Batch(reset=True, reservations=reservations))

    async def apply(self, end: End, *gates: Gate) -> None:
        await self.run(end.place, Batch(gates=[(end.qubit, gate) for gate in gates]))

    async def release(self, *ends: End) -> None:
        for place, qubit in ends:
            await self.run(place, Batch(releases=[qubit]))

    async def parity(self, ends: Sequence[End], basis: Basis) -> int | None:
        """Measure them all. None if one was lost."""
        parity, is_lost = 0, False
        for place, qubit in ends:
            result = await self.run(place, Batch(measurements=[(qubit, basis)]))
            parity ^= result.measurements[0]
            is_lost |= qubit in result.lost
        return None if is_lost else parity

    async def judge(self, ends: Sequence[End], error: str, tally: Tally) -> None:
        """Count whether the pair has this error."""
        basis = tally.next_basis
        tally.add(await self.parity(ends, basis) == parity_of(error, basis))

    async def expect(self, make: Callable[[], Awaitable[Pair]], error: str, claim: str) -> None:
        tally = Tally(claim)
        while not tally.has_passed:
            await self.judge(await make(), error, tally)

    async def pair(self, hop: int) -> Pair:
        """The link's first end, by name order, comes first."""
        pair = await self._pair_within(hop, math.inf)
        assert pair is not None
        return pair

    async def two_pairs(self, hop: int, other_hop: int) -> tuple[Pair, Pair]:
        """The first is thrown away whenever it has waited too long for the second."""
        while True:
            for _ in range(_MOST_TRIES):
                first = await self.pair(hop)
                if (second := await self._pair_within(other_hop, self.wait_s)) is not None:
                    return first, second
                await self.release(*first)
            # The link may have died, which only a wait with no end can show.
            await self.release(*await self.pair(other_hop))
            self.wait_s *= 2

    async def time_memories(self) -> None:
        """Set `wait_s` to a quarter of a time that pairs are seen to outlast."""
        self.wait_s, shortest_s = 0.0, max(_SHORTEST_WAIT_S, self.gap_s / 100)
        wait_s = self.gap_s
        try:
            while wait_s > shortest_s and not await self._do_pairs_last(4 * wait_s):
                wait_s /= 3
        finally:
            self.wait_s = max(wait_s, shortest_s)

    async def _do_pairs_last(self, held_s: float) -> bool:
        tally = Tally("pairs last", failing=2.5)
        while not tally.has_passed:
            pair = await self.pair(0)
            await asyncio.sleep(held_s)
            # Every kind of decay shows in X.
            parity = await self.parity(pair, Basis.X)
            try:
                tally.add(parity == 0)
            except Nonconformance:
                return False
        return True

    async def _pair_within(self, hop: int, limit_s: float) -> Pair | None:
        first, second = sorted((hop, hop + 1), key=lambda place: self.drivers[place].config.node)
        link, offered, started_s = self.links[hop], 0, host_s()
        while not self._heralded[first] and host_s() - started_s <= limit_s:
            await self.run(first, Batch(generate={link: 1}))
            await asyncio.sleep(max(_SHORTEST_POLL_S, self.wait_s / 8))
            offered += (await self.run(first, Batch())).offered.get(link, 0)
        self._asked_s[hop] += host_s() - started_s
        if not self._heralded[first]:
            return None
        require(len(self._heralded[first]) == 1, "more pairs were stored than were asked for")
        require(offered >= 1, "offered must count the pairs that were stored too")
        key, qubit = self._heralded[first].popitem()
        await self.run(second, Batch())
        while not self._heralded[second]:
            await asyncio.sleep(_SHORTEST_POLL_S)
            await self.run(second, Batch())
        require(key in self._heralded[second], "the two ends got different serials for one pair")
        self._pairs[hop] += 1
        self.note_progress()
        return End(first, qubit), End(second, self._heralded[second].pop(key))
