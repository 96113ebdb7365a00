"""The physical layer of a whole network: links that herald pairs, and a device at each node."""

import math
import random
from collections.abc import Collection, Sequence
from dataclasses import replace

from ebitflow_agent.drivers import Batch, Reservation, ReservedPair, Result
from ebitflow_agent.testbed.circuits import Circuits
from ebitflow_agent.testbed.ledger import Ledger
from ebitflow_agent.testbed.memory import Memory
from ebitflow_agent.testbed.sources import Link, Sources
from ebitflow_agent.testbed.spec import NetworkSpec
from ebitflow_api.errors import InputError, unknown


class World:
    """The testbed's own `PhysicalLayer`."""

    def __init__(self, spec: NetworkSpec, seed: int | None) -> None:
        self.spec = spec
        rng = random.Random(seed)
        self.memories = {
            name: Memory(index, node) for index, (name, node) in enumerate(spec.nodes.items())
        }
        self._circuits = Circuits(list(self.memories.values()), rng)
        self._sources = Sources(list(self.memories.values()), rng)
        self.ledger = Ledger(self._circuits.weigh)
        self._links: dict[str, Link] = {}
        self._links_at: dict[str, list[Link]] = {name: [] for name in spec.nodes}
        self._now_s = 0.0
        self._is_generating = False
        for link_id, link in spec.links.items():
            memories = self.memories[link.ends[0]], self.memories[link.ends[1]]
            each = link.rate_per_qubit_hz
            qubit_share = each / link.rate_hz if each and link.rate_hz else 1.0
            # A random start keeps serials from repeating when the testbed restarts.
            self._links[link_id] = Link(link_id, link, memories, rng.getrandbits(48), qubit_share)
            for end in link.ends:
                self._links_at[end].append(self._links[link_id])

    @property
    def nodes(self) -> Collection[str]:
        return self.memories

    @property
    def raw_pairs(self) -> int:
        return self._sources.raw_pairs

    def next_event_s(self) -> float:
        return self._sources.next_event_s()

    def step(self) -> Sequence[tuple[str, ReservedPair]]:
        self._now_s = self._sources.events[0][0]
        return self._sources.step()

    def set_link(
        self,
        link_id: str,
        rate_hz: float | None = None,
        errors: tuple[float, float, float] | None = None,
    ) -> None:
        """Change a link. A figure that is left out returns to the topology's."""
        if link_id not in self._links:
            raise unknown("link", link_id, self._links)
        spec = self.spec.links[link_id]
        if rate_hz is not None:
            if not 0 <= rate_hz <= 1e12:
                raise InputError(f"link {link_id}: rate_hz is {rate_hz}; write 0 to 1e12")
            spec = replace(spec, rate_hz=rate_hz)
        if errors is not None:
            if not (all(error >= 0 for error in errors) and math.fsum(errors) <= 1):
                raise InputError(f"link {link_id}: fidelity and errors must lie between 0 and 1")
            spec = replace(spec, errors=errors)
        link = self._links[link_id]
        link.spec = spec
        for pool in link.pools.values():
            self._sources.pace(pool, self._now_s, anew=True)

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        memory, circuits, self._now_s = self.memories[node], self._circuits, now_s
        self._expire(memory, now_s)
        if batch.reset:
            self._reset(memory, now_s)
        done_s = now_s + memory.spec.gate_s if batch.swaps or batch.purifications else now_s
        result = Result(done_s)
        if self._is_generating or batch.generate:
            self._generate(node, batch, result, now_s)
        decays = memory.aged_s is not None
        is_tracked = decays or bool(self._sources.places)
        gone = _freed_by(batch) if is_tracked else []
        circuits.lost = []
        if batch.gates:
            if decays:
                circuits.age(memory, [qubit for qubit, _ in batch.gates], now_s)
            circuits.gates(memory, batch.gates)
        if decays and gone:
            circuits.age(memory, gone, done_s)
            if batch.purifications:
                circuits.age(memory, [kept for kept, _ in batch.purifications], done_s)
        if batch.swaps:
            result.swaps = circuits.swaps(memory, batch.swaps)
        if batch.purifications:
            result.purifications = circuits.purifications(memory, batch.purifications)
        if batch.measurements:
            result.measurements = circuits.measurements(memory, batch.measurements)
        for handover in batch.handovers:
            self.ledger.record(memory.index, handover, circuits.take(memory, handover.qubit))
        for readout in batch.readouts:
            self.ledger.record(memory.index, readout, circuits.read_out(memory, readout))
        if circuits.lost:
            result.lost = circuits.lost
        for qubit in batch.releases:
            memory.release(qubit)
        if gone:
            self._free(memory, gone, now_s, done_s)
        if batch.reservations is not None:
            result.attempted_s = self._reserve(node, batch.reservations, now_s)
        return result

    def _reset(self, memory: Memory, now_s: float) -> None:
        qubits = list(memory.pairs)
        for qubit in qubits:
            memory.release(qubit)
        memory.heralds.clear()
        self._free(memory, qubits, now_s, now_s)

    def _expire(self, memory: Memory, now_s: float) -> None:
        if expired := memory.expire(now_s):
            self._free(memory, expired, now_s, now_s)

    def _free(self, memory: Memory, qubits: list[int], now_s: float, done_s: float) -> None:
        sources, aged_s, places = self._sources, memory.aged_s, []
        for qubit in qubits:
            if aged_s is not None:
                aged_s.pop(qubit, None)
            # A handle that is not this node's frees nothing.
            if qubit % len(self.memories) == memory.index and qubit in sources.places:
                places.append(sources.places.pop(qubit))
        if places:
            sources.free(places, now_s, done_s)
        if sources.blocked:
            for pool in sources.blocked.pop(memory, ()):
                sources.pace(pool, now_s)

    def _generate(self, node: str, batch: Batch, result: Result, now_s: float) -> None:
        """The pairs that were asked for arrived before this batch could free any memory."""
        memory, offered, self._is_generating = self.memories[node], {}, True
        for link in self._links_at[node]:
            if link.asker is not None and now_s > link.time_s:
                for end in link.memories:
                    self._expire(end, now_s)
                self._sources.generate(link, now_s)
            if link.asker is memory:
                offered[link.id], link.asker = link.offered, None
            if link.id in batch.generate:
                link.asker, link.wanted = memory, batch.generate[link.id]
                link.offered, link.time_s = 0, now_s
        result.heralds, result.offered = memory.heralds.tell(batch), offered

    def _reserve(self, node: str, wanted: Sequence[Reservation], now_s: float) -> dict[str, float]:
        attempted_s = {}
        for link in self._links_at[node]:
            if link.pools or any(reservation.link == link.id for reservation in wanted):
                end = link.spec.ends.index(node)
                attempted_s[link.id] = self._sources.reserve(link, end, wanted, now_s)
        return attempted_s


def _freed_by(batch: Batch) -> list[int]:
    qubits = batch.releases[:]
    for both in batch.swaps:
        qubits += both
    for _, spent in batch.purifications:
        qubits.append(spent)
    for qubit, _ in batch.measurements:
        qubits.append(qubit)
    for handover in batch.handovers:
        qubits.append(handover.qubit)
    return qubits
