"""A `ReservingDriver` for perfect devices with four qubits, on the example driver's simulator."""

import asyncio
import random
from collections import Counter, defaultdict
from dataclasses import replace

from ideal_driver import IdealDriver, measure, serials, simulator, slot_of, slots

from ebitflow_agent.drivers import Batch, ReservedPair, ReservingDriver, Result

QUBITS, RATE_HZ, T_CUT_S, ATTEMPT_S = 4, 100, 30, 0.004

devices = {}
rng = random.Random(0)


class IdealReservingDriver(IdealDriver, ReservingDriver):
    async def __aenter__(self):
        self.reservations, self.stored = {}, []
        self.attempted_s = defaultdict(float)
        self.born = asyncio.Queue()
        devices[self.config.node] = self
        self.attempts = asyncio.create_task(self.attempt())
        return self

    async def __aexit__(self, *exc_info):
        self.attempts.cancel()
        del devices[self.config.node]

    async def execute(self, batch: Batch) -> Result:
        result = await super().execute(batch)
        if batch.reservations is None:
            return result
        self.reservations = {reservation.id: reservation for reservation in batch.reservations}
        attempted_s, self.attempted_s = self.attempted_s, defaultdict(float)
        return replace(result, attempted_s=dict(attempted_s))

    async def heralded(self):
        return [await self.born.get()]

    def has_room(self, reservation):
        for pair in self.stored:
            if pair.qubit in slots and self.time_s() - pair.time_s > T_CUT_S:
                measure(pair.qubit)
        self.stored = [pair for pair in self.stored if pair.qubit in slots]
        taken = Counter(pair.reservation for pair in self.stored)
        own = self.reservations.get(reservation.id)
        return own is not None and taken[own.id] < own.qubits and len(self.stored) < QUBITS

    async def attempt(self):
        """A link's first end attempts for both."""
        while True:
            await asyncio.sleep(ATTEMPT_S)
            for reservation in self.reservations.values():
                ends = [devices.get(node) for node in sorted(reservation.link.split("-"))]
                if ends[0] is self and all(end and end.has_room(reservation) for end in ends):
                    for end in ends:
                        end.attempted_s[reservation.link] += ATTEMPT_S * reservation.share
                    if rng.random() < RATE_HZ * ATTEMPT_S * reservation.share:
                        self.herald(reservation, ends)

    def herald(self, reservation, ends):
        serial, time_s = next(serials), self.time_s()
        simulator.h(slot_of(2 * serial))
        simulator.cx(slot_of(2 * serial), slot_of(2 * serial + 1))
        for side, end in enumerate(ends):
            pair = ReservedPair(reservation.id, serial, 2 * serial + side, time_s)
            end.stored.append(pair)
            end.born.put_nowait(pair)
