"""The executor: events in, device operations and peer messages out."""

import hashlib
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ebitflow_agent.drivers import SWAP_FAILED, Batch, Gate, Handover, Herald, Result
from ebitflow_agent.executor.flows import LiveFlow, LiveStep
from ebitflow_agent.executor.gauge import Gauge, basis_of
from ebitflow_agent.executor.holdings import Holdings
from ebitflow_agent.executor.outcomes import Made, Outcomes, Purify
from ebitflow_agent.executor.program import Program
from ebitflow_api.schedule import Flow

_CORRECTIONS = {int(gate): gate for gate in (Gate.X, Gate.Y, Gate.Z)}

_Entry = tuple[LiveFlow, int, int, int, int]
"""A new pair's flow, id, qubit here, birth in microseconds and twirl."""
_Started = tuple[LiveStep, list[tuple[int, int, LiveFlow, int, int]]]
"""A step's attempts: the two input pairs, and the output's flow, birth and qubit here."""
_Answer = tuple[str, Purify, int]
"""A purification's leader, its message and the kept qubit."""


@dataclass(slots=True)
class Output:
    messages: dict[str, Outcomes]
    delivered: list[tuple[int, Flow]]
    """The pairs that went to an application here, each with its flow."""


@lru_cache(maxsize=4096)
def _raw_id_base(link: str) -> int:
    return int.from_bytes(hashlib.sha256(link.encode()).digest()[:8]) >> 3


class Executor:
    """One node's part in making pairs. A tick is:

        batch = executor.begin(now_s, messages_from_peers)
        output = executor.finish(device.execute(batch))

    Every step ends the ids of its inputs and gives its output a new one. So a message can act at
    most once, and only on the pair that its sender meant. Methods take whole lists of pairs,
    because a call for each would cost as much as the work.
    """

    def __init__(self, node: str, rng: random.Random) -> None:
        self.node = node
        self.program = Program(node)
        self.gauge = Gauge()
        self._random = rng.random
        # A random start among 2^61 keeps ids apart between nodes and across restarts.
        self._last_id = rng.getrandbits(61)
        self._holdings = Holdings()
        self._qubits = self._holdings.qubits
        # By pair: what this node made and still waits to hear of.
        self._lent: dict[int, LiveFlow] = {}
        self._unjudged: dict[int, _Entry] = {}
        self._heard_probes: list[tuple[int, int]] = []
        self._swept_id, self._swept_s, self._swept_epoch = self._last_id, 0.0, 0
        self._now_s, self._now_us, self._device_s = 0.0, 0, 0.0
        self._batch = Batch()
        self._outbox: defaultdict[str, Outcomes] = defaultdict(Outcomes)
        self._leaving: list[_Entry] = []
        # What each operation of the batch is for, in its order. Answers precede leads.
        self._swapping: list[_Started] = []
        self._answering: list[_Answer] = []
        self._leading: list[_Started] = []
        self._measuring: list[_Entry] = []
        self._delivering: list[_Entry] = []

    def begin(self, now_s: float, inbox: Iterable[tuple[str, Outcomes]]) -> Batch:
        """Read the peers' messages, start every step that can run, and return the operations."""
        program = self.program
        elapsed_s = max(0.0, now_s - self._now_s) if self._now_s else 0.0
        self._now_s, self._now_us = now_s, int(now_s * 1e6)
        self._sweep()
        for peer, outcomes in inbox:
            self._read(peer, outcomes)
        self._consume()
        for flow in program.paced:
            flow.refill(elapsed_s)
        for flow in program.queued:
            queue, oldest_us = flow.queue, self._now_us - flow.max_age_us
            while queue and (queue[0][1] < oldest_us or flow.retired_s is not None):
                self._discard(queue.popleft()[0], flow)
        for step in program.joins:
            if step.inputs[0].queue and step.inputs[1].queue:
                self._start(step)
        self._batch.generate = {link: step.room() for link, step in program.generators.items()}
        return self._batch

    def finish(self, result: Result | None) -> Output:
        """Take the batch's result, or None if the device failed to give one."""
        swapping, answering, leading = self._swapping, self._answering, self._leading
        measuring, delivering = self._measuring, self._delivering
        self._swapping, self._answering, self._leading = [], [], []
        self._measuring, self._delivering, self._batch = [], [], Batch()
        delivered = []
        if result is None:
            # Whatever the batch touched is written off: sweeps reclaim it at every node.
            for _, started in swapping + leading:
                for attempt in started:
                    attempt[2].refund()
        else:
            self._finish_swaps(swapping, iter(result.swaps))
            self._finish_answers(answering, purified := iter(result.purifications))
            self._finish_leads(leading, purified)
            # The call itself may have been held up until the qubits were dead.
            oldest_us = (result.time_s - self.program.running.t_cut_s) * 1e6
            self._finish_probes(measuring, result.measurements, oldest_us)
            delivered = [
                (pair, flow.spec) for flow, pair, _, born_us, _ in delivering if born_us > oldest_us
            ]
            for herald in result.heralds:
                self._take_herald(herald)
            for link, count in result.offered.items():
                self.gauge.count_heralds(link, count, result.time_s - self._device_s)
            self._device_s = result.time_s
        messages, self._outbox = self._outbox, defaultdict(Outcomes)
        return Output(messages, delivered)

    def _read(self, peer: str, outcomes: Outcomes) -> None:
        self._take_verdicts(outcomes.verdicts)
        self._rename(peer, outcomes.made)
        self._join_purifications(peer, outcomes.purify)
        self._heard_probes += outcomes.probes
        for pair in outcomes.drops:
            self._release(pair)
        self._take_credits(outcomes.credits)

    def _take_credits(self, pairs: Iterable[int]) -> None:
        lent = self._lent
        for pair in pairs:
            if (flow := lent.pop(pair, None)) is not None:
                flow.credits += 1

    def _rename(self, maker: str, rows: Iterable[Made]) -> None:
        qubits, flows, entries = self._qubits, self.program.flows, []
        for row in rows:
            old, pair, flow_id, born_us, twirl, correction = row
            qubit, flow = qubits.pop(old, None), flows.get(flow_id)
            if qubit is None:
                self._holdings.park(old, self._rename, maker, [row])
            elif flow is None or flow.maker != maker:
                self._batch.releases.append(qubit)
            else:
                if correction:
                    self._batch.gates.append((qubit, _CORRECTIONS[correction]))
                entries.append((flow, pair, qubit, born_us, twirl))
        self._enter(entries)

    def _enter(self, entries: Iterable[_Entry]) -> None:
        """Do this end's part for pairs that have just been made."""
        qubits, gates, parked = self._qubits, self._batch.gates, self._holdings.parked
        for flow, pair, qubit, born_us, twirl in entries:
            for gate in flow.gates[twirl]:
                gates.append((qubit, gate))
            if flow.is_paced:
                self._leaving.append((flow, pair, qubit, born_us, twirl))
                if flow.spec.taker == self.node:
                    self._return_credits([pair], flow)
                continue
            qubits[pair] = qubit
            if flow.is_queued_here:
                flow.queue.append((pair, born_us))
            if parked and pair in parked:
                self._holdings.resume(pair)

    def _consume(self) -> None:
        """Measure or hand over the finished pairs. Their age counts now, not when they entered."""
        batch, leaving, self._leaving = self._batch, self._leaving, []
        for entry in leaving:
            flow, pair, qubit, born_us, _ = entry
            if self._now_us - born_us > flow.max_age_us:
                batch.releases.append(qubit)
            elif (spec := flow.spec).use == "probe":
                batch.measurements.append((qubit, basis_of(pair)))
                self._measuring.append(entry)
            else:
                batch.handovers.append(Handover(qubit, pair, spec.request, spec.protocol))
                self._delivering.append(entry)

    def _release(self, pair: int) -> None:
        qubit = self._qubits.pop(pair, None)
        if qubit is None:
            self._holdings.park(pair, self._release, pair)
        else:
            self._batch.releases.append(qubit)

    def _discard(self, pair: int, flow: LiveFlow) -> None:
        self._release(pair)
        self._outbox[flow.other_end].drops.append(pair)
        self._return_credits([pair], flow)

    def _return_credits(self, pairs: Iterable[int], flow: LiveFlow) -> None:
        if flow.maker == self.node:
            self._take_credits(pairs)
        else:
            self._outbox[flow.maker].credits += pairs

    def _start(self, step: LiveStep) -> None:
        first, second = step.inputs
        flows = step.assign(min(len(first.queue), len(second.queue)))
        if not flows:
            return
        qubits, is_swap, batch = self._qubits, step.spec.op == "swap", self._batch
        operations = batch.swaps if is_swap else batch.purifications
        pop_first, pop_second = first.queue.popleft, second.queue.popleft
        firsts, seconds, started = [], [], []
        for flow in flows:
            a, born_us = pop_first()
            b, b_born_us = pop_second()
            if a not in qubits or b not in qubits:
                self._discard(a, first)
                self._discard(b, second)
                flow.refund()
                continue
            firsts.append(a)
            seconds.append(b)
            qubit = qubits.pop(a)
            operations.append((qubit, qubits.pop(b)))
            if is_swap and b_born_us < born_us:
                born_us = b_born_us
            started.append((a, b, flow, born_us, qubit))
        (self._swapping if is_swap else self._leading).append((step, started))
        self._return_credits(firsts, first)
        self._return_credits(seconds, second)

    def _finish_swaps(self, swapping: list[_Started], outcomes: Iterator[int]) -> None:
        lent, draw, pair = self._lent, self._random, self._last_id
        for step, started in swapping:
            left, right = (self._outbox[flow.other_end] for flow in step.inputs)
            for a, b, flow, born_us, _ in started:
                correction = next(outcomes)
                if correction == SWAP_FAILED:
                    left.drops.append(a)
                    right.drops.append(b)
                    flow.refund()
                    continue
                pair += 1
                lent[pair] = flow
                twirl = int(3 * draw()) if flow.is_twirled else 0
                left.made.append((a, pair, flow.id, born_us, twirl, 0))
                right.made.append((b, pair, flow.id, born_us, twirl, correction))
        self._last_id = pair

    def _finish_leads(self, leading: list[_Started], outcomes: Iterator[int]) -> None:
        lent, unjudged, draw, pair = self._lent, self._unjudged, self._random, self._last_id
        for step, started in leading:
            told = self._outbox[step.inputs[0].other_end].purify
            for kept, spent, flow, born_us, qubit in started:
                pair += 1
                lent[pair] = flow
                twirl = int(3 * draw()) if flow.is_twirled else 0
                unjudged[pair] = (flow, pair, qubit, born_us, twirl)
                told.append((kept, spent, pair, flow.id, born_us, twirl, next(outcomes)))
        self._last_id = pair

    def _join_purifications(self, leader: str, rows: Iterable[Purify]) -> None:
        qubits, operations, answering = self._qubits, self._batch.purifications, self._answering
        for row in rows:
            kept, spent = row[0], row[1]
            if kept in qubits and spent in qubits and kept != spent:
                qubit = qubits.pop(kept)
                operations.append((qubit, qubits.pop(spent)))
                answering.append((leader, row, qubit))
            else:
                missing = spent if kept in qubits else kept
                self._holdings.park(missing, self._join_purifications, leader, [row])

    def _finish_answers(self, answering: list[_Answer], outcomes: Iterator[int]) -> None:
        flows, outbox, entries = self.program.flows, self._outbox, []
        for leader, (_, _, pair, flow_id, born_us, twirl, leaders_outcome), qubit in answering:
            flow = flows.get(flow_id)
            if next(outcomes) == leaders_outcome and flow is not None and flow.maker == leader:
                outbox[leader].verdicts.append((pair, 1))
                entries.append((flow, pair, qubit, born_us, twirl))
            else:
                outbox[leader].verdicts.append((pair, 0))
                self._batch.releases.append(qubit)
        self._enter(entries)

    def _take_verdicts(self, verdicts: Iterable[tuple[int, int]]) -> None:
        unjudged, entries = self._unjudged, []
        for pair, agreed in verdicts:
            if (entry := unjudged.pop(pair, None)) is None:
                continue
            if agreed:
                entries.append(entry)
            else:
                self._batch.releases.append(entry[2])
                if self._lent.pop(pair, None):
                    entry[0].refund()
        self._enter(entries)

    def _take_herald(self, herald: Herald) -> None:
        first = _raw_id_base(herald.link) + herald.first_serial
        raws = range(first, first + len(herald.qubits))
        step = self.program.generators.get(herald.link)
        if step is None:
            self._qubits.update(zip(raws, herald.qubits, strict=True))
            if parked := self._holdings.parked:
                for raw in filter(parked.__contains__, raws):
                    self._holdings.resume(raw)
            return
        flows = step.assign(len(raws))
        told, born_us = self._outbox[step.outputs[0].other_end], int(herald.time_s * 1e6)
        lent, draw, pair, entries = self._lent, self._random, self._last_id, []
        for flow, raw, qubit in zip(flows, raws, herald.qubits, strict=False):
            pair += 1
            lent[pair] = flow
            twirl = int(3 * draw()) if flow.is_twirled else 0
            if flow.is_paced and flow.spec.use == "probe":
                self.gauge.open_probe(pair, herald.link)
            told.made.append((raw, pair, flow.id, born_us, twirl, 0))
            entries.append((flow, pair, qubit, born_us, twirl))
        self._last_id = pair
        self._enter(entries)
        told.drops += raws[len(flows) :]
        self._batch.releases += herald.qubits[len(flows) :]

    def _finish_probes(
        self, measuring: list[_Entry], outcomes: Sequence[int], oldest_us: float
    ) -> None:
        for (flow, pair, _, born_us, _), outcome in zip(measuring, outcomes, strict=True):
            if born_us <= oldest_us:
                continue
            if flow.maker == self.node:
                self.gauge.take_own(pair, outcome)
            else:
                self._outbox[flow.maker].probes.append((pair, outcome))
        # The other end's outcome can be heard before this tick's device call, but no earlier.
        self.gauge.take_others(self._heard_probes)
        self._heard_probes.clear()

    def _sweep(self) -> None:
        """Reclaim what lost messages and dead peers left behind: it is older than t_cut."""
        schedule = self.program.running
        due = self._now_s - self._swept_s > schedule.t_cut_s
        if due or schedule.epoch != self._swept_epoch:
            self._swept_epoch = schedule.epoch
            self.program.retire(self._now_s)
            # A flow that returns after its partner's restart must not wait for credits that died.
            self._take_credits([p for p, flow in self._lent.items() if flow.retired_s is not None])
        if not due:
            return
        self._batch.releases += self._holdings.sweep()
        self._take_credits([pair for pair in self._lent if pair <= self._swept_id])
        for pair in [pair for pair in self._unjudged if pair <= self._swept_id]:
            self._batch.releases.append(self._unjudged.pop(pair)[2])
        self.gauge.forget(self._swept_id)
        self._swept_id, self._swept_s = self._last_id, self._now_s
