"""The executor: events in, device operations and peer messages out."""

import hashlib
import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ebitflow_agent.drivers import SWAP_FAILED, Basis, Batch, Gate, Handover, Herald, Result
from ebitflow_agent.executor.flows import LiveFlow, LiveStep
from ebitflow_agent.executor.gauge import Gauge
from ebitflow_agent.executor.holdings import Holdings
from ebitflow_agent.executor.outcomes import Made, Outcomes, Purify
from ebitflow_agent.executor.program import Program
from ebitflow_api.schedule import Flow
from ebitflow_api.v1.telemetry import LinkReport

_BASES = tuple(Basis)
_CORRECTIONS = {int(gate): gate for gate in (Gate.X, Gate.Y, Gate.Z)}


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
    most once, and only on the pair that its sender meant.
    """

    def __init__(self, node: str, rng: random.Random) -> None:
        self.node = node
        self.program = Program(node)
        self._random = rng.random
        # A random start among 2^61 keeps ids apart between nodes and across restarts.
        self._last_id = rng.getrandbits(61)
        self._holdings = Holdings()
        self._qubits = self._holdings.qubits
        self._gauges: dict[str, Gauge] = {}
        # By pair: what this node made and still waits to hear of.
        self._lent: dict[int, LiveFlow] = {}
        self._unjudged: dict[int, tuple[LiveFlow, int, int, int]] = {}
        self._probes: dict[int, tuple[Gauge, int | None]] = {}
        self._heard_probes: list[tuple[int, int]] = []
        self._swept_id, self._swept_s, self._swept_epoch = self._last_id, 0.0, 0
        self._now_s, self._now_us, self._device_s = 0.0, 0, 0.0
        self._batch = Batch()
        self._outbox: defaultdict[str, Outcomes] = defaultdict(Outcomes)
        self._delivered: list[tuple[int, Flow]] = []
        # What each operation of the batch is for, in its order. Answers precede leads.
        self._swapping: list[tuple[LiveStep, int, int, LiveFlow, int]] = []
        self._answering: list[tuple[str, Purify, int]] = []
        self._leading: list[tuple[int, int, LiveFlow, int, int]] = []
        self._measuring: list[tuple[int, LiveFlow]] = []

    def begin(self, now_s: float, inbox: Iterable[tuple[str, Outcomes]]) -> Batch:
        """Read the peers' messages, start every step that can run, and return the operations."""
        program = self.program
        elapsed_s = max(0.0, now_s - self._now_s) if self._now_s else 0.0
        self._now_s, self._now_us = now_s, int(now_s * 1e6)
        self._sweep()
        for peer, outcomes in inbox:
            self._read(peer, outcomes)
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
        measuring, delivered = self._measuring, self._delivered
        self._swapping, self._answering, self._leading = [], [], []
        self._measuring, self._delivered, self._batch = [], [], Batch()
        if result is None:
            # Whatever the batch touched is written off: sweeps reclaim it at every node.
            delivered = []
            for flow in [swap[3] for swap in swapping] + [lead[2] for lead in leading]:
                flow.refund()
        else:
            self._finish_swaps(swapping, result.swaps)
            self._finish_answers(answering, result.purifications[: len(answering)])
            self._finish_leads(leading, result.purifications[len(answering) :])
            self._finish_probes(measuring, result.measurements)
            for herald in result.heralds:
                self._take_herald(herald)
            for link, count in result.offered.items():
                self._gauge(link).count_heralds(count, result.time_s - self._device_s)
            self._device_s = result.time_s
        messages, self._outbox = self._outbox, defaultdict(Outcomes)
        return Output(messages, delivered)

    def reports(self) -> tuple[LinkReport, ...]:
        """What was measured on the links that this node leads, since the last call."""
        return tuple(filter(None, (gauge.report() for gauge in self._gauges.values())))

    def _gauge(self, link: str) -> Gauge:
        if link not in self._gauges:
            self._gauges[link] = Gauge(link)
        return self._gauges[link]

    def _read(self, peer: str, outcomes: Outcomes) -> None:
        for pair, agreed in outcomes.verdicts:
            self._take_verdict(pair, agreed)
        for made in outcomes.made:
            self._rename(peer, made)
        for purify in outcomes.purify:
            self._join_purification(peer, purify)
        self._heard_probes += outcomes.probes
        for pair in outcomes.drops:
            self._release(pair)
        for pair in outcomes.credits:
            if flow := self._lent.pop(pair, None):
                flow.credits += 1

    def _rename(self, maker: str, made: Made) -> None:
        old, pair, flow_id, born_us, twirl, correction = made
        qubit = self._qubits.pop(old, None)
        if qubit is None:
            self._holdings.park(old, self._rename, maker, made)
            return
        flow = self.program.flows.get(flow_id)
        if flow is None or flow.maker != maker:
            self._batch.releases.append(qubit)
            return
        if correction:
            self._batch.gates.append((qubit, _CORRECTIONS[correction]))
        self._enter(flow, pair, qubit, born_us, twirl)

    def _enter(self, flow: LiveFlow, pair: int, qubit: int, born_us: int, twirl: int) -> None:
        """Do this end's part for a pair that has just been made."""
        for gate in flow.gates[twirl]:
            self._batch.gates.append((qubit, gate))
        if flow.is_paced:
            self._consume(flow, pair, qubit, born_us)
            return
        self._qubits[pair] = qubit
        if flow.is_queued_here:
            flow.queue.append((pair, born_us))
        if pair in self._holdings.parked:
            self._holdings.resume(pair)

    def _consume(self, flow: LiveFlow, pair: int, qubit: int, born_us: int) -> None:
        spec = flow.spec
        if self._now_us - born_us > flow.max_age_us:
            self._batch.releases.append(qubit)
        elif spec.use == "probe":
            self._batch.measurements.append((qubit, _BASES[pair % 3]))
            self._measuring.append((pair, flow))
        else:
            self._batch.handovers.append(Handover(qubit, pair, spec.request, spec.protocol))
            self._delivered.append((pair, spec))
        if spec.taker == self.node:
            self._return_credit(pair, flow)

    def _release(self, pair: int) -> None:
        qubit = self._qubits.pop(pair, None)
        if qubit is None:
            self._holdings.park(pair, self._release, pair)
        else:
            self._batch.releases.append(qubit)

    def _discard(self, pair: int, flow: LiveFlow) -> None:
        self._release(pair)
        self._outbox[flow.other_end].drops.append(pair)
        self._return_credit(pair, flow)

    def _return_credit(self, pair: int, flow: LiveFlow) -> None:
        if flow.maker != self.node:
            self._outbox[flow.maker].credits.append(pair)
        elif self._lent.pop(pair, None):
            flow.credits += 1

    def _start(self, step: LiveStep) -> None:
        first, second = step.inputs
        qubits, is_swap = self._qubits, step.spec.op == "swap"
        for flow in step.assign(min(len(first.queue), len(second.queue))):
            (a, a_born_us), (b, b_born_us) = first.queue.popleft(), second.queue.popleft()
            if a not in qubits or b not in qubits:
                self._discard(a, first)
                self._discard(b, second)
                flow.refund()
                continue
            self._return_credit(a, first)
            self._return_credit(b, second)
            qubit = qubits.pop(a)
            if is_swap:
                self._batch.swaps.append((qubit, qubits.pop(b)))
                born_us = a_born_us if a_born_us < b_born_us else b_born_us
                self._swapping.append((step, a, b, flow, born_us))
            else:
                self._batch.purifications.append((qubit, qubits.pop(b)))
                self._leading.append((a, b, flow, a_born_us, qubit))

    def _finish_swaps(
        self, swapping: list[tuple[LiveStep, int, int, LiveFlow, int]], outcomes: Sequence[int]
    ) -> None:
        outbox = self._outbox
        for (step, a, b, flow, born_us), correction in zip(swapping, outcomes, strict=True):
            left, right = outbox[step.inputs[0].other_end], outbox[step.inputs[1].other_end]
            if correction == SWAP_FAILED:
                left.drops.append(a)
                right.drops.append(b)
                flow.refund()
                continue
            pair = self._last_id = self._last_id + 1
            self._lent[pair] = flow
            twirl = int(3 * self._random())
            left.made.append((a, pair, flow.id, born_us, twirl, 0))
            right.made.append((b, pair, flow.id, born_us, twirl, correction))

    def _finish_leads(
        self, leading: list[tuple[int, int, LiveFlow, int, int]], outcomes: Sequence[int]
    ) -> None:
        for (kept, spent, flow, born_us, qubit), outcome in zip(leading, outcomes, strict=True):
            pair = self._last_id = self._last_id + 1
            twirl = int(3 * self._random())
            self._lent[pair] = flow
            self._unjudged[pair] = (flow, born_us, twirl, qubit)
            row = (kept, spent, pair, flow.id, born_us, twirl, outcome)
            self._outbox[flow.other_end].purify.append(row)

    def _join_purification(self, leader: str, purify: Purify) -> None:
        kept, spent, qubits = purify[0], purify[1], self._qubits
        if kept in qubits and spent in qubits and kept != spent:
            qubit = qubits.pop(kept)
            self._batch.purifications.append((qubit, qubits.pop(spent)))
            self._answering.append((leader, purify, qubit))
        else:
            missing = spent if kept in qubits else kept
            self._holdings.park(missing, self._join_purification, leader, purify)

    def _finish_answers(
        self, answering: list[tuple[str, Purify, int]], outcomes: Sequence[int]
    ) -> None:
        for (leader, purify, qubit), outcome in zip(answering, outcomes, strict=True):
            _, _, pair, flow_id, born_us, twirl, leaders_outcome = purify
            flow = self.program.flows.get(flow_id)
            if flow is not None and flow.maker == leader and outcome == leaders_outcome:
                self._outbox[leader].verdicts.append((pair, 1))
                self._enter(flow, pair, qubit, born_us, twirl)
            else:
                self._outbox[leader].verdicts.append((pair, 0))
                self._batch.releases.append(qubit)

    def _take_verdict(self, pair: int, agreed: int) -> None:
        waiting = self._unjudged.pop(pair, None)
        if waiting is None:
            return
        flow, born_us, twirl, qubit = waiting
        if agreed:
            self._enter(flow, pair, qubit, born_us, twirl)
        else:
            self._batch.releases.append(qubit)
            if self._lent.pop(pair, None):
                flow.refund()

    def _take_herald(self, herald: Herald) -> None:
        first = _raw_id_base(herald.link) + herald.first_serial
        raws = range(first, first + len(herald.qubits))
        step = self.program.generators.get(herald.link)
        if step is None:
            self._qubits.update(zip(raws, herald.qubits, strict=True))
            for raw in filter(self._holdings.parked.__contains__, raws):
                self._holdings.resume(raw)
            return
        flows = step.assign(len(raws))
        told, born_us = self._outbox[step.outputs[0].other_end], int(herald.time_s * 1e6)
        for flow, raw, qubit in zip(flows, raws, herald.qubits, strict=False):
            pair = self._last_id = self._last_id + 1
            self._lent[pair] = flow
            twirl = int(3 * self._random())
            if flow.spec.use == "probe":
                self._probes[pair] = (self._gauge(herald.link), None)
            told.made.append((raw, pair, flow.id, born_us, twirl, 0))
            self._enter(flow, pair, qubit, born_us, twirl)
        told.drops += raws[len(flows) :]
        self._batch.releases += herald.qubits[len(flows) :]

    def _finish_probes(
        self, measuring: list[tuple[int, LiveFlow]], outcomes: Sequence[int]
    ) -> None:
        for (pair, flow), outcome in zip(measuring, outcomes, strict=True):
            if flow.maker != self.node:
                self._outbox[flow.maker].probes.append((pair, outcome))
            elif pair in self._probes:
                self._probes[pair] = (self._probes[pair][0], outcome)
        # The other end's outcome can be heard before this tick's device call, but no earlier.
        for pair, outcome in self._heard_probes:
            gauge, own_outcome = self._probes.pop(pair, (None, None))
            if gauge is not None and own_outcome is not None:
                gauge.count_probe(pair % 3, outcome != own_outcome)
        self._heard_probes.clear()

    def _sweep(self) -> None:
        """Reclaim what lost messages and dead peers left behind: it is older than t_cut."""
        schedule = self.program.running
        due = self._now_s - self._swept_s > schedule.t_cut_s
        if due or schedule.epoch != self._swept_epoch:
            self._swept_epoch = schedule.epoch
            self.program.retire(self._now_s)
        if not due:
            return
        self._batch.releases += self._holdings.sweep()
        for pair in [pair for pair in self._lent if pair <= self._swept_id]:
            self._lent.pop(pair).credits += 1
        for pair in [pair for pair in self._unjudged if pair <= self._swept_id]:
            self._batch.releases.append(self._unjudged.pop(pair)[3])
        self._probes = {pair: p for pair, p in self._probes.items() if pair > self._swept_id}
        self._swept_id, self._swept_s = self._last_id, self._now_s
