"""The qubits that a node holds, by the id of their pair."""

from collections.abc import Callable
from typing import Any

from ebitflow_agent.executor.state.flows import Held

_MAX_PARKED = 200_000


class Holdings:
    """Messages about one pair come from different peers, so one can overtake another.

    A message about a pair that is not known yet is parked until it is. A repeated message names
    a pair that is gone for good, and stays parked until it is swept out.
    """

    def __init__(self) -> None:
        self.held: dict[int, Held] = {}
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

    def sweep(self) -> list[Held]:
        """Forget the messages that were here at the last sweep, and return the pairs that were."""
        stale = [held for held in self.held.values() if held.qubit in self._seen_qubits]
        for pair in self._seen_parked & self.parked.keys():
            del self.parked[pair]
        self._seen_qubits = {held.qubit for held in self.held.values()}
        self._seen_parked = set(self.parked)
        return stale
