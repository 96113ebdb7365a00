"""Holds the probes of finished pairs against the fidelity that was promised for them."""

from ebitflow_agent.drivers import Basis
from ebitflow_api.messages import probes
from ebitflow_api.messages.probes import CERTAIN, NO_COUNTS, Suspicion
from ebitflow_api.v1 import control_pb2 as pb

_SHIFTS = (1 / 3, 1 / 8)
"""One test finds a large loss soon, and one a loss of a few hundredths in time."""


class Promise:
    """Of one protocol to one request, at its first end."""

    def __init__(self, protocol: str, fidelity: float, contrast: float) -> None:
        self.protocol, self.fidelity, self._contrast = protocol, fidelity, contrast
        self.is_refuted = False
        self._unreported = NO_COUNTS
        self._start_tests()

    def _start_tests(self) -> None:
        expected = probes.mismatch_rate(self.fidelity, self._contrast)
        self._tests = [Suspicion(expected, shift) for shift in _SHIFTS]
        self._pairs, self._bits = 0, 0.0
        self._marks = [(0, 0.0)] * len(_SHIFTS)
        """For each test: the pairs and bits that had been taken when its score last was zero."""
        self._refuting = 0
        self._real_bits_per_pair = self._refuted_bits = 0.0

    def take_pair(self, bits: float) -> float:
        """Count a pair that goes to an application. Both methods return newly refuted bits."""
        self._pairs += 1
        self._bits += bits
        return self._refute() if self.is_refuted else 0.0

    def take_probe(self, basis: int, is_mismatch: bool) -> float:
        counts = [0] * 6
        counts[basis], counts[3 + basis] = 1, is_mismatch
        self._unreported = probes.added(self._unreported, counts)
        for index, test in enumerate(self._tests):
            test.add(counts)
            if not test.score:
                self._marks[index] = (self._pairs, self._bits)
            elif test.score >= CERTAIN and not self.is_refuted:
                self.is_refuted, self._refuting = True, index
        if not self.is_refuted:
            return 0.0
        test = self._tests[self._refuting]
        if test.score < CERTAIN / 4:
            self.is_refuted = False
            self._start_tests()
            return 0.0
        found = probes.estimate(test.counts, self._contrast)
        self._real_bits_per_pair = found.bits_per_pair if found else 0.0
        return self._refute()

    def _refute(self) -> float:
        before, (pairs, bits) = self._refuted_bits, self._marks[self._refuting]
        real_bits = (self._pairs - pairs) * self._real_bits_per_pair
        self._refuted_bits = max(0.0, self._bits - bits - real_bits)
        return self._refuted_bits - before

    def report(self) -> pb.Probes | None:
        """The probes since the last call, if there were any."""
        if self._unreported is NO_COUNTS:
            return None
        counts, self._unreported = self._unreported, NO_COUNTS
        return pb.Probes(
            protocol=self.protocol,
            fidelity=self.fidelity,
            counts=map(int, counts),
            suspicion=self._tests[0].score,
            is_refuted=self.is_refuted,
        )


def is_mismatch(basis: int, one: int, other: int) -> bool:
    """The ends of a perfect Phi+ agree in X and Z, and differ in Y."""
    return (one != other) != (basis == Basis.Y)
