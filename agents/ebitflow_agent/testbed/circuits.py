"""What each noisy operation does to the pairs that it touches, drawn error by error."""

import math
import random
from collections.abc import Iterable, Sequence

from ebitflow_agent.drivers import SWAP_FAILED, Basis, Gate, Readout
from ebitflow_agent.testbed.cliffords import ON_FIRST, ON_SECOND, PRODUCT, TRANSPOSE
from ebitflow_agent.testbed.memory import NOBODY, Memory, Pair

# By basis, then by error I, X, Z, Y: whether the two ends' outcomes differ. Phi+ has YY = -1.
_DIFFER = ((0, 0, 1, 1), (1, 0, 0, 1), (0, 1, 0, 1))
# By error I, X, Z, Y: its chances in the reported order I, X, Y, Z.
_CERTAIN = ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 0, 1), (0, 0, 1, 0))
_LAST_PAULI = int(Gate.Y)
_FLIPPING = (int(Gate.Z), int(Gate.X), int(Gate.X))
"""By basis: a Pauli that flips its outcome."""
_KEPT_MEASURED = 10_000


def _lost() -> Pair:
    """Stands in for a qubit that has expired or never was."""
    pair = Pair(0, NOBODY, NOBODY)
    pair.spoiled = True
    return pair


class Circuits:
    def __init__(self, memories: Sequence[Memory], rng: random.Random) -> None:
        self._memories = memories
        self._random = rng.random
        self._bits = rng.getrandbits
        self.lost: list[int] = []
        """The qubits that operations have not found."""

    def _missing(self, qubit: int) -> Pair:
        self.lost.append(qubit)
        return _lost()

    def error(self, pair: Pair) -> int:
        """The pair's Pauli error. One that is spoiled or half rotated counts as fully mixed."""
        return self._bits(2) if pair.spoiled or pair.u > _LAST_PAULI else pair.u

    def weigh(self, pair: Pair) -> Sequence[int]:
        return _CERTAIN[self.error(pair)]

    def age(self, memory: Memory, qubits: Iterable[int], now_s: float) -> None:
        """Draw what has happened to these qubits since they were last looked at."""
        aged_s, draw = memory.aged_s, self._random
        assert aged_s is not None
        for qubit in qubits:
            if (waited_s := now_s - aged_s.get(qubit, now_s)) <= 0:
                continue
            aged_s[qubit] = now_s
            chance = draw()
            # Errors are at most this likely, which spares most draws the exponentials.
            if chance >= waited_s / memory.t2_s:
                continue
            flip = -math.expm1(-waited_s / memory.t1_s) / 4
            phase = -math.expm1(-waited_s / memory.t2_s) / 2 - flip
            if chance < 2 * flip + phase:
                error = Gate.X if chance < flip else Gate.Y if chance < 2 * flip else Gate.Z
                pair = memory.pairs[qubit]
                pair.u = (ON_FIRST if pair.first == qubit else ON_SECOND)[error][pair.u]

    def gates(self, memory: Memory, gates: Sequence[tuple[int, Gate]]) -> None:
        pairs, p_rotation = memory.pairs, memory.spec.p_rotation
        noisy = p_rotation < 1
        for qubit, gate in gates:
            pair = pairs.get(qubit)
            if pair is None:
                continue
            pair.u = (ON_FIRST if pair.first == qubit else ON_SECOND)[gate][pair.u]
            if pair.acted == qubit:
                pair.spoiled = True
            if noisy and gate > _LAST_PAULI and self._random() >= p_rotation:
                pair.u = PRODUCT[self._bits(2)][pair.u]

    def swaps(self, memory: Memory, swaps: Sequence[tuple[int, int]]) -> list[int]:
        take, spec, draw, memories = memory.pairs.pop, memory.spec, self._random, self._memories
        clean, eta, success = spec.p1 * spec.p1 * spec.p2, spec.eta, spec.swap_success
        bits, stride, outcomes = self._bits, len(memories), []
        for left_qubit, right_qubit in swaps:
            left = take(left_qubit, None) or self._missing(left_qubit)
            right = take(right_qubit, None) or self._missing(right_qubit)
            if success < 1 and draw() >= success:
                left.spoiled = right.spoiled = True
                outcomes.append(SWAP_FAILED)
                continue
            # The left pair becomes the joined one, turned so that it runs from left to right.
            if left.first == left_qubit:
                left.u, left.first = TRANSPOSE[left.u], left.second
            if right.first == right_qubit:
                onward, far = right.u, right.second
            else:
                onward, far = TRANSPOSE[right.u], right.first
            outcome = bits(2)
            noise = 0 if draw() < clean else bits(2)
            before = left.u
            left.u = PRODUCT[onward][PRODUCT[outcome ^ noise][before]]
            left.second = far
            if right.spoiled:
                left.spoiled = True
            if (left.half or right.half) and (flip := self._join_measured(left, right)):
                outcome ^= flip
                left.u = PRODUCT[onward][PRODUCT[outcome ^ noise][before]]
            far_memory = memories[far % stride]
            if far in far_memory.pairs:
                far_memory.pairs[far] = left
            elif far in far_memory.measured:
                far_memory.measured[far] = left
            outcomes.append(outcome ^ (draw() >= eta) ^ 2 * (draw() >= eta))
        return outcomes

    def _join_measured(self, left: Pair, right: Pair) -> int:
        """Carry over the outcomes of far ends that were measured before this swap.

        If both were, in one basis, half of the swap's outcomes have become impossible. Return the
        Pauli that turns such an outcome into a possible one.
        """
        one, other = left.half, right.half
        if any(half is not None and isinstance(half[0], Pair) for half in (one, other)):
            left.spoiled = True
        elif one is None:
            left.acted, left.half = right.acted, other
        elif other is not None and one[0] == other[0] and not left.spoiled:
            basis = one[0]
            assert isinstance(basis, int)
            if one[1] ^ other[1] != _DIFFER[basis][self.error(left)]:
                return _FLIPPING[basis]
        return 0

    def purifications(self, memory: Memory, halves: Sequence[tuple[int, int]]) -> list[int]:
        pairs, draw, p2, eta = memory.pairs, self._random, memory.spec.p2, memory.spec.eta
        outcomes = []
        for kept_qubit, spent_qubit in halves:
            kept = pairs.get(kept_qubit) or self._missing(kept_qubit)
            spent = pairs.pop(spent_qubit, None) or self._missing(spent_qubit)
            if draw() >= p2:
                kept.u = PRODUCT[self._bits(2)][kept.u]
                spent.u = PRODUCT[self._bits(2)][spent.u]
            half = kept.half
            if half is None and spent.half is None:
                outcome = self._bits(1)
                kept.acted, kept.half, spent.half = kept_qubit, (spent, outcome), (kept, outcome)
            elif half is not None and half[0] is spent and kept.acted != kept_qubit:
                # CNOTs copy a bit flip from kept to spent, and a phase flip from spent to kept.
                kept_error, spent_error = kept.u, spent.u
                if kept.spoiled or spent.spoiled or kept_error | spent_error > _LAST_PAULI:
                    kept_error, spent_error = self.error(kept), self.error(spent)
                outcome = half[1] ^ ((kept_error ^ spent_error) & 1)
                kept.u = kept_error ^ (spent_error & 2)
                kept.acted, kept.half, spent.half = NOBODY, None, None
            else:
                outcome = self._bits(1)
                kept.spoiled = spent.spoiled = True
            outcomes.append(outcome ^ (draw() >= eta))
        return outcomes

    def measurements(self, memory: Memory, measurements: Sequence[tuple[int, Basis]]) -> list[int]:
        outcomes = []
        for qubit, basis in measurements:
            pair = memory.pairs.pop(qubit, None) or self._missing(qubit)
            if pair.half is not None and pair.half[0] == basis:
                outcome = pair.half[1] ^ _DIFFER[basis][self.error(pair)]
            else:
                outcome = self._bits(1)
                pair.spoiled |= pair.half is not None and isinstance(pair.half[0], Pair)
                pair.acted, pair.half = qubit, (basis, outcome)
            outcomes.append(outcome ^ (self._random() >= memory.spec.eta))
            memory.measured[qubit] = pair
        while len(memory.measured) > _KEPT_MEASURED + len(measurements):
            memory.measured.popitem(last=False)
        return outcomes

    def read_out(self, memory: Memory, readout: Readout) -> Pair:
        """The pair of a measured qubit, as it would be had its correction come first."""
        qubit, correction = readout.qubit, readout.correction
        pair = memory.measured.pop(qubit, None) or _lost()
        if correction:
            pair.u = (ON_FIRST if pair.first == qubit else ON_SECOND)[correction][pair.u]
            if pair.acted == qubit and pair.half is not None:
                basis, outcome = pair.half
                assert isinstance(basis, int)
                pair.half = (basis, outcome ^ _DIFFER[basis][correction] ^ _DIFFER[basis][0])
        return pair

    def take(self, memory: Memory, qubit: int) -> Pair:
        """Remove a qubit for an application. An operation that is half done spoils its pair."""
        pair = memory.pairs.pop(qubit, None) or self._missing(qubit)
        pair.spoiled |= pair.half is not None
        return pair
