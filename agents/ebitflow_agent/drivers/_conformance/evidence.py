"""Faults, and the sequential test that tells a noisy device from a wrong one."""

import math

from ebitflow_agent.drivers._gates import Basis

# The shares of wrong outcomes that are weighed. A spoilt pair gives half, and a wrong Pauli more.
_NOISY, _WRONG = 0.2, 0.5
_FOR_RIGHT = math.log(_WRONG / (1 - _NOISY))
_FOR_WRONG = math.log(_WRONG / _NOISY)
_PASSING = -5.5
"""Twelve right outcomes reach it, and spoilt pairs do so once in 250 times."""
_MOST_SHOTS = 200


class Nonconformance(Exception):
    """What a driver got wrong."""


def require(holds: bool, fault: str) -> None:
    if not holds:
        raise Nonconformance(fault)


def parity_of(error: str, basis: Basis) -> int:
    """Whether the ends' outcomes differ on Phi+ with this error, where "I" is none."""
    return (basis == Basis.Y) ^ (error not in ("I", basis.name))


class Tally:
    """Wald's test. A device that is only noisy fails it less than once in exp(`failing`) times."""

    def __init__(self, claim: str, failing: float = 12.0) -> None:
        self._claim, self._failing = claim, failing
        self.shots = self._wrong = 0
        self.has_passed = False

    @property
    def next_basis(self) -> Basis:
        return Basis(self.shots % 3)

    def add(self, is_right: bool) -> None:
        """Raises Nonconformance as soon as the evidence is clear."""
        self.shots += 1
        self._wrong += not is_right
        against = self._wrong * _FOR_WRONG + (self.shots - self._wrong) * _FOR_RIGHT
        is_last = self.shots >= _MOST_SHOTS and not self.has_passed
        require(
            against < (0 if is_last else self._failing),
            f"{self._claim}: {self._wrong} of {self.shots} outcomes were wrong",
        )
        self.has_passed |= is_last or against <= _PASSING


class SwapTallies:
    """One tally for each correction, since mixing up two spoils only a third of all shots."""

    def __init__(self) -> None:
        self._tallies: dict[int, Tally] = {}
        self._wasted = 0

    @property
    def have_passed(self) -> bool:
        # Some Bell measurements give only two of the outcomes.
        tallies = self._tallies.values()
        return bool(tallies) and all(tally.has_passed for tally in tallies)

    def of(self, correction: int) -> Tally:
        require(correction in range(4), f"{correction} is no correction of a swap")
        self._wasted = 0
        claim = f"a swap and its correction {'IXZY'[correction]} must give Phi+"
        return self._tallies.setdefault(correction, Tally(claim))

    def note_failed_swap(self) -> None:
        self._wasted += 1
        require(self._wasted < _MOST_SHOTS, f"{self._wasted} swaps in a row failed")
