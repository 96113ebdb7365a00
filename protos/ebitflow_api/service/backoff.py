"""Delays between attempts to reconnect."""

import random


class Backoff:
    """Doubles up to a ceiling, with jitter so that a fleet does not return all at once."""

    def __init__(self, rng: random.Random, first_s: float = 0.1, longest_s: float = 1.5) -> None:
        self._rng = rng
        self._first_s = self._next_s = first_s
        self._longest_s = longest_s

    def reset(self) -> None:
        self._next_s = self._first_s

    def delay_s(self) -> float:
        delay_s = self._next_s * self._rng.uniform(0.5, 1.0)
        self._next_s = min(2 * self._next_s, self._longest_s)
        return delay_s
