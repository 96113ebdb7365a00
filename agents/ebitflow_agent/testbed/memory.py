"""Quantum memories, and the true state of the pairs in them."""

import math
from collections import OrderedDict, deque
from collections.abc import Sequence

from ebitflow_agent.drivers import Batch, Herald
from ebitflow_agent.testbed.spec import NodeSpec

NOBODY = -1
_MOST_HERALDS = 2048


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


class UntoldHeralds:
    """A device's heralds, until a batch shows that its agent has got them."""

    def __init__(self) -> None:
        self._heralds: deque[Herald] = deque()
        self._told = 0

    def append(self, herald: Herald) -> None:
        if len(self._heralds) >= _MOST_HERALDS:
            self._heralds.popleft()
            self._told = max(0, self._told - 1)
        self._heralds.append(herald)

    def clear(self) -> None:
        self._heralds.clear()
        self._told = 0

    def tell(self, batch: Batch) -> list[Herald]:
        for _ in range(0 if batch.repeat_heralds else self._told):
            self._heralds.popleft()
        self._told = len(self._heralds)
        return list(self._heralds)


class Memory:
    """One node's qubits. Handles rise with time, so the oldest qubit is the first in `pairs`."""

    def __init__(self, index: int, spec: NodeSpec) -> None:
        self.index = index
        self.spec = spec
        self.pairs: dict[int, Pair] = {}
        self.measured: OrderedDict[int, Pair] = OrderedDict()
        """By qubit: the last few that were measured, since their readouts may come later."""
        self.heralds = UntoldHeralds()
        self.size = spec.memory_qubits or 1 << 62
        self.peak = 0
        self.t1_s = spec.t1_s or math.inf
        self.t2_s = spec.t2_s or 2 * self.t1_s
        self.aged_s: dict[int, float] | None = {} if self.t2_s < math.inf else None
        """By qubit, if they decay: the time up to which its decay has been drawn."""
        self._stored: deque[tuple[float, int]] = deque()

    def room(self, wanted: int) -> int:
        return min(wanted, self.size - len(self.pairs))

    def store(self, qubit: int, pair: Pair, born_s: float) -> None:
        self.pairs[qubit] = pair
        if self.aged_s is not None:
            self.aged_s[qubit] = born_s
        self._stored.append((born_s, qubit))
        if len(self.pairs) > self.peak:
            self.peak = len(self.pairs)

    def store_all(self, qubits: Sequence[int], pairs: Sequence[Pair], born_s: float) -> None:
        """For qubits that do not decay, of which a batch can bring thousands."""
        self.pairs.update(zip(qubits, pairs, strict=True))
        self._stored.append((born_s, qubits[-1]))
        self.peak = max(self.peak, len(self.pairs))

    def release(self, qubit: int) -> None:
        pair = self.pairs.pop(qubit, None)
        if pair is not None:
            pair.spoiled = True

    def expire(self, now_s: float) -> list[int]:
        """Return the qubits that died."""
        stored, newest, oldest_s = self._stored, NOBODY, now_s - self.spec.t_cut_s
        while stored and stored[0][0] < oldest_s:
            newest = stored.popleft()[1]
        expired: list[int] = []
        if newest == NOBODY:
            return expired
        for qubit in self.pairs:
            if qubit > newest:
                break
            expired.append(qubit)
        for qubit in expired:
            self.release(qubit)
        return expired
