"""The physical layer of a whole network: links that herald pairs, and a device at each node."""

import math
import random
from dataclasses import dataclass, replace

import numpy as np

from ebitflow_agent.drivers import Batch, Herald, Result
from ebitflow_agent.testbed.circuits import Circuits
from ebitflow_agent.testbed.ledger import Ledger
from ebitflow_agent.testbed.memory import Memory, Pair
from ebitflow_agent.testbed.spec import LinkSpec, NetworkSpec
from ebitflow_api.errors import InputError, unknown


@dataclass(slots=True)
class _Link:
    id: str
    spec: LinkSpec
    first: Memory
    second: Memory
    serial: int
    asker: Memory | None = None
    wanted: int = 0
    offered: int = 0
    time_s: float = 0.0


class World:
    """Has no clock: each call says what time it is."""

    def __init__(self, spec: NetworkSpec, seed: int | None) -> None:
        self.spec = spec
        rng = random.Random(seed)
        self._random = rng.random
        self._poisson = np.random.default_rng(rng.getrandbits(64)).poisson
        self.memories = {
            name: Memory(index, node) for index, (name, node) in enumerate(spec.nodes.items())
        }
        self._circuits = Circuits(list(self.memories.values()), rng)
        self.ledger = Ledger(self._circuits.error)
        self._links: dict[str, _Link] = {}
        self._links_at: dict[str, list[_Link]] = {name: [] for name in spec.nodes}
        for link_id, link in spec.links.items():
            first, second = (self.memories[end] for end in link.ends)
            # Random starts keep serials and handles from repeating when the testbed restarts.
            self._links[link_id] = _Link(link_id, link, first, second, rng.getrandbits(48))
            for end in link.ends:
                self._links_at[end].append(self._links[link_id])
        self._qubits = rng.getrandbits(40)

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
        self._links[link_id].spec = spec

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        memory, circuits = self.memories[node], self._circuits
        memory.expire(now_s)
        offered = {}
        # The pairs that were asked for arrived before this batch could free any memory.
        for link in self._links_at[node]:
            if link.asker is not None:
                self._advance(link, now_s)
            if link.asker is memory:
                offered[link.id], link.asker = link.offered, None
            if link.id in batch.generate:
                link.asker, link.wanted = memory, batch.generate[link.id]
                link.offered, link.time_s = 0, now_s
        circuits.gates(memory, batch.gates)
        result = Result(
            now_s,
            circuits.swaps(memory, batch.swaps),
            circuits.purifications(memory, batch.purifications),
            circuits.measurements(memory, batch.measurements),
            list(memory.heralds),
            offered,
        )
        memory.heralds.clear()
        for handover in batch.handovers:
            self.ledger.record(memory.index, handover, circuits.take(memory, handover.qubit))
        for qubit in batch.releases:
            memory.release(qubit)
        return result

    def _advance(self, link: _Link, now_s: float) -> None:
        if now_s <= link.time_s:
            return
        heralded = self._poisson(link.spec.rate_hz * (now_s - link.time_s))
        link.time_s = now_s
        link.offered += heralded
        first, second = link.first, link.second
        first.expire(now_s)
        second.expire(now_s)
        count = first.room(second.room(min(heralded, link.wanted)))
        if count <= 0:
            return
        link.wanted -= count
        # A handle's remainder names its memory.
        stride = len(self.memories)
        start, stop = self._qubits * stride, (self._qubits + count) * stride
        self._qubits += count
        firsts = range(start + first.index, stop, stride)
        seconds = range(start + second.index, stop, stride)
        x, y, z = link.spec.errors
        any_error, draw = x + y + z, self._random
        pairs = [
            Pair(0 if (r := draw()) >= any_error else 1 if r < x else 3 if r < x + y else 2, a, b)
            for a, b in zip(firsts, seconds, strict=True)
        ]
        first.store(Herald(link.id, link.serial, firsts, now_s), pairs)
        second.store(Herald(link.id, link.serial, seconds, now_s), pairs)
        link.serial += count
