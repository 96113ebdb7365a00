"""The running state of flows, and how a step shares its pairs among them.

A maker needs one of a flow's credits for each pair, and the taker returns it when the pair leaves
the flow. That bounds every queue and every node's memory, and lets a step that has pairs to spare
wait until they are wanted. Flows that end in a delivery or a probe are also paced to their rate.
"""

import heapq
import math
from collections import deque
from functools import cache

from ebitflow_agent.drivers import Gate
from ebitflow_api.schedule import Flow, Step

_TWIRLS = ("XYZ", "ZXY", "YZX")
_BURST_S = 1.0
"""A paced flow may make up for this much lost time."""
_CATCH_UP_S = 0.25
"""A flow that had no credit gets priority for this much of the share that it missed."""


@cache
def _gates(twirl: bool, rotation: str, is_first_end: bool) -> list[list[Gate]]:
    suffix = "_CONJUGATE" * is_first_end
    then = [Gate[rotation + suffix]] * (rotation != "XYZ")
    return [[Gate[drawn + suffix]] * twirl + then for drawn in _TWIRLS]


class LiveFlow:
    def __init__(self, node: str, spec: Flow) -> None:
        self.id = spec.id
        self.maker = spec.maker
        self.is_queued_here = spec.use == "step" and spec.taker == node
        self.is_twirled = spec.twirl
        self.is_paced = spec.use != "step"
        self.other_end = spec.ends[spec.ends[0] == node]
        self.gates = _gates(spec.twirl, spec.rotation, spec.ends[0] == node)
        """By the twirl that was drawn: what this end applies to a pair that enters."""
        self.queue: deque[tuple[int, int]] = deque()
        """(pair, birth in microseconds), in order of arrival."""
        self.retired_s: float | None = None
        self.credits = 0
        self.tokens = 0.0 if self.is_paced else math.inf
        self.due_s = 0.0
        self.spec = spec
        self._total_credits = 0
        self.update(spec)

    def update(self, spec: Flow) -> None:
        self.spec = spec
        self.credits += spec.credits - self._total_credits
        self._total_credits = spec.credits
        self.period_s = 1 / spec.rate_hz
        self.max_age_us = int(spec.max_age_s * 1e6)

    def refill(self, elapsed_s: float) -> None:
        rate_hz = self.spec.rate_hz
        self.tokens = min(self.tokens + rate_hz * elapsed_s, 2 + rate_hz * _BURST_S)

    def room(self) -> int:
        return int(self.tokens) if self.tokens < self.credits else max(0, self.credits)

    def refund(self) -> None:
        """Undo the taking of a pair that then failed to be made."""
        self.credits += 1
        self.tokens += 1


class LiveStep:
    def __init__(self, spec: Step, flows: dict[int, LiveFlow]) -> None:
        self.spec = spec
        self.inputs = [flows[flow] for flow in spec.inputs]
        self.outputs = [flows[flow] for flow in spec.outputs]
        self._clock_s = 0.0
        for flow in self.outputs:
            flow.due_s = 0.0

    def room(self) -> int:
        """How many pairs the outputs can take now."""
        return sum([flow.room() for flow in self.outputs])

    def assign(self, count: int) -> list[LiveFlow]:
        """Choose the flows for up to `count` pairs by weighted turns, and take their credits."""
        outputs = self.outputs
        if len(outputs) == 1:
            flow = outputs[0]
            count = min(count, flow.room())
            flow.credits -= count
            flow.tokens -= count
            return [flow] * count
        rooms = [flow.room() for flow in outputs]
        # With enough for all, no turns are needed and nobody falls behind.
        counts = rooms if sum(rooms) <= count else self._take_turns(rooms, count)
        chosen = []
        for flow, taken in zip(outputs, counts, strict=True):
            flow.credits -= taken
            flow.tokens -= taken
            chosen += [flow] * taken
        return chosen

    def _take_turns(self, rooms: list[int], count: int) -> list[int]:
        """How many of `count` pairs each output gets, when the one that is due first goes first."""
        outputs, counts, earliest_s = self.outputs, [0] * len(rooms), self._clock_s - _CATCH_UP_S
        turns = sorted(
            (max(outputs[index].due_s, earliest_s), index)
            for index, room in enumerate(rooms)
            if room
        )
        due_s = self._clock_s
        for _ in range(count):
            due_s, index = turns[0]
            flow = outputs[index]
            flow.due_s = due_s + flow.period_s
            counts[index] += 1
            if counts[index] < rooms[index]:
                heapq.heapreplace(turns, (flow.due_s, index))
            else:
                heapq.heappop(turns)
        self._clock_s = max(self._clock_s, due_s)
        return counts
