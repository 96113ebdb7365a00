"""What probes say of some pairs. Agents and the controller judge by these same sums.

A probe is a pair that both ends measure in one basis. It is a mismatch if a perfect pair would
not have given those outcomes. `contrast` is how much of a correlation survives their readouts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

Counts = Sequence[float]
"""The probes in X, Y and Z, and then the mismatches among each."""

NO_COUNTS: Counts = (0,) * 6
CERTAIN = 16.0
"""A suspicion that chance alone raises about once in a billion probes."""
_MOST_SUSPICION = 24.0


def added(one: Counts, other: Counts) -> Counts:
    return [a + b for a, b in zip(one, other, strict=True)]


def mismatch_rate(fidelity: float, contrast: float) -> float:
    """Over the three bases alike."""
    return (1 - contrast * (4 * fidelity - 1) / 3) / 2


class Estimate(NamedTuple):
    """Net of readout errors. Errors are one standard error."""

    fidelity: float
    fidelity_error: float
    bits_per_pair: float
    bits_error: float


def estimate(counts: Counts, contrast: float) -> Estimate | None:
    """None until each basis has a probe."""
    if not all(counts[:3]) or contrast <= 0:
        return None
    shown, variance = [], 0.0
    for probes, mismatches in zip(counts[:3], counts[3:], strict=True):
        shown.append((1 - (1 - 2 * mismatches / probes) / contrast) / 2)
        # No mismatch in a few probes is no certainty.
        rate = (mismatches + 0.5) / (probes + 1)
        variance += rate * (1 - rate) / probes / contrast**2
    # Each error shows in the two bases that are not its own.
    infidelity, error = min(1.0, max(0.0, sum(shown) / 2)), math.sqrt(variance) / 2
    # Chance alone makes the three errors differ, which would pass for more bits.
    mean = sum(shown) / 3
    spread = sum((own - mean) ** 2 for own in shown)
    trust = 1 - variance / spread if spread > variance else 0.0
    errors = [max(0.0, mean / 2 + trust * (mean - own)) for own in shown]
    state = [1 - infidelity, *(each * infidelity / (sum(errors) or 1.0) for each in errors)]
    bits = 1 + sum(p * math.log2(p) for p in state if p > 0)
    wrong = min(0.5, max(infidelity, error))
    bits_error = error * math.log2(3 * (1 - wrong) / wrong)
    return Estimate(state[0], error, max(0.0, bits), max(0.0, min(bits_error, bits + bits_error)))


class Suspicion:
    """Page's test for mismatches that have become more frequent than expected.

    `score` is the log-likelihood ratio of the probes since it last was zero, which are `counts`.
    """

    def __init__(self, expected: float, shift: float = 1 / 3) -> None:
        """It is quickest for a rise by `shift` standard deviations, and blind below half that."""
        expected = min(max(expected, 1e-3), 0.5)
        feared = expected + shift * max(0.06, math.sqrt(expected * (1 - expected)))
        self._for_mismatch = math.log(feared / expected)
        self._for_match = math.log((1 - feared) / (1 - expected))
        self.score, self.counts = 0.0, NO_COUNTS

    def add(self, counts: Counts) -> None:
        probes, mismatches = sum(counts[:3]), sum(counts[3:])
        score = self.score + mismatches * self._for_mismatch
        score += (probes - mismatches) * self._for_match
        self.score = min(max(score, 0.0), _MOST_SUSPICION)
        self.counts = added(self.counts, counts) if score > 0 else NO_COUNTS
