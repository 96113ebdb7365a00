"""Shares a protocol's pairs among requests. Both ends pick the same request from a pair's id."""

import bisect
import math
from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

from ebitflow_agent.executor.state.flows import LiveFlow, StoredQubit
from ebitflow_agent.executor.state.node import Node
from ebitflow_api.messages.schedule import Schedule

_STRIDE, _MASK = 0x6A09_E667_F3BC_C909, (1 << 64) - 1
"""The fraction of the root of 2. Ids in a row spread evenly, and apart from links' probes."""
_CHANGEOVER_S = 2.0
"""For so long around a commit, the other end may go by the schedule before or after it."""


class _Shares(NamedTuple):
    """Of one carrier in one schedule."""

    deliveries: list[LiveFlow]
    limits: list[float]
    """A pair goes to the first delivery whose limit is above its draw."""
    probe_share: float
    """Of all its pairs."""

    def pick(self, draw: float) -> LiveFlow | None:
        index = bisect.bisect_right(self.limits, draw)
        return self.deliveries[index] if index < len(self.deliveries) else None


class _Replaced(NamedTuple):
    shares: dict[int, _Shares]
    device_us: int
    steady_s: float


class Carriers:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._epochs = [node.program.running.epoch]
        # All three go by carrier.
        self._running: dict[int, _Shares] = {}
        self._prepared: dict[int, _Shares] = {}
        self._replaced: list[_Replaced] = []
        self._prepared_s = 0.0
        self._next_pair_s: dict[int, float] = {}
        """By paced delivery: when it may take its next pair."""

    def follow_schedules(self) -> None:
        node, (running, *prepared) = self._node, self._node.program.schedules
        epochs = [schedule.epoch for schedule in node.program.schedules]
        if epochs[0] != self._epochs[0]:
            replaced = _Replaced(self._running, int(node.now_s * 1e6), node.steady_s)
            self._replaced = [*self._lately_replaced(), replaced]
            self._running = self._shares_in(running)
            for key, shares in self._running.items():
                node.program.flows[key].probe_share = shares.probe_share
        if epochs[1:] != self._epochs[1:]:
            self._prepared = self._shares_in(prepared[0]) if prepared else {}
            self._prepared_s = node.steady_s
        self._epochs = epochs
        self._next_pair_s = {
            spec.id: self._next_pair_s.get(spec.id, node.now_s)
            for spec in running.flows
            if spec.waiting and spec.waiting.max_rate_hz
        }

    def _lately_replaced(self) -> list[_Replaced]:
        oldest_s = self._node.steady_s - _CHANGEOVER_S
        return [replaced for replaced in self._replaced if replaced.steady_s > oldest_s]

    def _shares_in(self, schedule: Schedule) -> dict[int, _Shares]:
        """Probes come on top of each share, as far as there are pairs to spare."""
        entries: defaultdict[int, list[tuple[LiveFlow, float, float]]] = defaultdict(list)
        for spec in schedule.flows:
            if spec.waiting and spec.waiting.carrier:
                probed = schedule.probe_shares.get(spec.request, 0.0)
                width = spec.waiting.share / (1 - probed if probed < 1 else 1.0)
                flow = self._node.program.flows[spec.id]
                entries[spec.waiting.carrier].append((flow, width, probed))
        found = {}
        for key, rows in entries.items():
            limits = list(accumulate(width for _, width, _ in rows))
            found[key] = _Shares(
                [flow for flow, _, _ in rows],
                [limit / max(1.0, limits[-1]) for limit in limits],
                sum(width * probed for _, width, probed in rows) / (limits[-1] or 1.0),
            )
        return found

    def first_delivery(self, carrier: LiveFlow) -> LiveFlow:
        """The one whose terms choose the bases at birth, or the carrier if it has none."""
        shares = self._running.get(carrier.id)
        return shares.deliveries[0] if shares else carrier

    def picks(self, held: StoredQubit) -> list[LiveFlow | None]:
        """The deliveries that the other end may have picked for a pair. None stands for nobody.

        Around a commit there may be two. No end takes such a pair, so it never goes to both.
        """
        key, draw = held.flow.id, (held.pair * _STRIDE & _MASK) / 2**64
        in_force = [self._running]
        if self._replaced:
            self._replaced = self._lately_replaced()
            in_force += [old.shares for old in self._replaced if held.born_us <= old.device_us]
        if key not in self._running or self._node.steady_s < self._prepared_s + _CHANGEOVER_S:
            in_force.append(self._prepared)
        return list(dict.fromkeys(shares[key].pick(draw) for shares in in_force if key in shares))

    def keeps_pace(self, flow: LiveFlow) -> bool:
        """Whether a delivery's highest rate allows another pair, which then counts.

        Pairs fall due on a grid of device time, so that both ends come to the same answer.
        """
        waiting = flow.spec.waiting
        if waiting is None or not (rate_hz := waiting.max_rate_hz):
            return True
        slot = math.floor((now_s := self._node.now_s) * rate_hz)
        due = math.floor(self._next_pair_s.get(flow.id, now_s) * rate_hz + 1e-3)
        # It is far ahead only after a step back of the clock.
        if due > slot + 2:
            due = slot
        if due > slot:
            return False
        self._next_pair_s[flow.id] = (max(due, slot - math.floor(waiting.burst)) + 1) / rate_hz
        return True
