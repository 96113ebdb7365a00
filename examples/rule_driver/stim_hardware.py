"""Perfect qubits and links, simulated in Stim. A lab has pulses and detectors in their place."""

import random
from collections import Counter
from itertools import count
from typing import NamedTuple

import stim

from ebitflow_agent.drivers import Basis, Gate, Herald, ReservedPair, Result

QUBITS, T_CUT_S = 4, 30.0
ATTEMPT_S, SUCCESS = 0.001, 0.2
GATES = {gate: stim.Tableau.from_unitary_matrix(gate.unitary, endian="little") for gate in Gate}

simulator = stim.TableauSimulator()
# A random start keeps handles and serials from repeating after a restart.
handles = count(random.getrandbits(40))


class Stored(NamedTuple):
    slot: int
    reservation: int | None
    born_s: float


class Node:
    """One node's qubits, which do what a `ReservingDriver` must."""

    def __init__(self, name, first_slot):
        self.name, self.free_slots = name, list(range(first_slot, first_slot + QUBITS))
        self.stored, self.reservations, self.wanted = {}, {}, {}
        self.new_pairs, self.heralds, self.told = [], [], []
        self.offered, self.attempted_s = Counter(), Counter()

    def has_room(self, key):
        taken = sum(qubit.reservation == key for qubit in self.stored.values())
        return (
            self.free_slots and key in self.reservations and taken < self.reservations[key].qubits
        )

    def expire(self, now_s):
        for qubit in [q for q, own in self.stored.items() if now_s - own.born_s > T_CUT_S]:
            self.measure(qubit)

    def measure(self, qubit, basis=Basis.Z):
        """Frees the qubit. One that is gone gives 0, which is safe since it is named as lost."""
        if qubit not in self.stored:
            return 0
        self.free_slots.append(slot := self.stored.pop(qubit).slot)
        if basis != Basis.Z:
            (simulator.h if basis == Basis.X else simulator.h_yz)(slot)
        return int(simulator.measure(slot))

    def cnot(self, control, target):
        if control in self.stored and target in self.stored:
            simulator.cx(self.stored[control].slot, self.stored[target].slot)

    def execute(self, batch, now_s):
        if batch.reset:
            self.new_pairs, self.heralds, self.told = [], [], []
            for qubit in list(self.stored):
                self.measure(qubit)
        named = [qubit for both in batch.swaps + batch.purifications for qubit in both]
        named += [row[0] for row in batch.measurements + batch.handovers]
        result = Result(now_s, [], [], lost=[qubit for qubit in named if qubit not in self.stored])
        for qubit, gate in batch.gates:
            if qubit in self.stored:
                simulator.do_tableau(GATES[gate], [self.stored[qubit].slot])
        for left, right in batch.swaps:
            self.cnot(left, right)
            result.swaps.append(Gate.X * self.measure(right) + Gate.Z * self.measure(left, Basis.X))
        for kept, spent in batch.purifications:
            self.cnot(kept, spent)
            result.purifications.append(self.measure(spent))
        result.measurements = [self.measure(qubit, basis) for qubit, basis in batch.measurements]
        for qubit, pair, *_ in batch.handovers:
            # This stands in for an application.
            basis = Basis(pair % 3)
            print("handover", self.name, pair, basis.name, self.measure(qubit, basis), flush=True)
        for qubit in batch.releases:
            self.measure(qubit)
        if batch.reservations is not None:
            self.reservations = {reservation.id: reservation for reservation in batch.reservations}
            result.attempted_s, self.attempted_s = dict(self.attempted_s), Counter()
        return result

    def exchange_heralds(self, batch, result):
        """The part of a batch that counts from one of the agent's calls to the next."""
        self.told = (self.told if batch.repeat_heralds else []) + self.heralds
        result.heralds, result.offered = self.told, {k: self.offered[k] for k in self.wanted}
        self.heralds, self.offered, self.wanted = [], Counter(), dict(batch.generate)


class Link:
    def __init__(self, one, other):
        self.id = f"{one.name}-{other.name}"
        self.ends = sorted((one, other), key=lambda node: node.name)
        self.serials = count(random.getrandbits(40))

    def attempt(self, now_s):
        """Each attempt goes to one reservation, by their shares, or else to `Batch.generate`."""
        first, second = self.ends
        is_heralded = random.random() < SUCCESS
        if self.id in first.wanted:
            first.offered[self.id] += is_heralded
        standing = [
            own
            for own in first.reservations.values()
            if own.link == self.id and own.id in second.reservations
        ]
        draw = random.random() * max(1, sum(own.share for own in standing))
        for reservation in standing:
            if (draw := draw - reservation.share) < 0:
                self.attempt_reserved(reservation.id, is_heralded, now_s)
                return
        if is_heralded and first.wanted.get(self.id) and first.free_slots and second.free_slots:
            first.wanted[self.id] -= 1
            for end, serial, qubit in self.store(None, now_s):
                end.heralds.append(Herald(self.id, serial, [qubit], now_s))

    def attempt_reserved(self, key, is_heralded, now_s):
        if not all(end.has_room(key) for end in self.ends):
            return
        for end in self.ends:
            end.attempted_s[self.id] += ATTEMPT_S
        if is_heralded:
            for end, serial, qubit in self.store(key, now_s):
                end.new_pairs.append(ReservedPair(key, serial, qubit, now_s))

    def store(self, key, now_s):
        slots, serial = [end.free_slots.pop() for end in self.ends], next(self.serials)
        simulator.reset(*slots)
        simulator.h(slots[0])
        simulator.cx(*slots)
        for end, slot in zip(self.ends, slots, strict=True):
            end.stored[qubit := next(handles)] = Stored(slot, key, now_s)
            yield end, serial, qubit
