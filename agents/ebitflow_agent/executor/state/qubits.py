"""The qubits that a node holds, by the id of their pair."""

from collections.abc import Callable
from typing import Any

from ebitflow_agent.executor.state.flows import StoredQubit

_MAX_PARKED = 200_000
_MAX_PARKED_PER_PAIR = 8
_MAX_GIVEN_UP = 50_000


class QubitTable:
    """Messages about one pair come from different peers, so one can overtake another.

    A message about a pair that is not known yet is parked until it is. A repeated message names
    a pair that is gone for good, and stays parked until it is swept out.
    """

    def __init__(self) -> None:
        self.held: dict[int, StoredQubit] = {}
        self.parked: dict[int, list[tuple[Callable[..., None], tuple[Any, ...]]]] = {}
        self._seen_qubits: set[int] = set()
        self._seen_parked: set[int] = set()
        self._given_up: set[int] = set()
        self._given_up_before: set[int] = set()

    def park(self, pair: int, handler: Callable[..., None], *arguments: object) -> None:
        if len(self.parked) < _MAX_PARKED:
            waiting = self.parked.setdefault(pair, [])
            if len(waiting) < _MAX_PARKED_PER_PAIR and (handler, arguments) not in waiting:
                waiting.append((handler, arguments))

    def resume(self, pair: int) -> None:
        """Handle the messages that were waiting for `pair`."""
        for handler, arguments in self.parked.pop(pair, ()):
            handler(*arguments)

    def give_up(self, pair: int) -> None:
        """Remember a lost pair whose other end may use it before hearing of that."""
        if len(self._given_up) >= _MAX_GIVEN_UP:
            self._given_up_before, self._given_up = self._given_up, set()
        self._given_up.add(pair)
        self.resume(pair)

    def was_given_up(self, pair: int) -> bool:
        return pair in self._given_up or pair in self._given_up_before

    def sweep(self) -> list[StoredQubit]:
        """Forget the messages that were here at the last sweep, and return the pairs that were."""
        stale = [held for held in self.held.values() if held.qubit in self._seen_qubits]
        for pair in self._seen_parked & self.parked.keys():
            del self.parked[pair]
        self._seen_qubits = {held.qubit for held in self.held.values()}
        self._seen_parked = set(self.parked)
        self._given_up_before, self._given_up = self._given_up, set()
        return stale
