"""Swaps: one at a time with credits, or in runs whose repeaters do not wait for each other.

In a run, a track sets out from each end's neighbour once that has swapped. Each repeater passes it
on after its own swap, and adds its correction. An end that a track reaches has a finished pair.
A drop travels the same way, and frees the first qubit that is still held.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ebitflow_agent.drivers import SWAP_FAILED
from ebitflow_agent.executor.state.flows import Held, LiveFlow, LiveStep
from ebitflow_agent.executor.state.node import CORRECTIONS, Node
from ebitflow_agent.executor.state.outcomes import Made, Track

_WEAR_UNITS = 1e9
_ID_STRIDE, _ID_MASK = 0x1B87_3593_CC9E_2D51, (1 << 62) - 1


class _Started(NamedTuple):
    step: LiveStep
    inputs: list[tuple[Held, Held]]
    outputs: list[LiveFlow]
    """Empty in a run."""


class _Onward(NamedTuple):
    """Where news of a pair that was swapped in a run goes next, and what this swap adds to it."""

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

    def finish(self, corrections: Iterator[int] | None) -> None:
        """With None the device failed, and the pairs are written off."""
        started, self.started = self.started, []
        for entry in started:
            if corrections is None:
                for flow in entry.outputs:
                    flow.refund()
            elif entry.outputs:
                self._finish_single(entry, corrections)
            else:
                for one, other in entry.inputs:
                    self._finish_in_run(entry.step, one, other, next(corrections))

    def _finish_single(self, started: _Started, corrections: Iterator[int]) -> None:
        left, right = (self._node.outbox[flow.other_end] for flow in started.step.inputs)
        pairs, twirls = self._node.name_anew(started.outputs)
        tell_left, tell_right = left.made.append, right.made.append
        # The corrections go on into the next step's, so they must be drawn last.
        for (one, other), flow, pair, twirl, correction in zip(
            started.inputs, started.outputs, pairs, twirls, corrections, strict=False
        ):
            if correction == SWAP_FAILED:
                left.drops.append(one.pair)
                right.drops.append(other.pair)
                del self._node.lent[pair]
                flow.refund()
                continue
            born_us = one.born_us if one.born_us < other.born_us else other.born_us
            tell_left((one.pair, pair, flow.id, born_us, twirl, 0))
            tell_right((other.pair, pair, flow.id, born_us, twirl, correction))

    def _finish_in_run(self, step: LiveStep, one: Held, other: Held, correction: int) -> None:
        outbox = self._node.outbox
        if correction == SWAP_FAILED:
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
                track = (far.pair, origin, since_us, earlier ^ correction, worn + wear)
            else:
                self._onward[near.pair] = _Onward(far.flow.other_end, far.pair, correction, wear)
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
            if (held := by_pair.pop(old, None)) is None:
                node.holdings.park(old, self.take_made, maker, [row])
            elif flow is None or held.flow.is_queued_here:
                by_pair[old] = held
                node.release(held)
            else:
                if correction:
                    node.batch.gates.append((held.qubit, CORRECTIONS[correction]))
                held.pair, held.flow = pair, flow
                held.born_us, held.twirl = born_us, twirl
                entering.append(held)
        node.enter(entering)

    def take_tracks(self, tracks: Iterable[Track]) -> None:
        node = self._node
        for track in tracks:
            pair, origin, since_us, correction, wear = track
            if (onward := self._onward.pop(pair, None)) is not None:
                node.outbox[onward.peer].tracks.append(
                    (
                        onward.pair,
                        origin,
                        since_us,
                        correction ^ onward.correction,
                        wear + onward.wear,
                    )
                )
            elif (held := node.held.get(pair)) is None:
                node.holdings.park(pair, self.take_tracks, [track])
            elif held.flow.is_queued_here:
                held.track = track
            elif (step := held.flow.step) is not None:
                self._end_run(held, step.outputs[0], track)

    def _end_run(self, held: Held, flow: LiveFlow, track: Track) -> None:
        node, now_s = self._node, self._node.now_s
        pair, origin, since_us, correction, wear = track
        del node.held[pair]
        if correction and not flow.is_first_end:
            if (reading := node.measured.get(held.qubit)) is None:
                node.batch.gates.append((held.qubit, CORRECTIONS[correction]))
            else:
                reading.correction = correction
        held.wear += wear / _WEAR_UNITS + flow.own_wear_hz * (now_s - held.since_s)
        held.wear += (flow.wear_hz - flow.own_wear_hz) * (now_s - since_us * 1e-6)
        # Both ends know the first end's old id, and derive the new one and the twirl from it.
        held.pair = ((pair if flow.is_first_end else origin) + _ID_STRIDE) & _ID_MASK
        held.flow, held.since_s, held.twirl = flow, now_s, held.pair % 3
        node.enter((held,))

    def take_drops(self, pairs: Iterable[int]) -> None:
        node = self._node
        for pair in pairs:
            if (held := node.held.get(pair)) is not None:
                node.release(held)
            elif (onward := self._onward.pop(pair, None)) is not None:
                node.outbox[onward.peer].drops.append(onward.pair)
            else:
                node.holdings.park(pair, self.take_drops, [pair])

    def sweep(self) -> None:
        """Forget the swaps that no news has passed since the last sweep."""
        self._onward = {pair: to for pair, to in self._onward.items() if pair not in self._seen}
        self._seen = set(self._onward)
