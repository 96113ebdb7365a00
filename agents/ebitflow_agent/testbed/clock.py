"""The testbed's time, which can slow down so that the agents on this machine keep up."""

from collections.abc import Callable

from ebitflow_agent.testbed.spec import NetworkSpec
from ebitflow_api.messages.reaction import USUAL_REACTION_S

SLOWEST = 1e-4

_SLOWEST_UNASKED = 0.002
_PERIOD_S = 0.25
# The share of ticks that agents may miss: queues make up for many, but small memories hold none.
_TOLERATED_MISSES, _TOLERATED_WITH_LIMITED_MEMORY = 0.08, 0.03
_LATE_REACTIONS = 3
"""A reaction time is a mean, so a herald counts as missed only when it takes this many."""


class Clock:
    def __init__(
        self, wall_s: Callable[[], float], start_s: float, spec: NetworkSpec, speed: float | None
    ) -> None:
        """With no `speed` it is as fast as the agents keep up with, up to real time.

        It starts as slow as the stated reaction time needs. Otherwise the first probes would decay
        while they wait, and the controller would take that for the links' own errors.
        """
        self.speed = speed or min(1.0, max(_SLOWEST_UNASKED, spec.reaction_s / USUAL_REACTION_S))
        self._is_fixed = speed is not None
        self._wall_s, self._tick_s, self._reaction_s = wall_s, spec.tick_s, spec.reaction_s
        is_limited = any(node.memory_qubits is not None for node in spec.nodes.values())
        self._tolerated = _TOLERATED_WITH_LIMITED_MEMORY if is_limited else _TOLERATED_MISSES
        self._origin_s, self._started_s = start_s, wall_s()
        self._misses = self._calls = 0

    def now_s(self) -> float:
        return self._origin_s + (self._wall_s() - self._started_s) * self.speed

    def fall_back(self, now_s: float) -> None:
        """Go on from an earlier time, which is as far as the physical layer has come."""
        self._origin_s -= self.now_s() - now_s

    def note_batch(self, gap_s: float) -> None:
        """`gap_s` is the time since the last call of a node that has steps to run in batches."""
        self._note(gap_s > 1.6 * self._tick_s)

    def note_reaction(self, late_s: float) -> None:
        self._note(late_s > _LATE_REACTIONS * self._reaction_s)

    def _note(self, is_miss: bool) -> None:
        self._misses += is_miss
        self._calls += 1

    def adjust(self) -> None:
        if self._is_fixed:
            return
        if self._wall_s() - self._started_s < _PERIOD_S:
            return
        missed = self._misses / max(self._calls, 1)
        factor = 1.05 if missed <= self._tolerated else max(0.75, 1 - missed / 2)
        self._origin_s, self._started_s = self.now_s(), self._wall_s()
        self.speed = min(1.0, max(_SLOWEST_UNASKED, self.speed * factor))
        self._misses = self._calls = 0
