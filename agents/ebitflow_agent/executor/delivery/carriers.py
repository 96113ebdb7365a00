"""Shares a protocol's pairs among requests, in step with its other end."""

import math
from collections.abc import Iterable

from ebitflow_agent.executor.delivery.changeover import Changeover
from ebitflow_agent.executor.delivery.shares import Shares, shares_in
from ebitflow_agent.executor.state.flows import LiveFlow, StoredQubit
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import SharesMessage

_RETRY_S = 0.2


class Carriers:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._epochs = [node.program.running.epoch]
        # All three go by carrier.
        self._running: dict[int, Shares] = {}
        self._prepared: dict[int, Shares] = {}
        self._changeovers: dict[int, Changeover] = {}
        self._next_pair_s: dict[int, float] = {}
        """By paced delivery: when it may take its next pair."""

    def follow_schedules(self) -> None:
        node, (running, *prepared) = self._node, self._node.program.schedules
        epochs, flows = [schedule.epoch for schedule in node.program.schedules], node.program.flows
        if epochs[0] != self._epochs[0]:
            self._running = shares_in(running, flows)
            for key, shares in self._running.items():
                flows[key].probe_share = shares.probe_share
                self._change_to(key, shares, running.epoch)
        if epochs[1:] != self._epochs[1:]:
            self._prepared = shares_in(prepared[0], flows) if prepared else {}
        self._epochs = epochs
        for key in self._changeovers.keys() - self._running.keys() - self._prepared.keys():
            del self._changeovers[key]
        self._next_pair_s = {
            spec.id: self._next_pair_s.get(spec.id, node.now_s)
            for spec in running.flows
            if spec.waiting and spec.waiting.max_rate_hz
        }

    def _change_to(self, key: int, shares: Shares, epoch: int) -> None:
        changeover = self._changeovers.setdefault(key, Changeover(shares, epoch))
        changeover.change_to(shares, epoch)
        if not changeover.is_agreed:
            self._tell(key)

    def _tell(self, key: int) -> None:
        node, changeover = self._node, self._changeovers[key]
        changeover.told_s = node.steady_s
        node.outbox[node.program.flows[key].other_end].shares.append(changeover.message(key))

    def hear(self, peer: str, messages: Iterable[SharesMessage]) -> None:
        """A table that is only prepared here is taken up once the other end runs it."""
        node = self._node
        for message in messages:
            key = message.carrier
            if key not in node.program.flows or node.program.flows[key].other_end != peer:
                continue
            prepared, own = self._prepared.get(key), self._changeovers.get(key)
            is_later = own is None or message.epoch > own.epoch
            if prepared is not None and prepared.digest == message.digest and is_later:
                own = self._changeovers.setdefault(key, Changeover(prepared, self._epochs[-1]))
                own.change_to(prepared, self._epochs[-1])
            if own is not None and own.hear(message, int(node.now_s * 1e6)):
                self._tell(key)

    def forget_births(self) -> None:
        for changeover in self._changeovers.values():
            changeover.forget_births()

    def first_delivery(self, carrier: LiveFlow) -> LiveFlow:
        """The one whose terms choose the bases at birth, or the carrier if it has none."""
        shares = self._running.get(carrier.id)
        return shares.deliveries[0] if shares else carrier

    def picks(self, held: StoredQubit) -> list[LiveFlow | None]:
        """The deliveries that the other end may have picked for a pair. None stands for nobody.

        Around a change there may be several, and then this end does not take the pair.
        """
        if (changeover := self._changeovers.get(held.flow.id)) is None:
            return []
        if not changeover.is_agreed and self._node.steady_s >= changeover.told_s + _RETRY_S:
            self._tell(held.flow.id)
        return changeover.picks(held)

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
