"""Counts delivered pairs by their true error."""

from collections.abc import Callable

from ebitflow_agent.drivers import Handover
from ebitflow_agent.testbed.memory import Pair

Tallies = dict[tuple[str, str], list[int]]

_COLUMN = (0, 1, 3, 2)  # from the testbed's I, X, Z, Y to the reported I, X, Y, Z
_REMEMBERED = 50_000
_MAX_TALLIES = 20_000


class Ledger:
    """A pair counts once both ends have handed over a qubit under the same id."""

    def __init__(self, error: Callable[[Pair], int]) -> None:
        self.tallies: Tallies = {}
        """By (request, protocol): how many pairs had the error I, X, Y and Z."""
        self.misdelivered = 0
        self._error = error
        # By pair id: the end that went first, or None once both have. Two generations bound it.
        self._recent: dict[int, tuple[int, str, Pair] | None] = {}
        self._older: dict[int, tuple[int, str, Pair] | None] = {}

    def record(self, node: int, handover: Handover, pair: Pair) -> None:
        _, pair_id, request, protocol = handover
        seen = self._recent if pair_id in self._recent else self._older
        if pair_id not in seen:
            if len(self._recent) >= _REMEMBERED:
                self._older, self._recent = self._recent, {}
            self._recent[pair_id] = (node, request, pair)
            return
        first, seen[pair_id] = seen[pair_id], None
        if first is None or first[0] == node or first[1] != request:
            self.misdelivered += 1
            return
        if first[2] is not pair:
            self.misdelivered += not (pair.spoiled or first[2].spoiled)
            pair.spoiled = first[2].spoiled = True
        counts = self.tallies.get((request, protocol))
        if counts is None:
            if len(self.tallies) >= _MAX_TALLIES:
                del self.tallies[next(iter(self.tallies))]
            counts = self.tallies[request, protocol] = [0, 0, 0, 0]
        counts[_COLUMN[self._error(pair)]] += 1

    def snapshot(self) -> Tallies:
        return {key: list(counts) for key, counts in self.tallies.items()}


def since(before: Tallies, after: Tallies) -> Tallies:
    """What was delivered between two snapshots."""
    return {
        key: [new - old for new, old in zip(counts, before.get(key, (0, 0, 0, 0)), strict=True)]
        for key, counts in after.items()
        if counts != before.get(key)
    }
