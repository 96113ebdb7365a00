"""Swaps in batches, each of which makes a new pair for its two ends."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ebitflow_agent.drivers import SWAP_FAILED
from ebitflow_agent.executor.state.flows import LiveFlow, LiveStep, StoredQubit
from ebitflow_agent.executor.state.node import CORRECTIONS, Node
from ebitflow_agent.executor.state.outcomes import Made


class _Started(NamedTuple):
    step: LiveStep
    inputs: list[tuple[StoredQubit, StoredQubit]]
    outputs: list[LiveFlow]


class Swaps:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.started: list[_Started] = []

    def start(self, step: LiveStep, count: int) -> None:
        if not (outputs := step.assign(count)):
            return
        inputs = self._node.take_inputs(step, len(outputs))
        self._node.batch.swaps += [(one.qubit, other.qubit) for one, other in inputs]
        self.started.append(_Started(step, inputs, outputs))

    def finish(self, corrections: Iterator[int]) -> None:
        started, self.started = self.started, []
        for entry in started:
            self._finish(entry, corrections)

    def _finish(self, started: _Started, corrections: Iterator[int]) -> None:
        left, right = (self._node.outbox[flow.other_end] for flow in started.step.inputs)
        pairs, twirls = self._node.name_anew(started.outputs)
        lost, dead_before_us = self._node.lost, self._node.dead_before_us
        tell_left, tell_right = left.made.append, right.made.append
        # The corrections go on into the next step's, so they must be drawn last.
        for (one, other), flow, pair, twirl, correction in zip(
            started.inputs, started.outputs, pairs, twirls, corrections, strict=False
        ):
            born_us = one.born_us if one.born_us < other.born_us else other.born_us
            if (
                correction == SWAP_FAILED
                or born_us <= dead_before_us
                or (lost and (one.qubit in lost or other.qubit in lost))
            ):
                left.drops.append(one.pair)
                right.drops.append(other.pair)
                del self._node.lent[pair]
                flow.refund()
                continue
            tell_left((one.pair, pair, flow.id, born_us, twirl, 0))
            tell_right((other.pair, pair, flow.id, born_us, twirl, correction))

    def take_made(self, maker: str, rows: Iterable[Made]) -> None:
        node, entering = self._node, []
        by_pair, flow, last_id = node.held, None, None
        gates, mover = node.batch.gates, ""
        for row in rows:
            old, pair, flow_id, born_us, twirl, correction = row
            # The rows of one flow come together.
            if flow_id != last_id:
                flow, last_id = node.program.flows.get(flow_id), flow_id
                if flow is not None and (flow.maker != maker or flow.is_reserved):
                    flow = None
                # A link's new pair keeps its other end, and a swapped one gets another.
                mover = "" if flow is None or flow.other_end == maker else maker
            held = by_pair.pop(old, None)
            if held is None or flow is None or held.flow.moved_by != mover:
                self._refuse(maker, row, held, flow)
                continue
            if correction:
                gates.append((held.qubit, CORRECTIONS[correction]))
            held.pair, held.flow, held.twirl = pair, flow, twirl
            # A peer's word can age a pair, but never make this node's qubit younger.
            if born_us < held.born_us:
                held.born_us = born_us
            entering.append(held)
        node.enter(entering)

    def _refuse(
        self, maker: str, row: Made, held: StoredQubit | None, flow: LiveFlow | None
    ) -> None:
        node, (old, pair) = self._node, row[:2]
        if held is not None:
            node.held[old] = held
        # A pair that is held for this node's own step may still be waiting for its verdict.
        if held is None or held.flow.is_queued_here:
            if not node.qubits.was_given_up(old):
                node.qubits.park(old, self.take_made, maker, [row])
            elif flow is not None and pair not in node.held:
                node.tell_of_loss(pair, flow)
                node.qubits.give_up(pair)
        elif flow is None and held.flow.moved_by in ("", maker):
            node.release(held)
            node.outbox[maker].drops.append(pair)
            node.outbox[maker].credits.append(pair)
