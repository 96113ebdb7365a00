"""Runs: rows of swaps whose repeaters do not wait for each other.

Each repeater tells both ends of its swap, and an end has a finished pair once it can follow the
swaps from its own qubit to the far end's. A drop passes from neighbour to neighbour, and frees the
first qubit that is still held.

Agents without the feature "direct" relay instead. A track sets out from each end's neighbour, and
each repeater passes it on after its own swap, with its correction added.
"""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from ebitflow_agent.drivers import SWAP_FAILED, Swapped
from ebitflow_agent.executor.device.results import BadResult
from ebitflow_agent.executor.state.flows import UNSORTED, StoredQubit
from ebitflow_agent.executor.state.node import CORRECTIONS, Node
from ebitflow_agent.executor.state.outcomes import MOST_UNITS, Stretch

_EXPOSURE_UNITS = 1e9
_ID_STRIDE, _ID_MASK = 0x1B87_3593_CC9E_2D51, (1 << 62) - 1
_REMEMBERED = 8192
"""Of each kind of news that waits for more. What a broken stretch leaves is pushed out by this."""


class _Onward(NamedTuple):
    """Where news of a pair that was swapped here goes next, and what this swap adds to it."""

    source: str
    peer: str
    pair: int
    correction: int
    exposure: int


def _newest(table: dict[Any, Any]) -> dict[Any, Any]:
    return dict(islice(table.items(), len(table) - _REMEMBERED, None))


class Runs:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._onward: dict[int, _Onward] = {}
        self._swaps: dict[tuple[str, int], Stretch] = {}
        """At an end, by repeater and its pair on this side: swaps that nothing has led to yet."""
        self._awaited: dict[tuple[str, int], tuple[StoredQubit, int, int, int]] = {}
        """Likewise: the qubit that has led there, the repeater's place, correction and exposure."""
        node.await_run = self._await_run

    def take_own_swap(self, swap: Swapped) -> None:
        node, outbox = self._node, self._node.outbox
        one, other = node.take_queued(swap.left), node.take_queued(swap.right)
        # The agent may have given one up while the device was swapping it.
        if one is None or other is None or swap.correction == SWAP_FAILED:
            for held in filter(None, (one, other)):
                node.tell_of_loss(held.pair, held.flow)
            return
        if (step := one.flow.step) is None or {one.flow, other.flow} != {*step.inputs}:
            for held in (one, other):
                node.tell_of_loss(held.pair, held.flow)
            raise BadResult("Swapped names two qubits that no rule swaps with each other")
        ends, correction = step.spec.ends, swap.correction
        time_s = swap.time_s if swap.time_s < node.now_s else node.now_s
        waited_s = max(0.0, 2 * time_s - one.since_s - other.since_s)
        own = one.flow.own_dephasing_hz * waited_s
        for far, near in ((one, other), (other, one)):
            source, peer = far.flow.other_end, near.flow.other_end
            exposure = int((far.exposure + own) * _EXPOSURE_UNITS)
            if exposure > MOST_UNITS:
                exposure = MOST_UNITS
            stretch = (near.pair, far.pair, int(far.since_s * 1e6), correction, exposure)
            if near.flow.run_end:
                outbox[near.flow.run_end].swaps.append(stretch)
            elif source in ends:
                outbox[peer].tracks.append(stretch)
            self._onward[far.pair] = _Onward(source, peer, near.pair, correction, exposure)
            if far.track is not None:
                self.take_tracks(source, [far.track])
        if len(self._onward) > 2 * _REMEMBERED:
            self._onward = _newest(self._onward)

    def take_swaps(self, repeater: str, swaps: Iterable[Stretch]) -> None:
        for swap in swaps:
            key = (repeater, swap[0])
            self._swaps.setdefault(key, swap)
            if (awaited := self._awaited.pop(key, None)) is not None:
                self._follow(swap[0], *awaited)
        if len(self._swaps) > 2 * _REMEMBERED:
            self._swaps = _newest(self._swaps)

    def _await_run(self, held: StoredQubit) -> None:
        self._follow(held.pair, held, 0, 0, 0)

    def _follow(
        self, pair: int, held: StoredQubit, place: int, correction: int, exposure: int
    ) -> None:
        """Go on from `pair`, which the repeater at this place of the run swaps."""
        since_us = 0
        for repeater in held.flow.repeaters[place:]:
            if (swap := self._swaps.pop((repeater, pair), None)) is None:
                self._awaited[repeater, pair] = (held, place, correction, exposure)
                if len(self._awaited) > 2 * _REMEMBERED:
                    self._awaited = _newest(self._awaited)
                return
            _, pair, since_us, own_correction, own_exposure = swap
            place, correction = place + 1, correction ^ own_correction
            exposure += own_exposure
        if self._node.held.get(held.pair) is held:
            self._end_run(held, (held.pair, pair, since_us, correction, exposure))

    def take_tracks(self, peer: str, tracks: Iterable[Stretch]) -> None:
        node = self._node
        for track in tracks:
            pair, origin, since_us, correction, exposure = track
            if (onward := self._onward.get(pair)) is not None:
                if onward.source == peer:
                    del self._onward[pair]
                    correction ^= onward.correction
                    exposure = min(exposure + onward.exposure, MOST_UNITS)
                    onward_track = (onward.pair, origin, since_us, correction, exposure)
                    node.outbox[onward.peer].tracks.append(onward_track)
            # A pair that is held for another use may still be waiting for its verdict.
            elif (held := node.held.get(pair)) is None or held.flow.spec.use != "run":
                node.qubits.park(pair, self.take_tracks, peer, [track])
            elif held.flow.other_end != peer:
                continue
            elif held.flow.is_swapped_by_rule:
                held.track = track
            elif held.flow.step is not None and not held.flow.repeaters:
                self._end_run(held, track)

    def _end_run(self, held: StoredQubit, whole: Stretch) -> None:
        node, now_s = self._node, self._node.now_s
        pair, origin, since_us, correction, exposure = whole
        assert held.flow.step is not None
        flow = held.flow.step.outputs[0]
        del node.held[pair]
        if correction and not flow.is_first_end:
            if (reading := node.measured.get(held.qubit)) is None:
                node.batch.gates.append((held.qubit, CORRECTIONS[correction]))
            else:
                reading.correction = correction
        own_hz, far_hz = flow.own_dephasing_hz, flow.dephasing_hz - flow.own_dephasing_hz
        held.exposure += max(0, exposure) / _EXPOSURE_UNITS + own_hz * (now_s - held.since_s)
        held.exposure += far_hz * max(0.0, now_s - since_us * 1e-6)
        # Both ends know the first end's old id, and derive the new one and the twirl from it.
        held.pair = ((pair if flow.is_first_end else origin) + _ID_STRIDE) & _ID_MASK
        held.flow, held.since_s, held.twirl = flow, now_s, held.pair % 3
        node.enter((held,))

    def take_drops(self, peer: str, pairs: Iterable[int]) -> None:
        """Of any pair, in a run or not."""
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
