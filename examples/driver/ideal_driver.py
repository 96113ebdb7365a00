"""A driver for perfect devices, simulated in Stim. Links are named FIRST-SECOND.

The nodes share one simulator, so their agents must share one process. A real driver sends each
batch to its node's control electronics instead.
"""

import time
from collections import defaultdict
from itertools import count

import stim

from ebitflow_agent.drivers import Basis, Batch, Driver, Gate, Herald, Result

GATES = {gate: stim.Tableau.from_unitary_matrix(gate.unitary, endian="little") for gate in Gate}
PAIRS_PER_BATCH = 2

simulator, serials = stim.TableauSimulator(), count()
slots, free_slots = {}, []
heralds, told, stored = defaultdict(list), defaultdict(list), defaultdict(set)


def slot_of(qubit):
    """A qubit that is gone reads as a new one, which is safe since the result names it as lost."""
    if qubit not in slots:
        slots[qubit] = free_slots.pop() if free_slots else len(slots)
        simulator.reset(slots[qubit])
    return slots[qubit]


def measure(qubit, basis=Basis.Z):
    slot = slot_of(qubit)
    if basis != Basis.Z:
        (simulator.h if basis == Basis.X else simulator.h_yz)(slot)
    free_slots.append(slots.pop(qubit))
    return int(simulator.measure(slot))


class IdealDriver(Driver):
    revision = 2
    asked = ()

    def time_s(self):
        return time.time()

    async def execute(self, batch: Batch) -> Result:
        node = self.config.node
        if batch.reset:
            heralds[node], told[node] = [], []
            for qubit in stored.pop(node, ()):
                measure(qubit)
        named = [qubit for both in batch.swaps + batch.purifications for qubit in both]
        named += [row[0] for row in batch.measurements + batch.handovers]
        lost = [qubit for qubit in named if qubit not in stored[node]]
        offered = {link: self.generate(link, wanted) for link, wanted in self.asked}
        self.asked = list(batch.generate.items())
        for qubit, gate in batch.gates:
            simulator.do_tableau(GATES[gate], [slot_of(qubit)])
        swaps, purifications = [], []
        for left, right in batch.swaps:
            simulator.cx(slot_of(left), slot_of(right))
            swaps.append(Gate.X * measure(right) + Gate.Z * measure(left, Basis.X))
        for kept, spent in batch.purifications:
            simulator.cx(slot_of(kept), slot_of(spent))
            purifications.append(measure(spent))
        measurements = [measure(qubit, basis) for qubit, basis in batch.measurements]
        for qubit in [handover.qubit for handover in batch.handovers] + batch.releases:
            measure(qubit)
        stored[node] &= slots.keys()
        news = told[node] = (told[node] if batch.repeat_heralds else []) + heralds.pop(node, [])
        return Result(self.time_s(), swaps, purifications, measurements, news, offered, lost=lost)

    def generate(self, link, wanted):
        for _ in range(min(wanted, PAIRS_PER_BATCH)):
            serial = next(serials)
            simulator.h(slot_of(2 * serial))
            simulator.cx(slot_of(2 * serial), slot_of(2 * serial + 1))
            for side, node in enumerate(link.split("-")):
                stored[node].add(2 * serial + side)
                heralds[node].append(Herald(link, serial, [2 * serial + side], self.time_s()))
        return PAIRS_PER_BATCH
