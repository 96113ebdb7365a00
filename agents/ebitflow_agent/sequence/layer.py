"""SeQUeNCe's hardware as a `PhysicalLayer`."""

import heapq
import math
import random
from collections import OrderedDict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ebitflow_agent.drivers import Batch, Gate, Herald, ReservedPair, Result
from ebitflow_agent.sequence.attempts import Attempt
from ebitflow_agent.sequence.links import Claim, Link, Links
from ebitflow_agent.sequence.network import PS_PER_S, Network
from ebitflow_agent.sequence.operations import Operations
from ebitflow_agent.sequence.pairs import Pair, Qubit
from ebitflow_agent.sequence.spec import Errors, SequenceSpec
from ebitflow_agent.testbed.ledger import Ledger
from ebitflow_agent.testbed.memory import UntoldHeralds
from ebitflow_api.errors import InputError

_FEWEST_TO_PRUNE = 2000
_KEPT_MEASURED = 10_000


class _Stored(NamedTuple):
    qubit: Qubit
    claim: Claim
    expiry: Any


@dataclass
class _Device:
    index: int
    qubits: dict[int, _Stored] = field(default_factory=dict)
    measured: OrderedDict[int, Qubit] = field(default_factory=OrderedDict)
    """The latest, for readouts."""
    heralds: UntoldHeralds = field(default_factory=UntoldHeralds)
    lost: list[int] = field(default_factory=list)
    """The qubits that the batch in hand has not found."""
    reported_s: dict[str, float] = field(default_factory=dict)
    """Each link's `attempted_s` when this node was last told."""


def _ledger_weights(pair: Pair) -> Sequence[float]:
    clean, z, x, y = pair.errors().tolist()
    return clean, x, y, z


class SequenceLayer:
    """Its time starts with the first batch."""

    def __init__(self, spec: SequenceSpec, seed: int | None) -> None:
        self.ledger = Ledger(_ledger_weights)
        self.raw_pairs = 0
        self._spec = spec
        self._operations = Operations(spec.nodes)
        self._network = Network(spec.config, seed, routed=False)
        self._timeline = self._network.timeline
        # Random starts keep serials and handles from repeating when the testbed restarts.
        rng = random.Random(seed)
        self._links = Links(spec, self._network, rng.getrandbits(48))
        self._handles = count(rng.getrandbits(48))
        self._devices = {name: _Device(index) for index, name in enumerate(spec.nodes)}
        self._origin_s: float | None = None
        self._prune_at = _FEWEST_TO_PRUNE

    @property
    def nodes(self) -> Collection[str]:
        return self._devices.keys()

    def _seconds(self, time_ps: float) -> float:
        return math.inf if self._origin_s is None else self._origin_s + time_ps / PS_PER_S

    def _next_event_ps(self) -> float:
        events = self._timeline.events
        # Each attempt cancels a cut-off that lies far ahead, and SeQUeNCe would keep them all.
        if len(events.data) > self._prune_at:
            events.data = [event for event in events.data if not event.is_invalid()]
            heapq.heapify(events.data)
            self._prune_at = _FEWEST_TO_PRUNE + 2 * len(events.data)
        while events.data and events.top().is_invalid():
            events.pop()
        return events.top().time if events.data else math.inf

    def next_event_s(self) -> float:
        return self._seconds(self._next_event_ps())

    def step(self) -> Sequence[tuple[str, ReservedPair]]:
        if self._next_event_ps() == math.inf:
            return ()
        event = self._timeline.events.pop()
        self._timeline.time = event.time
        self._network.select()
        try:
            event.process.run()
        except AssertionError as error:
            raise InputError(f"SeQUeNCe cannot run this network: {error}") from error
        return [told for herald in self._links.heralds() for told in self._store(*herald)]

    def _store(
        self, link: Link, key: int | None, attempt: Attempt
    ) -> list[tuple[str, ReservedPair]]:
        now_ps, told, qubits = self._timeline.now(), [], []
        for node, router, memory in zip(
            link.spec.ends, attempt.routers, attempt.memories, strict=True
        ):
            is_aged = link.errors is None and self._network.is_bell_diagonal
            qubits.append(Qubit(router, memory, memory.last_update_time if is_aged else now_ps))
            device, handle = self._devices[node], next(self._handles)
            last_ps = now_ps + round(self._spec.nodes[node].t_cut_s * PS_PER_S)
            expiry = self._network.schedule(
                min(memory.get_expire_time(), last_ps), self._lose, node, handle
            )
            device.qubits[handle] = _Stored(qubits[-1], (link.id, key), expiry)
            self._links.store(node, (link.id, key))
            if key is None:
                device.heralds.append(Herald(link.id, link.serial, [handle], self._seconds(now_ps)))
            else:
                told.append((node, ReservedPair(key, link.serial, handle, self._seconds(now_ps))))
        Pair(qubits[0], qubits[1], np.array(self._state_at_birth(link, attempt.memories[0])))
        link.serial += 1
        self.raw_pairs += 1
        return told

    def _state_at_birth(self, link: Link, memory: Any) -> Sequence[float]:
        if link.errors is not None:
            x, y, z = link.errors
            return max(0.0, 1 - x - y - z), z, x, y
        if self._network.is_bell_diagonal:
            return list(self._timeline.quantum_manager.get(memory.qstate_key).state)
        # Its ket vector is one draw from this Werner state.
        return memory.fidelity, *[(1 - memory.fidelity) / 3] * 3

    def _free(self, node: str, claims: Sequence[Claim]) -> None:
        for claim in claims:
            self._links.free(node, claim)
        self._network.select()
        self._links.refill([node])

    def _lose(self, node: str, handle: int) -> None:
        stored = self._devices[node].qubits.pop(handle)
        stored.qubit.pair.spoiled = True
        self._free(node, [stored.claim])

    def _lost(self, node: str) -> Qubit:
        """Stands in for a qubit that is gone, and gives random outcomes."""
        router, memory = self._network.routers[node], self._network.memories(node)[0]
        lost, partner = (Qubit(router, memory, self._timeline.now()) for _ in range(2))
        Pair(partner, lost, np.full(4, 0.25)).spoiled = True
        return lost

    def _qubit(self, node: str, handle: int, freed: list[Claim] | None = None) -> Qubit:
        """With `freed`, take it out of the memory."""
        qubits = self._devices[node].qubits
        if (stored := qubits.get(handle)) is None:
            self._devices[node].lost.append(handle)
            return self._lost(node)
        if freed is not None:
            self._timeline.remove_event(qubits.pop(handle).expiry)
            freed.append(stored.claim)
        return stored.qubit

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        if any(not 0 <= each.share <= 1 + 1e-9 for each in batch.reservations or ()):
            raise ValueError("a reservation's share must lie between 0 and 1")
        if self._origin_s is None:
            self._origin_s = now_s - 1e-6
        asked_ps = round((now_s - self._origin_s) * PS_PER_S)
        now_ps = int(max(self._timeline.now(), min(asked_ps, self._next_event_ps())))
        self._timeline.time = now_ps
        self._network.select()
        device, do, qubit = self._devices[node], self._operations, self._qubit
        freed: list[Claim] = []
        if batch.reset:
            device.heralds.clear()
            for handle in list(device.qubits):
                qubit(node, handle, freed).pair.spoiled = True
        result, device.lost = self._take_orders(node, batch, now_s), []
        for handle, gate in batch.gates:
            do.gate(qubit(node, handle), Gate(gate), now_ps)
        gate_s = self._spec.nodes[node].gate_s if batch.swaps or batch.purifications else 0.0
        done_ps = now_ps + round(gate_s * PS_PER_S)
        result.swaps = [
            do.swap(qubit(node, left, freed), qubit(node, right, freed), done_ps)
            for left, right in batch.swaps
        ]
        result.purifications = [
            do.purify(qubit(node, kept), qubit(node, spent, freed), done_ps)
            for kept, spent in batch.purifications
        ]
        outcomes = []
        for handle, basis in batch.measurements:
            measured = device.measured[handle] = qubit(node, handle, freed)
            outcomes.append(do.measure(measured, basis, done_ps))
        result.measurements = outcomes
        for readout in batch.readouts:
            known = device.measured.pop(readout.qubit, None)
            pair = do.read_out(known or self._lost(node), readout.correction)
            self.ledger.record(device.index, readout, pair)
        while len(device.measured) > _KEPT_MEASURED:
            device.measured.popitem(last=False)
        for handover in batch.handovers:
            pair = do.aged(qubit(node, handover.qubit, freed), done_ps)
            self.ledger.record(device.index, handover, pair)
        result.lost = device.lost[:]
        for handle in batch.releases:
            qubit(node, handle, freed).pair.spoiled = True
        if gate_s:
            result.time_s += gate_s
            self._network.schedule(done_ps, self._free, node, freed)
        self._free(node, () if gate_s else freed)
        return result

    def _take_orders(self, node: str, batch: Batch, now_s: float) -> Result:
        """The batch's orders to its links, and their news."""
        device, offered, attempted_s = self._devices[node], {}, {}
        for link in self._links.at[node]:
            if node == link.spec.ends[0]:
                if link.wanted is not None:
                    offered[link.id] = int(link.offered)
                    link.offered %= 1
                link.wanted = batch.generate.get(link.id)
        if batch.reservations is not None:
            self._links.reserve(node, batch.reservations)
            for link in self._links.at[node]:
                if new_s := link.attempted_s - device.reported_s.get(link.id, 0.0):
                    attempted_s[link.id], device.reported_s[link.id] = new_s, link.attempted_s
        heralds = device.heralds.tell(batch)
        return Result(now_s, heralds=heralds, offered=offered, attempted_s=attempted_s)

    def set_link(
        self, link_id: str, rate_hz: float | None = None, errors: Errors | None = None
    ) -> None:
        self._links.change(link_id, rate_hz, errors)
