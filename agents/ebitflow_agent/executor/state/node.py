"""What all of a node's steps work on: its pairs, the next device call and the next messages."""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

from ebitflow_agent.drivers import Batch, Enqueue, Gate
from ebitflow_agent.executor.state.flows import UNSORTED, LiveFlow, LiveStep, Reading, StoredQubit
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.executor.state.program import Program
from ebitflow_agent.executor.state.qubits import QubitTable

_IS_TWIRLED = attrgetter("is_twirled")
CORRECTIONS = {int(gate): gate for gate in (Gate.X, Gate.Y, Gate.Z)}
_OUTCOME_KEPT_S = 10.0
"""Beyond its qubit's life, an outcome waits this long for news of its run."""


class Node:
    """Methods take whole lists of pairs, because a call for each would cost as much as the work."""

    def __init__(self, name: str, rng: random.Random) -> None:
        self.name = name
        self.program = Program(name)
        self.qubits = QubitTable()
        self.held = self.qubits.held
        self.batch = Batch()
        self.outbox: defaultdict[str, Outcomes] = defaultdict(Outcomes)
        self.now_s = 0.0
        """Device time, which can step."""
        self.steady_s = 0.0
        """Device time without its steps, for timers."""
        self.host_s = 0.0
        self.lost: set[int] = set()
        """The qubits that the last device call lost."""
        self.dead_before_us = -math.inf
        """A qubit that was born before this did not last until that call was done."""
        self.finished: list[StoredQubit] = []
        """Pairs that have reached a delivery or a probe."""
        self.measured: dict[int, Reading] = {}
        """By the qubit that they had: the ends of runs that did not wait for their swaps."""
        self.measure_early: Callable[[StoredQubit, LiveFlow], Reading]
        self.await_run: Callable[[StoredQubit], None]
        self.queued: dict[int, StoredQubit] = {}
        """By qubit: those that wait in the rules' queues, as far as the agent knows."""
        self.ready: list[LiveStep] = []
        """Purifications on reserved qubits that have got a new input."""
        self.lent: dict[int, LiveFlow] = {}
        """By pair: the flows whose credits are out."""
        # A random start among 2^61 keeps ids apart between nodes and across restarts.
        self.last_id = rng.getrandbits(61)
        self._random = rng.random
        self.cutoffs: list[tuple[float, int]] = []

    def name_anew(self, flows: list[LiveFlow]) -> tuple[list[int], list[int]]:
        """Ids and twirls for new pairs of this node's making, whose credits are then out."""
        # A list, so that every table shares one object for each id and finds it by identity.
        pairs = list(range(self.last_id + 1, self.last_id + 1 + len(flows)))
        self.last_id += len(flows)
        if flows and not flows[0].is_reserved:
            self.lent.update(zip(pairs, flows, strict=True))
        if not any(map(_IS_TWIRLED, flows)):
            return pairs, [0] * len(flows)
        draw = self._random
        return pairs, [int(3 * draw()) if flow.is_twirled else 0 for flow in flows]

    def enter(self, entering: Iterable[StoredQubit]) -> None:
        """Do this end's part for pairs that have just been made."""
        keep, gates, parked = self.held.setdefault, self.batch.gates, self.qubits.parked
        for held in entering:
            flow = held.flow
            if flow.has_gates:
                for gate in flow.gates[held.twirl]:
                    gates.append((held.qubit, gate))
            if flow.is_reserved:
                if flow.is_swapped_by_rule:
                    self.batch.enqueue.append(Enqueue(held.qubit, flow.id, held.born_us * 1e-6))
                    self.note_queued(held)
                elif flow.measured_for is None:
                    self.place_reserved(held)
                else:
                    self.place_reserved(held, self.measure_early(held, flow.measured_for))
            elif flow.is_last:
                self.finished.append(held)
                if flow.spec.taker == self.name:
                    self.return_credits([held.pair], flow)
            elif keep(held.pair, held) is not held:
                self.batch.releases.append(held.qubit)
            else:
                if flow.is_queued_here:
                    flow.queue.append(held)
                if parked and held.pair in parked:
                    self.qubits.resume(held.pair)

    def note_queued(self, held: StoredQubit) -> None:
        """The rules have this qubit now, and see to its cut-off."""
        held.track, held.due_s = None, math.inf
        if self.held.setdefault(held.pair, held) is not held:
            self.batch.releases.append(held.qubit)
            return
        self.queued[held.qubit] = held
        if held.pair in self.qubits.parked:
            self.qubits.resume(held.pair)

    def take_queued(self, qubit: int) -> StoredQubit | None:
        """The rules have freed a qubit. Return it, unless the agent had given it up already."""
        if (held := self.queued.pop(qubit, None)) is not None:
            del self.held[held.pair]
        return held

    def place_reserved(self, held: StoredQubit, reading: Reading | None = None) -> None:
        """Keep a qubit that is the agent's, or with `reading` what is left of it."""
        flow = held.flow
        if not flow.is_last and self.held.setdefault(held.pair, held) is not held:
            self.batch.releases.append(held.qubit)
            return
        if reading is not None:
            self.measured[held.qubit] = reading
        if flow.is_last:
            self.finished.append(held)
            return
        if reading is None:
            self.wait(held, flow.cutoff_s)
        else:
            held.due_s = self.now_s + flow.spec.max_age_s + _OUTCOME_KEPT_S
            heapq.heappush(self.cutoffs, (held.due_s, held.pair))
        if flow.is_queued_here:
            flow.queue.append(held)
            if flow.step is not None:
                self.ready.append(flow.step)
        if held.pair in self.qubits.parked:
            self.qubits.resume(held.pair)
        if flow.repeaters and held.flow is flow:
            self.await_run(held)

    def wait(self, held: StoredQubit, cutoff_s: float) -> None:
        """Keep a reserved qubit for this long, and never until it dies."""
        due_s, last_s = self.now_s + cutoff_s, (held.born_us + held.flow.max_age_us) * 1e-6
        held.due_s = due_s if due_s < last_s else last_s
        heapq.heappush(self.cutoffs, (held.due_s, held.pair))

    def next_cutoff_s(self) -> float:
        cutoffs, by_pair = self.cutoffs, self.held
        while cutoffs:
            due_s, pair = cutoffs[0]
            if (held := by_pair.get(pair)) is not None and held.due_s == due_s:
                return due_s
            heapq.heappop(cutoffs)
        return math.inf

    def cut_off(self) -> None:
        cutoffs = self.cutoffs
        while cutoffs and cutoffs[0][0] <= self.now_s:
            due_s, pair = heapq.heappop(cutoffs)
            if (held := self.held.get(pair)) is not None and held.due_s == due_s:
                self.discard(held)

    def release(self, held: StoredQubit) -> None:
        del self.held[held.pair]
        if not self.measured or self.measured.pop(held.qubit, None) is None:
            self.batch.releases.append(held.qubit)
        flow = held.flow
        if flow.is_swapped_by_rule:
            self.queued.pop(held.qubit, None)
        elif flow.is_queued_here:
            if held in flow.queue:
                flow.queue.remove(held)
        elif flow.next_leader is not None or flow is UNSORTED:
            self.qubits.give_up(held.pair)

    def discard(self, held: StoredQubit) -> None:
        """Release a pair, and have its other end do so."""
        self.release(held)
        if held.flow is not UNSORTED:
            self.tell_of_loss(held.pair, held.flow)

    def tell_of_loss(self, pair: int, flow: LiveFlow) -> None:
        self.outbox[flow.other_end].drops.append(pair)
        self.return_credits([pair], flow)

    def discard_where(self, is_lost: Callable[[StoredQubit], bool]) -> None:
        for held in list(filter(is_lost, self.held.values())):
            # Giving one up can answer a parked message, which releases another.
            if self.held.get(held.pair) is held:
                self.discard(held)

    def discard_all(self) -> None:
        self.discard_where(lambda held: True)
        for held in self.finished:
            if self.measured.pop(held.qubit, None) is None:
                self.batch.releases.append(held.qubit)
        self.finished, self.cutoffs = [], []

    def write_off(self, qubits: Sequence[int]) -> None:
        """Release lost qubits at both ends. The steps that had taken some see to their other ends.

        A run whose end was measured goes on, so that the two ends can name the pair that is lost.
        """
        self.lost = lost = set(qubits)
        if lost:
            self.discard_where(lambda held: held.qubit in lost and held.qubit not in self.measured)
            self.batch.releases += sorted(lost.difference(self.batch.releases))

    def is_lost(self, held: StoredQubit | Reading) -> bool:
        """Whether the last device call came too late for a qubit, or failed."""
        return held.born_us <= self.dead_before_us or held.qubit in self.lost

    def forget_peer(self, peer: str, before_s: float) -> None:
        """Release the pairs that died with a peer's qubits, and take their credits back."""
        before_us = int(before_s * 1e6)
        self.discard_where(
            lambda held: held.born_us < before_us and held.flow.other_end in (peer, "")
        )
        self.take_credits([pair for pair, flow in self.lent.items() if peer in flow.spec.ends])

    def return_credits(self, pairs: Iterable[int], flow: LiveFlow) -> None:
        if flow.is_reserved:
            return
        if flow.maker == self.name:
            self.take_credits(pairs)
        else:
            self.outbox[flow.maker].credits += pairs

    def take_credits(self, pairs: Iterable[int], sender: str | None = None) -> None:
        take, last = self.lent.pop, None
        for pair in pairs:
            if (flow := take(pair, None)) is None:
                continue
            # Most credits of one message are of the same flow as the one before.
            if flow is last or sender is None or sender in flow.spec.ends:
                flow.credits += 1
                last = flow
            else:
                self.lent[pair] = flow

    def take_inputs(self, step: LiveStep, count: int) -> list[tuple[StoredQubit, StoredQubit]]:
        first, second = step.inputs
        pop_first = first.queue.pop if first.is_newest_first else first.queue.popleft
        pop_second = second.queue.pop if second.is_newest_first else second.queue.popleft
        by_pair, taken, ones, others = self.held, [], [], []
        for _ in range(count):
            one, other = pop_first(), pop_second()
            ones.append(a := one.pair)
            others.append(b := other.pair)
            del by_pair[a], by_pair[b]
            taken.append((one, other))
        if not first.is_reserved:
            self.return_credits(ones, first)
            self.return_credits(others, second)
        return taken
