"""The running state of flows, and how a step shares its pairs among them.

A maker needs one of a flow's credits for each pair, and the taker returns it when the pair leaves
the flow. That bounds every queue and every node's memory, and lets a step that has pairs to spare
wait until they are wanted. Flows that end in a delivery or a probe are also paced to their rate.

Where qubits are few, that round trip would be the whole cost. There a flow is bounded by the qubits
that its links have reserved, and needs no credits. Its pairs wait only until a cut-off.
"""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from functools import cache

from ebitflow_agent.drivers import Basis, Gate
from ebitflow_agent.executor.state.outcomes import Stretch
from ebitflow_api.messages.schedule import Flow, Step

_TWIRLS = ("XYZ", "ZXY", "YZX")
_BURST_S = 1.0
"""A paced flow may make up for this much lost time."""
_CATCH_UP_S = 0.25
"""A flow that had no credit gets priority for this much of the share that it missed."""
_UNBOUNDED = 1 << 60

Purpose = tuple[str | int, str, float]
"""Of an outcome from birth: its request or carrier, and the `measure` and `bias` of its basis."""


@cache
def _gates(twirl: bool, rotation: str, is_first_end: bool) -> list[list[Gate]]:
    suffix = "_CONJUGATE" * is_first_end
    then = [Gate[rotation + suffix]] * (rotation != "XYZ")
    return [[Gate[drawn + suffix]] * twirl + then for drawn in _TWIRLS]


class StoredQubit:
    """A qubit in memory, and the pair that it belongs to for now."""

    __slots__ = (
        "born_us",
        "due_s",
        "exposure",
        "flow",
        "pair",
        "qubit",
        "rule",
        "since_s",
        "track",
        "twirl",
    )

    flow: "LiveFlow"
    twirl: int
    # These are set only where qubits are reserved.
    rule: int
    """The link rule under which it was born."""
    due_s: float
    """When it is given up."""
    exposure: float
    """The sum of its qubits' waits until `since_s`, each divided by its node's T2."""
    since_s: float
    track: Stretch | None
    """In a run that relays: news of its far side, which came before this qubit was swapped."""

    def __init__(
        self, pair: int, qubit: int, born_us: int, flow: "LiveFlow", twirl: int = 0
    ) -> None:
        self.pair = pair
        self.qubit = qubit
        self.born_us = born_us
        self.flow = flow
        self.twirl = twirl

    def exposure_at(self, now_s: float) -> float:
        return self.exposure + self.flow.dephasing_hz * (now_s - self.since_s)


@dataclass(slots=True)
class Reading:
    """The measurement of an end's qubit."""

    basis: Basis
    is_probe: bool
    qubit: int
    born_us: int
    purpose: Purpose | None = None
    outcome: int = 0
    is_lost: bool = False
    correction: int = 0
    """The Pauli that the qubit would have needed, had it waited for its run."""


class LiveFlow:
    def __init__(self, node: str, spec: Flow) -> None:
        self.id = spec.id
        self.maker = spec.maker
        self.is_reserved = spec.waiting is not None
        self.is_queued_here = spec.use == "step" and spec.taker == node
        self.next_leader = spec.taker if spec.use == "step" and spec.taker != node else None
        """The other end, if that leads the step that takes its pairs."""
        self.moved_by = None if self.is_reserved else self.next_leader
        """The node whose `made` can move its pairs on."""
        self.is_twirled = spec.twirl
        self.is_last = spec.use in ("deliver", "probe", "share")
        self.is_delivered = spec.use in ("deliver", "share")
        self.is_carrier = spec.use == "share"
        """Its pairs are shared out among the deliveries that name it."""
        self.is_first_end = spec.ends[0] == node
        self.other_end = spec.ends[self.is_first_end]
        is_late = spec.waiting is not None and spec.waiting.rotate_late
        self.gates = _gates(spec.twirl, "XYZ" if is_late else spec.rotation, self.is_first_end)
        """By the twirl that was drawn: what this end applies to a pair that enters."""
        self.has_gates = any(self.gates)
        self.late_gates = _gates(False, spec.rotation if is_late else "XYZ", self.is_first_end)[0]
        self.queue: deque[StoredQubit] = deque()
        """In order of arrival."""
        self.step: LiveStep | None = None
        """Where qubits are reserved: the running step that takes its pairs here."""
        self.is_swapped_by_rule = False
        self.run_end = ""
        """At a repeater of a run with a route: the run's end on this flow's side."""
        self.repeaters: tuple[str, ...] = ()
        """At an end of a run with a route: the others' order from here, without the far end."""
        self.measured_for: LiveFlow | None = None
        """The delivery for which this end measures its qubits as soon as they enter."""
        self.probe_share = 0.0
        """Of a delivery: the part of its pairs that its ends measure as probes."""
        self.retired_s: float | None = None
        self.credits = _UNBOUNDED * self.is_reserved
        self.tokens = 0.0 if self.is_last and not self.is_reserved else math.inf
        self.due_s = 0.0
        self.cutoff_s = self.own_dephasing_hz = self.dephasing_hz = 0.0
        self.share, self.is_newest_first = 1.0, False
        self._allowance = 1.0
        self.spec = spec
        self._total_credits = 0
        self.update(spec)

    def update(self, spec: Flow) -> None:
        self.spec = spec
        self.credits += spec.credits - self._total_credits
        self._total_credits = spec.credits
        self.period_s = 1 / spec.rate_hz
        self.max_age_us = int(spec.max_age_s * 1e6)
        if waiting := spec.waiting:
            own = not self.is_first_end
            self.cutoff_s, self.share = waiting.cutoff_s[own], waiting.share
            self.own_dephasing_hz, self.dephasing_hz = waiting.wear_hz[own], sum(waiting.wear_hz)
            self.is_newest_first = waiting.newest_first[own]

    @property
    def is_retired(self) -> bool:
        return self.retired_s is not None

    def set_probes(self, share: float) -> None:
        """Probes come on top of its rate where there are pairs to spare, unless all are probes."""
        self.probe_share = share
        self._allowance = 1 / (1 - share) if share < 1 else 1.0
        if self.spec.waiting:
            self.share = self.spec.waiting.share * self._allowance

    def refill(self, elapsed_s: float) -> None:
        rate_hz = self.spec.rate_hz * self._allowance
        self.tokens = min(self.tokens + rate_hz * elapsed_s, 2 + rate_hz * _BURST_S)

    def room(self) -> int:
        return int(self.tokens) if self.tokens < self.credits else max(0, self.credits)

    def refund(self) -> None:
        """Undo the taking of a pair that then failed to be made."""
        self.credits += 1
        self.tokens += 1


UNSORTED = LiveFlow("", Flow(0, ("", ""), "", "?", "step", 1.0, 1, 1.0))
"""The flow of a new pair until its link's first end says where it goes."""
UNSORTED.moved_by = ""


class LiveStep:
    def __init__(self, spec: Step, flows: dict[int, LiveFlow]) -> None:
        self.spec = spec
        self.inputs = [flows[flow] for flow in spec.inputs]
        self.outputs = [flows[flow] for flow in spec.outputs]
        self.is_swap = spec.op != "purify"
        self._clock_s = 0.0
        for flow in self.outputs:
            flow.due_s = 0.0

    def attempts(self) -> int:
        """How many the waiting pairs are enough for."""
        first, second = self.inputs
        if first is second:
            return len(first.queue) // 2
        return min(len(first.queue), len(second.queue))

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
            flow.due_s = next_s = due_s + flow.period_s
            counts[index] = taken = counts[index] + 1
            if taken < rooms[index]:
                heapq.heapreplace(turns, (next_s, index))
            else:
                heapq.heappop(turns)
        self._clock_s = max(self._clock_s, due_s)
        return counts
