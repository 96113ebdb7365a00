"""Purifications. The first end leads, and the second does its half and gives the verdict."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ebitflow_agent.executor.state.flows import LiveFlow, LiveStep, StoredQubit
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import Purify


class _Led(NamedTuple):
    step: LiveStep
    inputs: list[tuple[StoredQubit, StoredQubit]]
    outputs: list[LiveFlow]


_Answer = tuple[str, Purify, StoredQubit, StoredQubit]
"""The leader, its request, the kept pair and the spent one. A named tuple would be slower."""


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

    def _prepare(self, kept: StoredQubit, spent: StoredQubit) -> None:
        """Rotate only now, so that dephasing during the wait becomes an error that is caught."""
        now_s, gates = self._node.now_s, self._node.batch.gates
        for held in (kept, spent):
            gates += [(held.qubit, gate) for gate in held.flow.late_gates]
        kept.exposure, kept.since_s = (
            (kept.exposure_at(now_s) + spent.exposure_at(now_s)) / 2,
            now_s,
        )

    def take_requests(self, leader: str, rows: Iterable[Purify]) -> None:
        node, by_pair = self._node, self._node.held
        for row in rows:
            kept, spent = by_pair.get(row[0]), by_pair.get(row[1])
            if kept is None or spent is None:
                self._take_incomplete(leader, row)
            elif kept is not spent and kept.flow.next_leader == spent.flow.next_leader == leader:
                del by_pair[row[0]], by_pair[row[1]]
                if kept.flow.is_reserved and spent.flow.is_reserved:
                    self._prepare(kept, spent)
                node.batch.purifications.append((kept.qubit, spent.qubit))
                self.answering.append((leader, row, kept, spent))

    def _take_incomplete(self, leader: str, row: Purify) -> None:
        """Wait for an input that has not come yet, or refuse for one that is lost."""
        node, inputs = self._node, row[:2]
        if not any(map(node.qubits.was_given_up, inputs)):
            missing = row[1] if row[0] in node.held else row[0]
            node.qubits.park(missing, self.take_requests, leader, [row])
            return
        node.outbox[leader].verdicts.append((row[2], 0))
        for pair in inputs:
            self._release_input(leader, pair)

    def _release_input(self, leader: str, pair: int) -> None:
        node = self._node
        if (held := node.held.get(pair)) is not None:
            if held.flow.next_leader == leader:
                node.release(held)
        elif not node.qubits.was_given_up(pair):
            node.qubits.park(pair, self._release_input, leader, pair)

    def complete_batch(self) -> None:
        for led in self.leading:
            self._node.batch.purifications += [
                (kept.qubit, spent.qubit) for kept, spent in led.inputs
            ]

    def finish(self, outcomes: Iterator[int]) -> None:
        answering, leading, self.answering, self.leading = self.answering, self.leading, [], []
        if answering:
            self._judge(answering, outcomes)
        for led in leading:
            self._ask(led, outcomes)

    def _judge(self, answering: list[_Answer], outcomes: Iterator[int]) -> None:
        node, entering = self._node, []
        flows, outbox = node.program.flows, node.outbox
        lost, dead_before_us = node.lost, node.dead_before_us
        for leader, (_, _, pair, flow_id, born_us, twirl, theirs), kept, spent in answering:
            flow = flows.get(flow_id)
            if (
                next(outcomes) == theirs
                and flow is not None
                and flow.maker == flow.other_end == leader
                and flow.is_reserved == kept.flow.is_reserved
                and kept.born_us > dead_before_us
                and spent.born_us > dead_before_us
                and not (lost and (kept.qubit in lost or spent.qubit in lost))
            ):
                outbox[leader].verdicts.append((pair, 1))
                kept.pair, kept.flow, kept.twirl = pair, flow, twirl
                if not flow.is_reserved and born_us < kept.born_us:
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
        lost, dead_us = node.lost, node.dead_before_us
        self._unjudged.update(zip(pairs, led.outputs, strict=True))
        for (kept, spent), flow, pair, twirl, outcome in zip(
            led.inputs, led.outputs, pairs, twirls, outcomes, strict=False
        ):
            is_doubtful = lost or kept.born_us <= dead_us or spent.born_us <= dead_us
            if is_doubtful and (node.is_lost(kept) or node.is_lost(spent)):
                node.outbox[source.other_end].drops += (kept.pair, spent.pair)
                self._fail(pair, kept)
                continue
            tell((kept.pair, spent.pair, pair, flow.id, kept.born_us, twirl, outcome))
            # Until the verdict it is held like an input, but in no queue.
            kept.pair, kept.twirl, node.held[pair] = pair, twirl, kept
            if waiting:
                node.wait(kept, waiting.cutoff_s[1])

    def _fail(self, pair: int, kept: StoredQubit | None) -> None:
        flow = self._unjudged.pop(pair)
        if kept is not None:
            self._node.batch.releases.append(kept.qubit)
        if self._node.lent.pop(pair, None):
            flow.refund()

    def take_verdicts(self, peer: str, verdicts: Iterable[tuple[int, int]]) -> None:
        node, unjudged, entering = self._node, self._unjudged, []
        for pair, agreed in verdicts:
            if (flow := unjudged.get(pair)) is None or flow.other_end != peer:
                continue
            if (kept := node.held.pop(pair, None)) is not None and agreed:
                del unjudged[pair]
                kept.flow = flow
                entering.append(kept)
            else:
                self._fail(pair, kept)
        node.enter(entering)

    def sweep(self) -> None:
        held = self._node.held
        self._unjudged = {pair: flow for pair, flow in self._unjudged.items() if pair in held}
