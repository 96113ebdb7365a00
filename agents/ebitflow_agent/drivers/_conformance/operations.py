"""Checks of a batch's operations, of the rules for faults, and of reservations."""

import asyncio
from functools import partial
from itertools import product

from ebitflow_agent.drivers._conformance.bench import Bench, End, Pair
from ebitflow_agent.drivers._conformance.evidence import SwapTallies, Tally, require
from ebitflow_agent.drivers._gates import ROTATIONS, Basis, Gate
from ebitflow_agent.drivers._interface import (
    SWAP_FAILED,
    Batch,
    Handover,
    ReservedPair,
    ReservingDriver,
)
from ebitflow_agent.drivers._rules import Reservation

_MOST_SHOTS = 60


async def clocks(bench: Bench) -> None:
    times_s = [(await bench.run(place, Batch())).time_s for place in range(3)]
    times_s += [driver.time_s() for driver in bench.drivers]
    require(max(times_s) - min(times_s) < 1, "the nodes' times differ by over a second")


async def heralds(bench: Bench) -> None:
    for hop in (0, 1):
        await bench.expect(partial(bench.pair, hop), "I", "new pairs must be Phi+")


async def rotations(bench: Bench) -> None:
    async def make(rotation: str, planted: str) -> Pair:
        first, second = await bench.pair(0)
        await bench.apply(first, Gate[rotation + "_CONJUGATE"])
        await bench.apply(second, Gate[planted], Gate[rotation])
        return first, second

    for rotation, planted in product(ROTATIONS, "XZ"):
        moved = "XYZ"[rotation.index(planted)]
        claim = f"{rotation} must turn a {planted} error into {moved}"
        await bench.expect(partial(make, rotation, planted), moved, claim)


async def judge_swap(bench: Bench, ends: Pair, correction: int, tallies: SwapTallies) -> None:
    if correction == SWAP_FAILED:
        await bench.release(*ends)
        tallies.note_failed_swap()
        return
    tally = tallies.of(correction)
    if correction:
        await bench.apply(ends[1], Gate(correction))
    await bench.judge(ends, "I", tally)


async def swaps(bench: Bench) -> None:
    tallies = SwapTallies()
    while not tallies.have_passed:
        (a, left), (right, c) = map(sorted, await bench.two_pairs(0, 1))
        result = await bench.run(1, Batch(swaps=[(left.qubit, right.qubit)]))
        await judge_swap(bench, (a, c), SWAP_FAILED if result.lost else result.swaps[0], tallies)


async def purifications(bench: Bench) -> None:
    for planted, is_caught, left in (("Z", False, "Z"), ("X", True, "I")):
        kept_pairs = Tally(f"with {planted} on the spent pair, the kept must get {left}")
        outcomes = Tally("the outcomes must differ for an X error, and agree for Z")
        while not (kept_pairs.has_passed and outcomes.has_passed):
            kept, spent = await bench.two_pairs(0, 0)
            await bench.apply(spent[0], Gate[planted])
            one, other = [
                (await bench.run(place, Batch(purifications=[(qubit, used)]))).purifications[0]
                for (place, qubit), (_, used) in zip(kept, spent, strict=True)
            ]
            await bench.judge(kept, left, kept_pairs)
            outcomes.add((one != other) == is_caught)


async def handovers(bench: Bench) -> None:
    for place, qubit in await bench.pair(0):
        await bench.run(place, Batch(handovers=[Handover(qubit, 1, "conformance", "none")]))
        # A qubit that is gone is no error.
        await bench.run(place, Batch(measurements=[(qubit, Basis.Z)], releases=[qubit]))


async def lost_qubits(bench: Bench) -> None:
    ones = unnamed = 0
    for shots in range(1, _MOST_SHOTS + 1):
        await bench.release(*(ends := await bench.pair(0)))
        if (outcome := await bench.parity(ends[:1], Basis.Z)) is not None:
            ones, unnamed = ones + outcome, unnamed + 1
        is_fair = unnamed >= 16 and abs(ones - unnamed / 2) <= 0.5 * unnamed**0.5
        if is_fair or (shots >= 4 and not unnamed):
            return
    # A fair coin fails this about once in a million times.
    require(
        abs(ones - unnamed / 2) <= 2.5 * unnamed**0.5,
        f"{ones} of {unnamed} qubits that were gone measured as 1, which would "
        "make keys guessable; name such a qubit in Result.lost, or draw its outcome at random",
    )


async def resets(bench: Bench) -> None:
    shots = broken = 0
    while broken < 4 + 0.15 * shots:
        require(shots < _MOST_SHOTS, "a pair outlived Batch.reset, which must free every qubit")
        ends = await bench.pair(0)
        await bench.run(ends[0].place, Batch(reset=True))
        shots, broken = shots + 1, broken + (await bench.parity(ends, Basis.Z) != 0)


async def repeated_heralds(bench: Bench) -> None:
    ends = await bench.pair(0)
    place, qubit = ends[1]
    for flag, fault in ((True, "must list the last heralds again"), (False, "alone repeats")):
        heralds = (await bench.drivers[place].execute(Batch(repeat_heralds=flag))).heralds
        is_listed = any(qubit in herald.qubits for herald in heralds)
        require(is_listed == flag, f"Batch.repeat_heralds {fault}")
    await bench.release(*ends)


async def reservations(bench: Bench) -> None:
    link, key = bench.links[0], bench.new_id()
    drivers = [driver for driver in bench.drivers[:2] if isinstance(driver, ReservingDriver)]

    async def next_pair(driver: ReservingDriver) -> ReservedPair:
        pairs: list[ReservedPair] = []
        while not pairs:
            pairs = [pair for pair in await driver.heralded() if pair.reservation == key]
        require(len(pairs) == 1, "more pairs were stored than qubits were reserved")
        return pairs[0]

    async def make() -> Pair:
        one, other = [await call for call in calls]
        require(one.serial == other.serial, "the two ends got different serials for one pair")
        bench.note_progress()
        calls[:] = [asyncio.ensure_future(next_pair(driver)) for driver in drivers]
        return End(0, one.qubit), End(1, other.qubit)

    # A driver may start to listen only at its first call.
    calls = [asyncio.ensure_future(next_pair(driver)) for driver in drivers]
    try:
        await asyncio.sleep(0.05)
        for place, qubits in enumerate((1, 2)):
            await bench.run(place, Batch(reservations=[Reservation(key, link, qubits, 1.0)]))
        await bench.expect(make, "I", "reserved pairs must be Phi+")
    finally:
        for call in calls:
            call.cancel()
        await asyncio.gather(*calls, return_exceptions=True)
    results = [await bench.run(place, Batch(reservations=())) for place in (0, 1)]
    require(results[0].attempted_s.get(link, 0) > 0, "attempted_s must count its attempts")
