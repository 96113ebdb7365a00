"""The qubits that a node holds, by the id of their pair."""

from collections.abc import Callable
from typing import Any

_MAX_PARKED = 200_000


class Holdings:
    """Messages about one pair come from different peers, so one can overtake another.

    A message about a pair that is not known yet is parked until it is. A repeated message names
    a pair that is gone for good, and stays parked until it is swept out.
    """

    def __init__(self) -> None:
        self.qubits: dict[int, int] = {}
        self.parked: dict[int, tuple[Callable[..., None], tuple[Any, ...]]] = {}
        self._seen_qubits: set[int] = set()
        self._seen_parked: set[int] = set()

    def park(self, pair: int, handler: Callable[..., None], *arguments: object) -> None:
        if len(self.parked) < _MAX_PARKED:
            self.parked.setdefault(pair, (handler, arguments))

    def resume(self, pair: int) -> None:
        """Handle the message that was waiting for `pair`."""
        handler, arguments = self.parked.pop(pair)
        handler(*arguments)

    def sweep(self) -> list[int]:
        """Forget all that was already here at the last sweep, and return the qubits to release."""
        stale = [pair for pair, qubit in self.qubits.items() if qubit in self._seen_qubits]
        released = [self.qubits.pop(pair) for pair in stale]
        for pair in self._seen_parked & self.parked.keys():
            del self.parked[pair]
        self._seen_qubits, self._seen_parked = set(self.qubits.values()), set(self.parked)
        return released
