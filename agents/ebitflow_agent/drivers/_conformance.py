"""Checks that a driver means what the interface says, on three nodes in a row.

The checks plant known errors and look for them, with room for a noisy device: they pass with
fidelities down to about 0.9.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

from ebitflow_agent.drivers._gates import ROTATIONS, Basis, Gate
from ebitflow_agent.drivers._interface import (
    SWAP_FAILED,
    Batch,
    Driver,
    Handover,
    ReservedPair,
    ReservingDriver,
    Result,
)
from ebitflow_agent.drivers._rules import Reservation

_SHOTS = 60
_TOLERATED = 0.33
_PATIENCE_S = 60.0
_SINCE_REVISION_2 = ("lost qubits", "resets", "repeated heralds")

_End = tuple[int, int]
"""A node's place in the row, and its qubit."""


class Nonconformance(Exception):
    """What a driver got wrong."""


class Verdict(NamedTuple):
    check: str
    fault: str | None
    is_excused: bool = False
    """The driver states a revision that is older than what it got wrong."""


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise Nonconformance(fault)


class _Bench:
    def __init__(self, drivers: Sequence[Driver], links: Sequence[str]) -> None:
        self._drivers, self._links = drivers, links
        self._heralded: list[dict[tuple[str, int], int]] = [{}, {}, {}]
        self._seen: set[tuple[object, ...]] = set()

    async def _run(self, place: int, batch: Batch) -> Result:
        result = await self._drivers[place].execute(batch)
        for kind in ("swaps", "purifications", "measurements"):
            same = len(getattr(result, kind)) == len(getattr(batch, kind))
            _require(same, f"a result must have one outcome for each of the batch's {kind}")
        for herald in result.heralds:
            for serial, qubit in enumerate(herald.qubits, herald.first_serial):
                marks = {(place, qubit), (place, herald.link, serial)}
                _require(not marks & self._seen, "a qubit's handle or a serial was used again")
                self._seen |= marks
                self._heralded[place][herald.link, serial] = qubit
        return result

    async def _pair(self, hop: int) -> tuple[_End, _End]:
        """The link's first end, by name order, comes first."""
        first, second = sorted((hop, hop + 1), key=lambda place: self._drivers[place].config.node)
        link, offered = self._links[hop], 0
        while not self._heralded[first]:
            await self._run(first, Batch(generate={link: 1}))
            await asyncio.sleep(0.002)
            offered += (await self._run(first, Batch())).offered.get(link, 0)
        _require(len(self._heralded[first]) == 1, "more pairs were stored than were asked for")
        _require(offered >= 1, "offered must count the pairs that were stored too")
        key, qubit = self._heralded[first].popitem()
        while not self._heralded[second]:
            await self._run(second, Batch())
        _require(key in self._heralded[second], "the two ends got different serials for one pair")
        return (first, qubit), (second, self._heralded[second].pop(key))

    async def _apply(self, end: _End, *gates: Gate) -> None:
        await self._run(end[0], Batch(gates=[(end[1], gate) for gate in gates]))

    async def _expect(
        self,
        make: Callable[[], Coroutine[None, None, Sequence[_End] | None]],
        error: str,
        what: str,
    ) -> None:
        """Require that most of the pairs from `make` have this error, where "I" is none."""
        wrong = shots = 0
        while shots < _SHOTS:
            if (ends := await make()) is None:
                continue
            basis, parity = Basis(shots % 3), 0
            for place, qubit in ends:
                parity ^= (
                    await self._run(place, Batch(measurements=[(qubit, basis)]))
                ).measurements[0]
            shots += 1
            wrong += parity != ((basis == Basis.Y) ^ (error not in ("I", basis.name)))
        # A wrong error shows in two bases of three, and a spoilt pair in half of the shots.
        _require(wrong <= _TOLERATED * shots, f"{what}: {wrong} of {shots} outcomes were wrong")

    async def clocks(self) -> None:
        times_s = [(await self._run(place, Batch())).time_s for place in range(3)]
        times_s += [driver.time_s() for driver in self._drivers]
        _require(max(times_s) - min(times_s) < 1, "the nodes' times differ by over a second")

    async def heralds(self) -> None:
        for hop in (0, 1):
            await self._expect(partial(self._pair, hop), "I", "new pairs must be Phi+")

    async def rotations(self) -> None:
        for rotation, planted in product(ROTATIONS, "XZ"):

            async def make(rotation: str = rotation, planted: str = planted) -> Sequence[_End]:
                first, second = await self._pair(0)
                await self._apply(first, Gate[rotation + "_CONJUGATE"])
                await self._apply(second, Gate[planted], Gate[rotation])
                return first, second

            moved = "XYZ"[rotation.index(planted)]
            await self._expect(make, moved, f"{rotation} must turn a {planted} error into {moved}")

    async def swaps(self) -> None:
        async def make() -> Sequence[_End] | None:
            (a, left), (right, c) = sorted(await self._pair(0)), sorted(await self._pair(1))
            (outcome,) = (await self._run(1, Batch(swaps=[(left[1], right[1])]))).swaps
            if outcome == SWAP_FAILED:
                for place, qubit in (a, c):
                    await self._run(place, Batch(releases=[qubit]))
                return None
            await self._apply(c, *([Gate(outcome)] if outcome else []))
            return a, c

        await self._expect(make, "I", "a swap and its correction must give Phi+")

    async def purifications(self) -> None:
        for planted, is_caught, left in (("Z", False, "Z"), ("X", True, "I")):
            verdicts: list[bool] = []

            async def make(
                planted: str = planted, verdicts: list[bool] = verdicts
            ) -> Sequence[_End]:
                kept, spent = await self._pair(0), await self._pair(0)
                await self._apply(spent[0], Gate[planted])
                one, other = [
                    (await self._run(place, Batch(purifications=[(qubit, used)]))).purifications[0]
                    for (place, qubit), (_, used) in zip(kept, spent, strict=True)
                ]
                verdicts.append(one != other)
                return kept

            await self._expect(
                make, left, f"with {planted} on the spent pair, the kept must get {left}"
            )
            as_expected = verdicts.count(is_caught) >= (1 - _TOLERATED) * len(verdicts)
            _require(as_expected, "the outcomes must differ for an X error, and agree for Z")

    async def handovers(self) -> None:
        for place, qubit in await self._pair(0):
            await self._run(place, Batch(handovers=[Handover(qubit, 1, "conformance", "none")]))
            # A qubit that is gone is no error.
            await self._run(place, Batch(measurements=[(qubit, Basis.Z)], releases=[qubit]))

    async def lost_qubits(self) -> None:
        outcomes = []
        for _ in range(_SHOTS):
            for place, qubit in (ends := await self._pair(0)):
                await self._run(place, Batch(releases=[qubit]))
            result = await self._run(ends[0][0], Batch(measurements=[(ends[0][1], Basis.Z)]))
            if ends[0][1] not in result.lost:
                outcomes.append(result.measurements[0])
        # A fair coin fails this about once in a million times.
        _require(
            abs(sum(outcomes) - len(outcomes) / 2) <= 2.5 * len(outcomes) ** 0.5,
            f"{sum(outcomes)} of {len(outcomes)} qubits that were gone measured as 1, which would "
            "make keys guessable; name such a qubit in Result.lost, or draw its outcome at random",
        )

    async def resets(self) -> None:
        agreed = 0
        for _ in range(_SHOTS):
            ends = await self._pair(0)
            await self._run(ends[0][0], Batch(reset=True))
            one, other = [
                await self._run(place, Batch(measurements=[(qubit, Basis.Z)]))
                for place, qubit in ends
            ]
            agreed += ends[0][1] not in one.lost and one.measurements[0] == other.measurements[0]
        _require(agreed < 0.8 * _SHOTS, "a pair outlived Batch.reset, which must free every qubit")

    async def repeated_heralds(self) -> None:
        ends = await self._pair(0)
        place, qubit = ends[1]
        for flag, fault in ((True, "must list the last heralds again"), (False, "alone repeats")):
            heralds = (await self._drivers[place].execute(Batch(repeat_heralds=flag))).heralds
            is_listed = any(qubit in herald.qubits for herald in heralds)
            _require(is_listed == flag, f"Batch.repeat_heralds {fault}")
        for place, qubit in ends:
            await self._run(place, Batch(releases=[qubit]))

    async def reservations(self) -> None:
        link = self._links[0]
        waiting: tuple[list[ReservedPair], ...] = ([], [])
        drivers = [driver for driver in self._drivers[:2] if isinstance(driver, ReservingDriver)]

        async def make() -> Sequence[_End]:
            for driver, pairs in zip(drivers, waiting, strict=True):
                while not pairs:
                    pairs += await driver.heralded()
                _require(len(pairs) == 1, "more pairs were stored than qubits were reserved")
            one, other = (pairs.pop() for pairs in waiting)
            _require(one[:2] == other[:2] and one.reservation == 7, "the ends' pairs differ in id")
            return (0, one.qubit), (1, other.qubit)

        # A driver may start to listen only at its first call.
        firsts = [asyncio.ensure_future(driver.heralded()) for driver in drivers]
        try:
            await asyncio.sleep(0.05)
            for place, qubits in enumerate((1, 2)):
                await self._run(place, Batch(reservations=[Reservation(7, link, qubits, 1.0)]))
            for pairs, first in zip(waiting, firsts, strict=True):
                pairs += await first
            await self._expect(make, "I", "reserved pairs must be Phi+")
        finally:
            for first in firsts:
                first.cancel()
            results = [await self._run(place, Batch(reservations=())) for place in (0, 1)]
        _require(results[0].attempted_s.get(link, 0) > 0, "attempted_s must count its attempts")


async def check_conformance(
    drivers: Sequence[Driver], links: Sequence[str]
) -> AsyncIterator[Verdict]:
    """`links` join the three open drivers."""
    names = ["clocks", "heralds", "rotations", "swaps", "purifications", "handovers"]
    names += _SINCE_REVISION_2
    if all(isinstance(driver, ReservingDriver) for driver in drivers):
        names.append("reservations")
    for name in names:
        try:
            async with asyncio.timeout(_PATIENCE_S):
                await getattr(_Bench(drivers, links), name.replace(" ", "_"))()
        except TimeoutError:
            yield Verdict(name, f"it did not finish in {_PATIENCE_S:g} s; do the links herald?")
            return
        except Exception as error:
            fault = str(error) if isinstance(error, Nonconformance) else repr(error)
            yield Verdict(name, fault, name in _SINCE_REVISION_2 and drivers[0].revision < 2)
        else:
            yield Verdict(name, None)
