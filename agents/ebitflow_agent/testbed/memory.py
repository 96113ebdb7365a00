"""Quantum memories, and the true state of the pairs in them."""

from collections import deque

from ebitflow_agent.drivers import Herald
from ebitflow_agent.testbed.spec import NodeSpec

NOBODY = -1


class Pair:
    """Two qubits in the state (1 x U)|Phi+>, with U an index into `cliffords`.

    Measurements and purifications take both ends, which act at different times. The end that
    goes first leaves its qubit in `acted` and what it did in `half`, for the other to complete.
    """

    __slots__ = ("acted", "first", "half", "second", "spoiled", "u")

    def __init__(self, u: int, first: int, second: int) -> None:
        self.u = u
        self.first = first
        self.second = second
        self.spoiled = False
        self.acted = NOBODY
        self.half: tuple[object, int] | None = None


class Memory:
    """One node's qubits. Handles rise with time, so the oldest qubit is the first in `pairs`."""

    def __init__(self, index: int, spec: NodeSpec) -> None:
        self.index = index
        self.spec = spec
        self.pairs: dict[int, Pair] = {}
        self.heralds: deque[Herald] = deque(maxlen=1024)
        self.peak = 0
        self._stored: deque[tuple[float, int]] = deque()

    def room(self, wanted: int) -> int:
        limit = self.spec.memory_qubits
        return wanted if limit is None else min(wanted, limit - len(self.pairs))

    def store(self, herald: Herald, pairs: list[Pair]) -> None:
        self.pairs.update(zip(herald.qubits, pairs, strict=True))
        self.heralds.append(herald)
        self._stored.append((herald.time_s, herald.qubits[-1]))
        self.peak = max(self.peak, len(self.pairs))

    def release(self, qubit: int) -> None:
        pair = self.pairs.pop(qubit, None)
        if pair is not None:
            pair.spoiled = True

    def expire(self, now_s: float) -> None:
        stored, newest = self._stored, NOBODY
        while stored and stored[0][0] < now_s - self.spec.t_cut_s:
            newest = stored.popleft()[1]
        if newest == NOBODY:
            return
        expired = []
        for qubit in self.pairs:
            if qubit > newest:
                break
            expired.append(qubit)
        for qubit in expired:
            self.release(qubit)
