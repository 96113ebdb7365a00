"""Sets qubits aside for links, moves them between links, and places the pairs that fill them."""

import bisect
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ebitflow_agent.drivers import Reservation, ReservedPair
from ebitflow_agent.executor.device.results import raw_id_base
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.state.flows import LiveStep, StoredQubit, drawn_from
from ebitflow_agent.executor.state.node import Node
from ebitflow_api.messages.schedule import Allotment

_RENEWAL_S = 0.1
"""Reservations are stated again this often, since the answer is what measures their links."""


def _turn(allotment: Allotment, now_s: float) -> tuple[bool, float]:
    """Whether it is its turn, and when that changes."""
    if not allotment.frame_s:
        return True, math.inf
    frames, phase = divmod((now_s + 1e-6) / allotment.frame_s, 1)
    passed = bisect.bisect_right(allotment.windows, phase)
    ahead = (*allotment.windows, 1 + allotment.windows[0])[passed]
    return passed % 2 == 1, (frames + ahead) * allotment.frame_s


class _Reserving:
    """A step that reserves qubits."""

    def __init__(self, step: LiveStep) -> None:
        spec = step.spec
        assert spec.allotment is not None
        self.allotment, self.link, self.id_base = spec.allotment, spec.link, raw_id_base(spec.link)
        self.flow = step.outputs[0]
        self.probe = step.outputs[1] if len(step.outputs) > 1 else None
        self.reservation = Reservation(
            int(spec.id, 16) >> 1, spec.link, spec.allotment.qubits, spec.allotment.share
        )
        """What it asks for just now."""


class _Rivals:
    """Two steps whose pairs are swapped with each other here, and that trade qubits."""

    def __init__(self, one: _Reserving, other: _Reserving) -> None:
        self.one, self.other = one, other
        self.planned = one.reservation, other.reservation


@lru_cache(maxsize=4096)
def _shared_out(
    one: Reservation, other: Reservation, lean: float, waiting: int, others_waiting: int
) -> tuple[Reservation, Reservation]:
    """Each keeps the qubits that its waiting pairs hold, and at least one."""
    whole, moved = one.qubits + other.qubits, int(lean * (waiting - others_waiting))
    qubits = min(max(one.qubits - moved, waiting, 1), whole - max(others_waiting, 1))
    return one._replace(qubits=qubits), other._replace(qubits=whole - qubits)


class Reservations:
    def __init__(self, node: Node, gauge: Gauge) -> None:
        self._node, self._gauge = node, gauge
        self.next_turn_s = math.inf
        self.renewal_s = math.inf
        self.rivals: list[_Rivals] = []
        self._steps: dict[int, _Reserving] = {}
        """By the id of their reservation."""
        self._in_turn: list[_Reserving] = []
        self._heralded: dict[str, int] = {}
        """For each link that is measured here, its pairs since the device last told its time."""
        self._is_counted = False
        """Whether those counts began with the device's last answer."""
        self.valid_from_s = math.inf
        """A pair that was born by then may have been freed by a reset."""

    def follow_schedule(self) -> None:
        program = self._node.program
        steps = [_Reserving(step) for step in program.reserving]
        self._steps = {step.reservation.id: step for step in steps}
        leaning = {step.flow.id: step for step in steps if step.allotment.lean}
        self.rivals = [
            _Rivals(*(leaning[key] for key in step.inputs))
            for step in program.running.steps
            if step.op != "purify" and len(step.inputs) == 2 and leaning.keys() >= {*step.inputs}
        ]
        self._heralded = {
            step.link: self._heralded.get(step.link, 0)
            for step in steps
            if step.flow.is_first_end and step.link not in program.generators
        }
        self.renew()

    def state_again(self) -> None:
        """The device may have lost its reservations, or the time that it had attempted."""
        self._is_counted = False
        if self._node.program.can_reserve:
            self.renewal_s = -math.inf

    def renew(self) -> None:
        now_s, self._in_turn, self.next_turn_s = self._node.now_s, [], math.inf
        for step in self._steps.values():
            is_due, changes_s = _turn(step.allotment, now_s)
            self.next_turn_s = min(self.next_turn_s, changes_s)
            if is_due:
                self._in_turn.append(step)
        self._node.batch.reservations = [step.reservation for step in self._in_turn]
        self.renewal_s = min(self.next_turn_s, now_s + _RENEWAL_S) if self._steps else math.inf

    def rebalance(self) -> None:
        """Move qubits between a repeater's links, by how many pairs wait on each."""
        has_moved = False
        for rivals in self.rivals:
            one, other = rivals.one, rivals.other
            own, others = _shared_out(
                *rivals.planned, one.allotment.lean, len(one.flow.queue), len(other.flow.queue)
            )
            if own.qubits != one.reservation.qubits:
                one.reservation, other.reservation, has_moved = own, others, True
        if has_moved:
            self._node.batch.reservations = [step.reservation for step in self._in_turn]

    def take_pairs(self, pairs: Iterable[ReservedPair]) -> None:
        node, entering = self._node, []
        for reservation, serial, qubit, time_s in pairs:
            if (step := self._steps.get(reservation)) is None:
                node.batch.releases.append(qubit)
                continue
            flow, pair = step.flow, step.id_base + serial
            # Tripling the id keeps its draw apart from later ones.
            if step.probe is not None and drawn_from(pair * 3) < step.probe.share:
                flow = step.probe
            if time_s <= self.valid_from_s:
                node.batch.releases.append(qubit)
                node.tell_of_loss(pair, flow)
                continue
            if step.link in self._heralded:
                self._heralded[step.link] += 1
            if flow.is_last and flow.is_first_end and not flow.is_delivered:
                self._gauge.open_probe(pair, flow.other_end, step.link)
            # It may have been stamped before a step back of the clock.
            time_s = min(time_s, node.now_s)
            held = StoredQubit(pair, qubit, int(time_s * 1e6), flow, pair % 3)
            held.wear, held.since_s = 0.0, time_s
            entering.append(held)
        node.enter(entering)

    def measure(self, attempted_s: Mapping[str, float]) -> None:
        for link, count in self._heralded.items():
            if not self._is_counted:
                self._heralded[link] = 0
            elif link in attempted_s:
                self._gauge.count_heralds(link, count, attempted_s[link])
                self._heralded[link] = 0
        self._is_counted = True
