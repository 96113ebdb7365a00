"""The executor: events in, device operations and peer messages out."""

import math
import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from ebitflow_agent.drivers import (
    Batch,
    Event,
    Herald,
    ReservedPair,
    Result,
    RuleRunner,
)
from ebitflow_agent.executor.delivery.accounts import Accounts, Delivery
from ebitflow_agent.executor.delivery.endpoint import Endpoint
from ebitflow_agent.executor.device.clocks import STEP_S, DeviceClock, PeerClocks
from ebitflow_agent.executor.device.health import Health
from ebitflow_agent.executor.device.results import BadResult, NewPairs, checked_result
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.rules.events import EventReader
from ebitflow_agent.executor.rules.writer import RuleWriter
from ebitflow_agent.executor.state.flows import LiveStep
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.executor.steps.links import Links
from ebitflow_agent.executor.steps.purifications import Purifications
from ebitflow_agent.executor.steps.runs import Runs
from ebitflow_agent.executor.steps.swaps import Swaps
from ebitflow_api.v1.control_pb2 import DeviceHealth

_MAX_UNREAD = 4096
"""A full inbox drops its oldest message, whose pairs are the nearest to expiring anyway."""


@dataclass(slots=True)
class Output:
    messages: dict[str, Outcomes]
    delivered: Sequence[Delivery]


_NOTHING = Output({}, ())


class Executor:
    """One node's part in making pairs. Real time and virtual time run the same round:

        batch = executor.begin(device_s, host_s)
        output = executor.finish(None if batch is None else result_or_exception(batch))

    The next round is due at `due_s()`, or as soon as `receive`, `take_heralds` or `take_events` brings news, but
    not within `health.pause_s`.

    Every step ends the ids of its inputs and gives its output a new one. So a message can act at
    most once, and only on the pair that its sender meant.
    """

    def __init__(self, node: str, rng: random.Random, secret: random.Random | None = None) -> None:
        """`secret` draws the bases of applications, and is the operating system's by default."""
        self.node = node
        self._state = state = Node(node, rng)
        self.program = state.program
        self.gauge = Gauge()
        self.health = Health()
        self.clock, self._peer_clocks = DeviceClock(), PeerClocks()
        self._new_pairs = NewPairs()
        self._links = Links(state, self.gauge)
        self._runs = Runs(state)
        self._swaps = Swaps(state)
        self._purifications = Purifications(state)
        self.accounts = Accounts(state)
        secret = secret or random.SystemRandom()
        self._endpoint = Endpoint(state, self.gauge, self.accounts, secret)
        self._writer = RuleWriter(state, self._endpoint.measurement_for)
        self._reader = EventReader(state, self.gauge, self._writer, self._runs.take_own_swap)
        self._runner = RuleRunner(secret.random)
        """It has no rules while the device runs them."""
        self._are_rules_on_device = False
        self._must_give_rules = False
        self._inbox: deque[tuple[str, Outcomes]] = deque(maxlen=_MAX_UNREAD)
        self._heralded: list[ReservedPair] = []
        self._reported: list[Event] = []
        self._swept_id, self._sweep_s, self._epoch = state.last_id, 0.0, 0
        self._host_s = 0.0
        # The device may hold qubits of an earlier agent, and the peers their other halves.
        self._must_reset = self._must_tell_of_reset = True

    def receive(self, peer: str, outcomes: Outcomes, device_s: float) -> bool:
        """Keep a peer's message for the next round, and return whether that is due now."""
        if outcomes.sent_s is not None and self.clock.is_set:
            skew_s = self._peer_clocks.skew_s(peer, outcomes.sent_s, device_s)
            outcomes = outcomes.later_by(skew_s) if skew_s else outcomes
        self._inbox.append((peer, outcomes))
        return bool(self.program.reserving)

    def take_heralds(self, answer: Sequence[ReservedPair] | Exception) -> bool:
        """Keep what `heralded()` returned or raised for the next round. Return if it was good."""
        return self._take_news(answer, self._new_pairs.take_reserved, self._heralded)

    def take_events(self, answer: Sequence[Event] | Exception) -> bool:
        """Likewise for `reported()`."""
        return self._take_news(answer, self._new_pairs.take_events, self._reported)

    def _take_news(
        self, answer: object, check: Callable[[object, list[Any]], None], into: list[Any]
    ) -> bool:
        if not isinstance(answer, Exception):
            try:
                check(answer, into)
                return True
            except BadResult as error:
                answer = error
        self.health.note_failure(answer, self._host_s)
        # Qubits whose news was lost would block their reservations until t_cut.
        if self.program.reserving:
            self._must_reset = self._must_tell_of_reset = True
        return False

    def device_health(self, host_s: float) -> DeviceHealth:
        """For one heartbeat."""
        return DeviceHealth(
            failed_calls=self.health.failed_calls,
            fault=self.health.fault(host_s),
            clock_steps=self.health.clock_steps,
            lags_s=self._peer_clocks.report(),
        )

    def begin(self, device_s: float, host_s: float, *, must_call: bool = False) -> Batch | None:
        """Read the news, start every step that can run, and return the operations, if any."""
        state, program, runner, batch = self._state, self.program, self._runner, self._state.batch
        last_s, state.now_s, self._host_s = state.steady_s, device_s, host_s
        if step_s := self.clock.step_s(device_s, host_s):
            self._survive_clock_step(step_s)
        state.steady_s = device_s - self.clock.stepped_s
        if program.has_changed:
            program.has_changed = False
            self.accounts.follow_schedules()
            if program.running.epoch != self._epoch:
                self._follow_schedule()
            self._must_give_rules |= self._writer.rewrite()
        if state.steady_s >= self._sweep_s:
            self._sweep()
        if self._must_reset:
            self._reset()
        elif device_s < self._reader.valid_from_s - STEP_S:
            # The reset's answer had a wrong time, or the clock has stepped back since.
            self._reader.valid_from_s = device_s
        if self._reported:
            self._reader.read(self._reported)
            self._reported.clear()
        if self._heralded:
            runner.take_pairs(self._heralded, batch, device_s)
            self._heralded.clear()
            self._reader.read(runner.take_events())
        while self._inbox:
            self._read(*self._inbox.popleft())
        if state.cutoffs and state.cutoffs[0][0] <= device_s:
            state.cut_off()
        if state.finished:
            self._endpoint.start()
        if ready := state.ready:
            state.ready = []
            self._start(ready)
        if program.is_periodic or program.queued:
            self._run_credited(max(0.0, state.steady_s - last_s) if last_s else 0.0)
        if self._purifications.leading:
            self._purifications.complete_batch()
        if self._must_give_rules:
            batch.rules, self._must_give_rules = self._writer.rules, False
        if not self._are_rules_on_device and program.can_reserve:
            runner.start(batch, device_s)
            self._reader.read(runner.take_events())
        return batch if must_call or program.is_periodic or self._has_operations() else None

    def finish(self, answer: Result | Exception | None) -> Output:
        """Take what the device returned or raised, or None if `begin` gave no batch."""
        state, accounts = self._state, self.accounts
        if answer is not None:
            self._take_answer(answer)
        is_due = accounts.touched or state.steady_s >= accounts.due_s
        delivered = accounts.settle() if is_due else ()
        if not (state.outbox or delivered):
            return _NOTHING
        messages, state.outbox = state.outbox, defaultdict(Outcomes)
        if self.clock.is_set:
            for outcomes in messages.values():
                outcomes.sent_s = state.now_s
        return Output(messages, delivered)

    def due_s(self) -> float:
        """The device time of the next round, unless news comes first."""
        state, program = self._state, self.program
        is_hurried = program.reserving or self.health.failures_in_a_row
        if program.has_changed or (is_hurried and self._has_operations()):
            return -math.inf
        due_s = min(
            state.next_cutoff_s(),
            self._runner.due_s,
            # Rounding must not bring the round just too soon.
            self.accounts.due_s + self.clock.stepped_s + 1e-6 * bool(self.clock.stepped_s),
        )
        if not program.is_periodic:
            return due_s
        # All nodes keep to one grid of device time, so what one says in a period is there for the
        # others' next.
        tick_s = program.running.tick_s
        return min(due_s, (math.floor(state.now_s / tick_s + 0.25) + 1) * tick_s)

    def _has_operations(self) -> bool:
        state, batch = self._state, self._state.batch
        return bool(
            batch.swaps
            or batch.releases
            or batch.handovers
            or batch.readouts
            or batch.purifications
            or batch.gates
            or batch.measurements
            or batch.reservations is not None
            or batch.rules is not None
            or batch.enqueue
            or batch.reset
            or batch.repeat_heralds
            or self._must_give_rules
            or self._must_reset
            or self._endpoint.taken
            or state.finished
            or state.ready
        )

    def _take_answer(self, answer: Result | Exception) -> None:
        state = self._state
        batch, state.batch = state.batch, Batch()
        heralds: list[Herald] = []
        try:
            if isinstance(answer, Exception):
                self._take_failure(batch, answer)
            else:
                if isinstance(answer, Result):
                    repeats = batch.repeat_heralds
                    self._new_pairs.take_heralds(answer.heralds, heralds, may_repeat=repeats)
                self._take_result(batch, checked_result(batch, answer))
        except BadResult as error:
            self._take_failure(batch, error)
        for herald in heralds:
            self._links.take_herald(herald)

    def _take_result(self, batch: Batch, result: Result) -> None:
        if not self._are_rules_on_device:
            self._runner.finish(result)
        elif result.rules_version != self._writer.rules.version:
            # Nobody knows what has become of the qubits in its queues.
            self._must_reset = self._must_tell_of_reset = True
            raise BadResult("Result.rules_version shows that the device refused or lost its rules")
        self.health.failures_in_a_row, self.clock.is_set = 0, True
        self._end_operations(result)
        if batch.reset:
            self._reader.valid_from_s = result.time_s
            self._tell_of_reset()
        if self.program.is_periodic:
            self._links.measure(result)

    def _take_failure(self, batch: Batch, error: Exception) -> None:
        """The call may or may not have run, so no qubit that it names is in a known state."""
        state = self._state
        self.health.note_failure(error, self._host_s)
        self.health.failures_in_a_row += 1
        touched = [
            *chain.from_iterable(batch.swaps + batch.purifications),
            *(qubit for qubit, _ in (*batch.gates, *batch.measurements)),
            *(handover.qubit for handover in batch.handovers),
            *(entry.qubit for entry in batch.enqueue),
            *batch.releases,
        ]
        result = Result(
            state.now_s,
            swaps=[0] * len(batch.swaps),
            purifications=[0] * len(batch.purifications),
            measurements=[0] * len(batch.measurements),
            lost=touched,
        )
        self._runner.finish(None)
        self._end_operations(result)
        state.batch.repeat_heralds = True
        self._must_reset |= batch.reset
        self._must_give_rules |= self._are_rules_on_device
        self._links.skip_measurement()

    def _end_operations(self, result: Result) -> None:
        state, purifications, endpoint = self._state, self._purifications, self._endpoint
        if result.lost or state.lost:
            state.write_off(result.lost)
        # The call itself may have been held up until its qubits were dead.
        state.dead_before_us = (result.time_s - self.program.running.t_cut_s) * 1e6
        # This comes first, since the others may add measurements to the next batch.
        if endpoint.readings or endpoint.taken:
            endpoint.finish(result.measurements[: len(endpoint.readings)])
        if self._swaps.started:
            self._swaps.finish(iter(result.swaps))
        if purifications.answering or purifications.leading:
            purifications.finish(iter(result.purifications))
        self._reader.read(self._runner.take_events())

    def _reset(self) -> None:
        self._state.discard_all()
        self._state.batch.reset, self._must_reset = True, False
        self._reader.valid_from_s = math.inf
        self._must_give_rules = self._writer.rules.version != 0
        if self._are_rules_on_device:
            # The agent may have run them until now.
            self._runner.start(Batch(reset=True), self._state.now_s)
            self._runner.finish(None)

    def _tell_of_reset(self) -> None:
        peers = self.program.running.peers
        if self._must_tell_of_reset and peers and not self._must_reset:
            self._must_tell_of_reset = False
            for peer in peers:
                self._state.outbox[peer].has_reset = True

    def _survive_clock_step(self, step_s: float) -> None:
        """The ages of qubits cannot be known any more, and neither can the peers' lags."""
        self.health.note_clock_step(step_s)
        self._state.discard_all()
        self._peer_clocks.forget()
        self._links.skip_measurement()

    def _read(self, peer: str, outcomes: Outcomes) -> None:
        if outcomes.has_reset and outcomes.sent_s is not None:
            self._state.forget_peer(peer, outcomes.sent_s)
        if outcomes.verdicts:
            self._purifications.take_verdicts(peer, outcomes.verdicts)
        if outcomes.made:
            self._swaps.take_made(peer, outcomes.made)
        if outcomes.tracks:
            self._runs.take_tracks(peer, outcomes.tracks)
        if outcomes.swaps:
            self._runs.take_swaps(peer, outcomes.swaps)
        if outcomes.purify:
            self._purifications.take_requests(peer, outcomes.purify)
        for pair, outcome in outcomes.probes:
            self.gauge.take_outcome(pair, peer, outcome, is_own=False)
        if outcomes.drops:
            self._runs.take_drops(peer, outcomes.drops)
        if outcomes.credits:
            self._state.take_credits(outcomes.credits, peer)
        if outcomes.checks:
            self.accounts.take_their_probes(peer, outcomes.checks)
        if outcomes.statements:
            self.accounts.hear(peer, outcomes.statements)

    def _start(self, steps: Iterable[LiveStep]) -> None:
        for step in steps:
            if step.inputs[0].queue and step.inputs[1].queue and (count := step.attempts()):
                (self._swaps if step.is_swap else self._purifications).start(step, count)

    def _run_credited(self, elapsed_s: float) -> None:
        state, program = self._state, self.program
        for flow in program.paced:
            flow.refill(elapsed_s)
        now_us = int(state.now_s * 1e6)
        for flow in program.queued:
            queue, oldest_us = flow.queue, now_us - flow.max_age_us
            while queue and (queue[0].born_us < oldest_us or flow.is_retired):
                state.discard(queue[0])
        self._start(program.joins)
        state.batch.generate = {link: step.room() for link, step in program.generators.items()}

    def _follow_schedule(self) -> None:
        state, program = self._state, self.program
        self._epoch = program.running.epoch
        self._sweep_s = min(self._sweep_s, state.steady_s + program.running.t_cut_s)
        self._retire()
        self._tell_of_reset()
        self._links.follow_schedule()
        state.discard_where(lambda held: held.flow.is_reserved and held.flow.is_retired)
        if program.running.rules_on_device != self._are_rules_on_device:
            self._are_rules_on_device, self._must_reset = program.running.rules_on_device, True

    def _retire(self) -> None:
        state = self._state
        self.program.retire(state.steady_s)
        # A flow that returns after its partner's restart must not wait for credits that died.
        state.take_credits([pair for pair, flow in state.lent.items() if flow.is_retired])

    def _sweep(self) -> None:
        """Reclaim what lost messages and dead peers left behind: it is older than t_cut."""
        state = self._state
        self._retire()
        for held in state.qubits.sweep():
            if state.held.get(held.pair) is held and held.qubit not in state.measured:
                (state.discard if held.flow.step else state.release)(held)
        state.take_credits([pair for pair in state.lent if pair <= self._swept_id])
        for part in (self._purifications, self.gauge, self.accounts):
            part.sweep()
        self._swept_id = state.last_id
        self._sweep_s = state.steady_s + self.program.running.t_cut_s
