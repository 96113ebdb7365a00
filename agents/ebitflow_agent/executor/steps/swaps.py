"""Swaps: one at a time with credits, or in runs whose repeaters do not wait for each other.

In a run, a track sets out from each end's neighbour once that has swapped. Each repeater passes it
on after its own swap, and adds its correction. An end that a track reaches has a finished pair.
A drop travels the same way, and frees the first qubit that is still held.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ebitflow_agent.drivers import SWAP_FAILED
from ebitflow_agent.executor.state.flows import UNSORTED, LiveFlow, LiveStep, StoredQubit
from ebitflow_agent.executor.state.node import CORRECTIONS, Node
from ebitflow_agent.executor.state.outcomes import MOST_UNITS, Made, Track

_WEAR_UNITS = 1e9
_ID_STRIDE, _ID_MASK = 0x1B87_3593_CC9E_2D51, (1 << 62) - 1


class _Started(NamedTuple):
    step: LiveStep
    inputs: list[tuple[StoredQubit, StoredQubit]]
    outputs: list[LiveFlow]
    """Empty in a run."""


class _Onward(NamedTuple):
    """Where news of a pair that was swapped in a run goes next, and what this swap adds to it."""

    source: str
    peer: str
    pair: int
    correction: int
    wear: int


class Swaps:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.started: list[_Started] = []
        self._onward: dict[int, _Onward] = {}
        self._seen: set[int] = set()

    def start(self, step: LiveStep, count: int) -> None:
        outputs = step.assign(count) if step.outputs else []
        if step.outputs and not (count := len(outputs)):
            return
        inputs = self._node.take_inputs(step, count)
        self._node.batch.swaps += [(one.qubit, other.qubit) for one, other in inputs]
        self.started.append(_Started(step, inputs, outputs))

    def finish(self, corrections: Iterator[int]) -> None:
        started, self.started = self.started, []
        for entry in started:
            if entry.outputs:
                self._finish_single(entry, corrections)
            else:
                for one, other in entry.inputs:
                    self._finish_in_run(entry.step, one, other, next(corrections))

    def _finish_single(self, started: _Started, corrections: Iterator[int]) -> None:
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

    def _finish_in_run(
        self, step: LiveStep, one: StoredQubit, other: StoredQubit, correction: int
    ) -> None:
        outbox = self._node.outbox
        if correction == SWAP_FAILED or self._node.is_lost(one) or self._node.is_lost(other):
            outbox[one.flow.other_end].drops.append(one.pair)
            outbox[other.flow.other_end].drops.append(other.pair)
            return
        own_wear = one.flow.own_wear_hz * (2 * self._node.now_s - one.since_s - other.since_s)
        for near, far in ((one, other), (other, one)):
            wear = int((near.wear + own_wear) * _WEAR_UNITS)
            if near.flow.other_end in step.spec.ends:
                track = (far.pair, near.pair, int(near.since_s * 1e6), correction, wear)
            elif near.track is not None:
                _, origin, since_us, earlier, worn = near.track
                track = (
                    far.pair,
                    origin,
                    since_us,
                    earlier ^ correction,
                    min(worn + wear, MOST_UNITS),
                )
            else:
                self._onward[near.pair] = _Onward(
                    near.flow.other_end, far.flow.other_end, far.pair, correction, wear
                )
                continue
            outbox[far.flow.other_end].tracks.append(track)

    def take_made(self, maker: str, rows: Iterable[Made]) -> None:
        node, entering = self._node, []
        by_pair, flow, last_id = node.held, None, None
        for row in rows:
            old, pair, flow_id, born_us, twirl, correction = row
            # The rows of one flow come together.
            if flow_id != last_id:
                flow, last_id = node.program.flows.get(flow_id), flow_id
                if flow is not None and (flow.maker != maker or flow.is_reserved):
                    flow = None
            # A pair that is held for this node's own step may still be waiting for its verdict.
            if (held := by_pair.get(old)) is None or held.flow.is_queued_here:
                if not node.qubits.was_given_up(old):
                    node.qubits.park(old, self.take_made, maker, [row])
                elif flow is not None and pair not in by_pair:
                    node.tell_of_loss(pair, flow)
                    node.qubits.give_up(pair)
                continue
            # A link's pair keeps its other end, and a swapped one gets another.
            is_raw = held.flow is UNSORTED
            if not (is_raw or (held.flow.next_leader == maker and not held.flow.is_reserved)):
                continue
            if flow is None:
                node.release(held)
                node.outbox[maker].drops.append(pair)
                node.outbox[maker].credits.append(pair)
            elif is_raw == (flow.other_end == maker):
                del by_pair[old]
                if correction:
                    node.batch.gates.append((held.qubit, CORRECTIONS[correction]))
                held.pair, held.flow, held.twirl = pair, flow, twirl
                # A peer's word can age a pair, but never make this node's qubit younger.
                if born_us < held.born_us:
                    held.born_us = born_us
                entering.append(held)
        node.enter(entering)

    def take_tracks(self, peer: str, tracks: Iterable[Track]) -> None:
        node = self._node
        for track in tracks:
            pair, origin, since_us, correction, wear = track
            if (onward := self._onward.get(pair)) is not None:
                if onward.source == peer:
                    del self._onward[pair]
                    wear = min(wear + onward.wear, MOST_UNITS)
                    node.outbox[onward.peer].tracks.append(
                        (onward.pair, origin, since_us, correction ^ onward.correction, wear)
                    )
            # A pair that is held for another use may still be waiting for its verdict.
            elif (held := node.held.get(pair)) is None or held.flow.spec.use != "run":
                node.qubits.park(pair, self.take_tracks, peer, [track])
            elif held.flow.other_end != peer:
                continue
            elif held.flow.is_queued_here:
                held.track = track
            elif (step := held.flow.step) is not None:
                self._end_run(held, step.outputs[0], track)

    def _end_run(self, held: StoredQubit, flow: LiveFlow, track: Track) -> None:
        node, now_s = self._node, self._node.now_s
        pair, origin, since_us, correction, wear = track
        del node.held[pair]
        if correction and not flow.is_first_end:
            if (reading := node.measured.get(held.qubit)) is None:
                node.batch.gates.append((held.qubit, CORRECTIONS[correction]))
            else:
                reading.correction = correction
        held.wear += max(0, wear) / _WEAR_UNITS + flow.own_wear_hz * (now_s - held.since_s)
        held.wear += (flow.wear_hz - flow.own_wear_hz) * max(0.0, now_s - since_us * 1e-6)
        # Both ends know the first end's old id, and derive the new one and the twirl from it.
        held.pair = ((pair if flow.is_first_end else origin) + _ID_STRIDE) & _ID_MASK
        held.flow, held.since_s, held.twirl = flow, now_s, held.pair % 3
        node.enter((held,))

    def take_drops(self, peer: str, pairs: Iterable[int]) -> None:
        node = self._node
        for pair in pairs:
            if (held := node.held.get(pair)) is not None:
                if held.flow is UNSORTED or held.flow.other_end == peer:
                    node.release(held)
            elif (onward := self._onward.get(pair)) is None:
                node.qubits.park(pair, self.take_drops, peer, [pair])
            elif onward.source == peer:
                del self._onward[pair]
                node.outbox[onward.peer].drops.append(onward.pair)

    def sweep(self) -> None:
        """Forget the swaps that no news has passed since the last sweep."""
        self._onward = {pair: to for pair, to in self._onward.items() if pair not in self._seen}
        self._seen = set(self._onward)
