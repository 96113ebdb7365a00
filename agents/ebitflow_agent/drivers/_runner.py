"""Runs rules, with no I/O and no clock of its own. This is what a lab ports to its controller."""

import bisect
import math
from collections.abc import Callable, Iterable, Mapping

from ebitflow_agent.drivers._gates import Basis
from ebitflow_agent.drivers._interface import SWAP_FAILED, Batch, ReservedPair, Result
from ebitflow_agent.drivers._rules import (
    Action,
    Attempted,
    Born,
    CutOff,
    Event,
    LinkRule,
    Measurement,
    Queue,
    Reservation,
    Rules,
    Swapped,
    SwapRule,
)

_RENEWAL_S = 0.1
"""Reservations are stated again this often, since the answer is what measures their links."""
_STEP_BACK_S = 0.01
"""If the clock goes back by more, nobody knows how long the queued qubits have waited."""
_GOLDEN = 0x9E3779B97F4A7C15
_BASES = tuple(Basis)
_KEPT, _QUEUED = Action.KEPT, Action.QUEUED


def drawn_from(pair: int) -> float:
    """A number in [0, 1) on which both ends agree. Ids in a row spread evenly."""
    return (pair * _GOLDEN & 0xFFFF_FFFF_FFFF_FFFF) / 2**64


def basis_of(probe: int) -> Basis:
    """Both ends derive it from the pair's id, or from the number of its window."""
    return _BASES[probe % 3]


def choose_basis(
    how: Measurement, born_s: float, random: Callable[[], float]
) -> tuple[Action, Basis]:
    """The pair that a qubit will be part of has no id yet, so probes go by windows of time."""
    if how.probe_share and how.probe_window_s:
        window, phase = divmod(born_s / how.probe_window_s * how.probe_share, 1)
        if phase < how.probe_share:
            return Action.END_PROBE, basis_of(int(window))
    if how.basis is None:
        return Action.MEASURED, Basis.Z if random() < how.bias else Basis.X
    return Action.MEASURED, how.basis


def turn_of(rule: LinkRule, now_s: float) -> tuple[bool, float]:
    """Whether its reservation stands, and when that changes."""
    if not rule.frame_s:
        return True, math.inf
    frames, phase = divmod((now_s + 1e-6) / rule.frame_s, 1)
    passed = bisect.bisect_right(rule.turns, phase)
    ahead = (*rule.turns, 1 + rule.turns[0])[passed]
    return passed % 2 == 1, (frames + ahead) * rule.frame_s


class _Queue:
    __slots__ = ("join", "rule", "waiting")

    join: "_Join"

    def __init__(self, rule: Queue) -> None:
        self.rule = rule
        self.waiting: list[tuple[float, int, float]] = []
        """In order of arrival: when each is cut off, the qubit, and its birth."""

    def take(self) -> tuple[float, int, float]:
        return self.waiting.pop(-1 if self.rule.is_newest_first else 0)


class _Join:
    """A swap rule with its queues, and the reservations that it moves qubits between."""

    def __init__(
        self, rule: SwapRule, left: _Queue, right: _Queue, links: Iterable[LinkRule]
    ) -> None:
        self.moved_qubits, self.left, self.right = rule.moved_qubits, left, right
        left.join = right.join = self
        feeding = {link.queue: link.reservation for link in links if link.reservation.qubits}
        self.planned: tuple[Reservation, Reservation] | None = None
        if rule.moved_qubits and rule.left.id in feeding and rule.right.id in feeding:
            self.planned = feeding[rule.left.id], feeding[rule.right.id]


class RuleRunner:
    """Adds the operations of rules to the batches of a device that can only reserve.

        runner.take_pairs(new_pairs, batch, now_s)
        runner.start(batch, now_s)
        runner.finish(result := device.execute(batch))
        report(runner.take_events())

    That is due for each new pair and each batch of the agent, and with an empty batch at `due_s`.
    A batch that `start` leaves empty needs neither the device nor `finish`.
    `random` draws the bases of applications.
    """

    def __init__(self, random: Callable[[], float]) -> None:
        self.rules = Rules()
        self.due_s = math.inf
        """The next cut-off or change of turn."""
        self._random = random
        self._events: list[Event] = []
        self._links: dict[int, LinkRule] = {}
        self._reservations: dict[int, Reservation] = {}
        """Both go by the reservation's id. These are what is asked for just now."""
        self._standing: list[int] = []
        self._queues: dict[int, _Queue] = {}
        self._queued: dict[int, _Queue] = {}
        """By qubit."""
        self._changed: list[_Join] = []
        self._measuring: list[Born] = []
        self._swapping: list[tuple[Swapped, float]] = []
        """With the birth of the older qubit."""
        self._pairs: dict[str, int] | None = None
        """By link, since the device last told how long it has attempted. None if not known."""
        self._is_reserving = False
        self._now_s = self._renewal_s = -math.inf
        self._turn_s = self._cutoff_s = math.inf

    def take_events(self) -> list[Event]:
        """What has happened since the last call, in order."""
        events, self._events = self._events, []
        return events

    def take_pairs(self, pairs: Iterable[ReservedPair], batch: Batch, now_s: float) -> None:
        for reservation, serial, qubit, born_s in pairs:
            if (rule := self._links.get(reservation)) is None:
                batch.releases.append(qubit)
                continue
            if (counts := self._pairs) is not None:
                counts[rule.reservation.link] = counts.get(rule.reservation.link, 0) + 1
            pair, born = rule.id_base + serial, Born(rule.id, serial, qubit, born_s, _KEPT)
            # Tripling the id keeps this draw apart from later ones.
            if rule.probe_share and drawn_from(pair * 3) < rule.probe_share:
                born.action, born.basis = Action.LINK_PROBE, basis_of(pair)
                self._measuring.append(born)
                continue
            for gate in rule.gates[pair % 3]:
                batch.gates.append((qubit, gate))
            if rule.measurement is not None:
                born.action, born.basis = choose_basis(rule.measurement, born_s, self._random)
                self._measuring.append(born)
                continue
            self._events.append(born)
            if rule.queue is not None:
                born.action = _QUEUED
                self._enqueue(qubit, rule.queue, born_s, batch, now_s)

    def start(self, batch: Batch, now_s: float) -> None:
        """Take the rules and the qubits for queues out of `batch`, and add what the rules do."""
        if self._queued:
            for qubit in batch.releases:
                self._dequeue(qubit)
        if batch.reset:
            self._install(Rules(), batch)
            self._pairs = None
        if batch.rules is not None:
            self._install(batch.rules, batch)
            batch.rules = None
        if batch.enqueue:
            for qubit, queue, born_s in batch.enqueue:
                self._dequeue(qubit)
                if qubit not in batch.releases:
                    self._enqueue(qubit, queue, born_s, batch, now_s)
            batch.enqueue = []
        if now_s < self._now_s - _STEP_BACK_S:
            self._cut_off(math.inf, batch)
            self._renewal_s = -math.inf
        elif now_s >= self._cutoff_s:
            self._cut_off(now_s, batch)
        self._now_s = now_s
        if must_reserve := now_s >= self._renewal_s:
            self._renew(now_s)
        if self._changed:
            for join in self._changed:
                must_reserve |= self._swap(join, batch)
            self._changed = []
            self._cutoff_s = self._next_cutoff_s()
        for born in self._measuring:
            batch.measurements.append((born.qubit, born.basis))
        # An agent that takes the rules back states its own reservations in the same batch.
        must_reserve &= batch.reservations is None
        if must_reserve:
            batch.reservations = [self._reservations[key] for key in self._standing]
        self._is_reserving = must_reserve
        self.due_s = self._cutoff_s if self._cutoff_s < self._turn_s else self._turn_s

    def finish(self, result: Result | None) -> None:
        """Take the rules' outcomes out of `result`, which is None if the call has failed."""
        if result is None:
            self._fail()
            return
        result.rules_version = self.rules.version
        lost, dead_s = result.lost, result.time_s - self.rules.t_cut_s
        if measuring := self._measuring:
            own = len(result.measurements) - len(measuring)
            for born, outcome in zip(measuring, result.measurements[own:], strict=True):
                born.outcome = outcome
                if born.time_s <= dead_s or born.qubit in lost:
                    born.action = Action.LOST
            self._events += measuring
            self._measuring, result.measurements = [], result.measurements[:own]
        if swapping := self._swapping:
            own = len(result.swaps) - len(swapping)
            for (swap, born_s), correction in zip(swapping, result.swaps[own:], strict=True):
                if not (born_s <= dead_s or swap.left in lost or swap.right in lost):
                    swap.correction = correction
                self._events.append(swap)
            self._swapping, result.swaps = [], result.swaps[:own]
        if self._is_reserving:
            self._count_attempts(result.attempted_s)

    def _fail(self) -> None:
        for born in self._measuring:
            born.action = Action.LOST
        self._events += [*self._measuring, *(swap for swap, _ in self._swapping)]
        self._measuring, self._swapping = [], []
        # The device may have lost its reservations, or the time that it had attempted.
        self._pairs, self._renewal_s = None, -math.inf

    def _count_attempts(self, attempted_s: Mapping[str, float]) -> None:
        if self._pairs is None:
            self._pairs = {}
            return
        for link, seconds in attempted_s.items():
            self._events.append(Attempted(link, self._pairs.pop(link, 0), seconds))

    def _install(self, rules: Rules, batch: Batch) -> None:
        old, self.rules, self._queues, self._changed = self._queues, rules, {}, []
        for swap in rules.swaps:
            for rule in (swap.left, swap.right):
                self._queues[rule.id] = queue = old.pop(rule.id, None) or _Queue(rule)
                queue.rule = rule
            left, right = self._queues[swap.left.id], self._queues[swap.right.id]
            self._changed.append(_Join(swap, left, right, rules.links))
        for queue in old.values():
            for _, qubit, _ in queue.waiting:
                del self._queued[qubit]
                self._release(qubit, batch)
        self._links = {rule.reservation.id: rule for rule in rules.links}
        self._reservations = {key: rule.reservation for key, rule in self._links.items()}
        self._renewal_s, self._cutoff_s = -math.inf, self._next_cutoff_s()

    def _renew(self, now_s: float) -> None:
        """Work out whose turn it is."""
        self._standing, self._turn_s = [], math.inf
        for key, rule in self._links.items():
            is_standing, changes_s = turn_of(rule, now_s)
            self._turn_s = min(self._turn_s, changes_s)
            if is_standing:
                self._standing.append(key)
        self._renewal_s = min(self._turn_s, now_s + _RENEWAL_S) if self._links else math.inf

    def _enqueue(self, qubit: int, key: int, born_s: float, batch: Batch, now_s: float) -> None:
        if (queue := self._queues.get(key)) is None:
            self._release(qubit, batch)
            return
        due_s, last_s = now_s + queue.rule.cutoff_s, born_s + queue.rule.max_age_s
        if last_s < due_s:
            due_s = last_s
        if due_s < self._cutoff_s:
            self._cutoff_s = due_s
        queue.waiting.append((due_s, qubit, born_s))
        self._queued[qubit] = queue
        self._changed.append(queue.join)

    def _dequeue(self, qubit: int) -> None:
        if (queue := self._queued.pop(qubit, None)) is not None:
            queue.waiting = [entry for entry in queue.waiting if entry[1] != qubit]
            self._changed.append(queue.join)

    def _release(self, qubit: int, batch: Batch) -> None:
        batch.releases.append(qubit)
        self._events.append(CutOff(qubit))

    def _cut_off(self, until_s: float, batch: Batch) -> None:
        for queue in self._queues.values():
            for due_s, qubit, _ in queue.waiting:
                if due_s <= until_s:
                    self._dequeue(qubit)
                    self._release(qubit, batch)

    def _next_cutoff_s(self) -> float:
        due_s = math.inf
        for queue in self._queues.values():
            if queue.waiting and (own_s := min(queue.waiting)[0]) < due_s:
                due_s = own_s
        return due_s

    def _swap(self, join: _Join, batch: Batch) -> bool:
        """Swap all that can be. Return whether qubits have then moved between the two links."""
        left, right = join.left, join.right
        while left.waiting and right.waiting:
            (_, one, born_s), (_, other, other_born_s) = left.take(), right.take()
            del self._queued[one], self._queued[other]
            batch.swaps.append((one, other))
            swap = Swapped(one, other, SWAP_FAILED, self._now_s)
            self._swapping.append((swap, born_s if born_s < other_born_s else other_born_s))
        return join.planned is not None and self._move_qubits(join, *join.planned)

    def _move_qubits(self, join: _Join, left: Reservation, right: Reservation) -> bool:
        """Each link keeps the qubits that its waiting pairs hold, and at least one."""
        waiting, others = len(join.left.waiting), len(join.right.waiting)
        whole, moved = left.qubits + right.qubits, int(join.moved_qubits * (waiting - others))
        qubits = max(min(max(left.qubits - moved, waiting), whole - max(others, 1)), 1)
        if qubits == self._reservations[left.id].qubits:
            return False
        self._reservations[left.id] = Reservation(left.id, left.link, qubits, left.share)
        self._reservations[right.id] = Reservation(
            right.id, right.link, whole - qubits, right.share
        )
        return True
