"""Purifications. The first end leads, and the second does its half and gives the verdict."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ebitflow_agent.executor.state.flows import UNSORTED, Held, LiveFlow, LiveStep
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import Purify


class _Led(NamedTuple):
    step: LiveStep
    inputs: list[tuple[Held, Held]]
    outputs: list[LiveFlow]


_Answer = tuple[str, Purify, Held]
"""The leader, its request and the kept pair. A named tuple for each would slow virtual time."""


class Purifications:
    """In a batch, answers come before the purifications that this node leads."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.answering: list[_Answer] = []
        self.leading: list[_Led] = []
        # By new pair: the flow that it enters if the verdict is good.
        self._unjudged: dict[int, LiveFlow] = {}

    def start(self, step: LiveStep, count: int) -> None:
        if not (outputs := step.assign(count)):
            return
        inputs = self._node.take_inputs(step, len(outputs))
        if step.inputs[0].is_reserved:
            for kept, spent in inputs:
                self._prepare(kept, spent)
        self.leading.append(_Led(step, inputs, outputs))

    def _prepare(self, kept: Held, spent: Held) -> None:
        """Rotate only now, so that dephasing during the wait becomes an error that is caught."""
        now_s, gates = self._node.now_s, self._node.batch.gates
        for held in (kept, spent):
            gates += [(held.qubit, gate) for gate in held.flow.late_gates]
        kept.wear, kept.since_s = (kept.wear_at(now_s) + spent.wear_at(now_s)) / 2, now_s

    def take_requests(self, leader: str, rows: Iterable[Purify]) -> None:
        node, by_pair = self._node, self._node.held
        for row in rows:
            kept, spent = by_pair.get(row[0]), by_pair.get(row[1])
            if kept is None or spent is None:
                missing = row[0] if kept is None else row[1]
                node.holdings.park(missing, self.take_requests, leader, [row])
            elif not (kept is spent or kept.flow.is_queued_here or spent.flow.is_queued_here):
                del by_pair[row[0]], by_pair[row[1]]
                if kept.flow.is_reserved and spent.flow.is_reserved:
                    self._prepare(kept, spent)
                node.batch.purifications.append((kept.qubit, spent.qubit))
                self.answering.append((leader, row, kept))

    def complete_batch(self) -> None:
        for led in self.leading:
            self._node.batch.purifications += [
                (kept.qubit, spent.qubit) for kept, spent in led.inputs
            ]

    def finish(self, outcomes: Iterator[int] | None) -> None:
        """With None the device failed, and the pairs are written off."""
        answering, leading, self.answering, self.leading = self.answering, self.leading, [], []
        if outcomes is None:
            for flow in (flow for led in leading for flow in led.outputs):
                flow.refund()
            return
        if answering:
            self._judge(answering, outcomes)
        for led in leading:
            self._ask(led, outcomes)

    def _judge(self, answering: list[_Answer], outcomes: Iterator[int]) -> None:
        node, entering = self._node, []
        flows, outbox = node.program.flows, node.outbox
        for leader, (_, _, pair, flow_id, born_us, twirl, leaders_outcome), kept in answering:
            flow = flows.get(flow_id)
            if next(outcomes) == leaders_outcome and flow is not None and flow.maker == leader:
                outbox[leader].verdicts.append((pair, 1))
                kept.pair, kept.flow, kept.twirl = pair, flow, twirl
                if not flow.is_reserved:
                    kept.born_us = born_us
                entering.append(kept)
            else:
                outbox[leader].verdicts.append((pair, 0))
                node.batch.releases.append(kept.qubit)
        node.enter(entering)

    def _ask(self, led: _Led, outcomes: Iterator[int]) -> None:
        node, source = self._node, led.step.inputs[0]
        tell, waiting = node.outbox[source.other_end].purify.append, source.spec.waiting
        pairs, twirls = node.name_anew(led.outputs)
        self._unjudged.update(zip(pairs, led.outputs, strict=True))
        for (kept, spent), flow, pair, twirl, outcome in zip(
            led.inputs, led.outputs, pairs, twirls, outcomes, strict=False
        ):
            tell((kept.pair, spent.pair, pair, flow.id, kept.born_us, twirl, outcome))
            # Until the verdict it is held like an input, but in no queue.
            kept.pair, kept.twirl, node.held[pair] = pair, twirl, kept
            if waiting:
                node.wait(kept, waiting.cutoff_s[1])
            else:
                kept.flow = UNSORTED

    def take_verdicts(self, verdicts: Iterable[tuple[int, int]]) -> None:
        node, unjudged, entering = self._node, self._unjudged, []
        for pair, agreed in verdicts:
            if (flow := unjudged.pop(pair, None)) is None or (
                kept := node.held.pop(pair, None)
            ) is None:
                continue
            if agreed:
                kept.flow = flow
                entering.append(kept)
            else:
                node.batch.releases.append(kept.qubit)
                if node.lent.pop(pair, None):
                    flow.refund()
        node.enter(entering)

    def sweep(self) -> None:
        held = self._node.held
        self._unjudged = {pair: flow for pair, flow in self._unjudged.items() if pair in held}
