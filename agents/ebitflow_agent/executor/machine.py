"""The executor: events in, device operations and peer messages out."""

import math
import random
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ebitflow_agent.drivers import (
    Batch,
    Result,
    RuleRunner,
)
from ebitflow_agent.executor.calls import DeviceCalls
from ebitflow_agent.executor.delivery.accounts import Accounts, Delivery
from ebitflow_agent.executor.delivery.endpoint import Endpoint
from ebitflow_agent.executor.device.clocks import DeviceClock, PeerClocks
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.rules.events import EventReader
from ebitflow_agent.executor.rules.turns import TurnEnds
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

    The next round is due at `due_s()`, or as soon as `receive` or `device` takes news, but not
    within `health.pause_s`.

    Every step ends the ids of its inputs and gives its output a new one. So a message can act at
    most once, and only on the pair that its sender meant.
    """

    def __init__(self, node: str, rng: random.Random, secret: random.Random | None = None) -> None:
        """`secret` draws the bases of applications, and is the operating system's by default."""
        self.node = node
        self._state = state = Node(node, rng)
        self.program = state.program
        self.gauge = Gauge()
        self.clock, self._peer_clocks = DeviceClock(), PeerClocks()
        self._links = Links(state, self.gauge)
        self._runs = Runs(state)
        self._swaps = Swaps(state)
        self._purifications = Purifications(state)
        self.accounts = Accounts(state)
        secret = secret or random.SystemRandom()
        self._endpoint = Endpoint(state, self.gauge, self.accounts, secret)
        writer = RuleWriter(state, self._endpoint.measurement_for)
        self._turns = TurnEnds(state, writer)
        reader = EventReader(state, self.gauge, writer, self._runs.take_own_swap)
        self.device = DeviceCalls(state, writer, reader, RuleRunner(secret.random))
        self.health = self.device.health
        self._inbox: deque[tuple[str, Outcomes]] = deque(maxlen=_MAX_UNREAD)
        self._swept_id, self._sweep_s, self._epoch = state.last_id, 0.0, 0
        self._has_called = False
        """Whether the last round called the device, whose answer alone can leave work over."""

    def receive(self, peer: str, outcomes: Outcomes, device_s: float) -> bool:
        """Keep a peer's message for the next round, and return whether that is due now."""
        if outcomes.sent_s is not None and self.clock.is_set:
            skew_s = self._peer_clocks.skew_s(peer, outcomes.sent_s, device_s)
            outcomes = outcomes.later_by(skew_s) if skew_s else outcomes
        self._inbox.append((peer, outcomes))
        return bool(self.program.reserving)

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
        state, program, device = self._state, self.program, self.device
        last_s, state.now_s, state.host_s = state.steady_s, device_s, host_s
        if step_s := self.clock.step_s(device_s, host_s):
            self._survive_clock_step(step_s)
        state.steady_s = device_s - self.clock.stepped_s
        if program.has_changed:
            program.has_changed = False
            self.accounts.follow_schedules()
            self._endpoint.carriers.follow_schedules()
            if program.running.epoch != self._epoch:
                self._follow_schedule()
            device.follow_schedules()
            self._turns.follow_rules()
        if state.steady_s >= self._sweep_s:
            self._sweep()
        device.read_news()
        while self._inbox:
            self._read(*self._inbox.popleft())
        if state.cutoffs and state.cutoffs[0][0] <= device_s:
            state.cut_off()
        if self._turns.due_s < math.inf:
            self._turns.free_qubits()
        if state.finished:
            self._endpoint.start()
        if ready := state.ready:
            state.ready = []
            self._start(ready)
        if program.is_periodic or program.queued:
            self._run_credited(max(0.0, state.steady_s - last_s) if last_s else 0.0)
        if self._purifications.leading:
            self._purifications.complete_batch()
        device.add_rules()
        return state.batch if must_call or program.is_periodic or self._has_operations() else None

    def finish(self, answer: Result | Exception | None, *, is_trusted: bool = False) -> Output:
        """Take what the device returned or raised, or None if `begin` gave no batch.

        Only a simulation trusts its own physical layer, and spares the checks of its results.
        """
        state, accounts = self._state, self.accounts
        self._has_called = answer is not None
        if answer is not None:
            self._take_answer(answer, is_trusted)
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
        if program.has_changed:
            return -math.inf
        is_hurried = self._has_called and (program.reserving or self.health.failures_in_a_row)
        if is_hurried and self._has_operations():
            return -math.inf
        due_s, rules_s = state.next_cutoff_s(), self.device.runner.due_s
        if rules_s < due_s:
            due_s = rules_s
        if self._turns.due_s < due_s:
            due_s = self._turns.due_s
        if (stepped_s := self.clock.stepped_s) or self.accounts.due_s < due_s:
            # Rounding must not bring the round just too soon.
            due_s = min(due_s, self.accounts.due_s + stepped_s + 1e-6 * bool(stepped_s))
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
            or self.device.must_give_rules
            or self.device.must_reset
            or self._endpoint.taken
            or state.finished
            or state.ready
        )

    def _take_answer(self, answer: Result | Exception, is_trusted: bool) -> None:
        state, purifications, endpoint = self._state, self._purifications, self._endpoint
        batch, state.batch = state.batch, Batch()
        result = self.device.result_of(batch, answer, is_trusted=is_trusted)
        if self.health.failures_in_a_row:
            self._links.skip_measurement()
        else:
            self.clock.is_set = True
            if self.program.is_periodic:
                self._links.measure(result)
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
        self.device.read_own_events()
        for herald in result.heralds:
            self._links.take_herald(herald)

    def _survive_clock_step(self, step_s: float) -> None:
        """The ages of qubits cannot be known any more, and neither can the peers' lags."""
        self.health.note_clock_step(step_s)
        self._state.discard_all()
        self._endpoint.carriers.forget_births()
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
        if outcomes.shares and self.clock.is_set:
            self._endpoint.carriers.hear(peer, outcomes.shares)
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
            while queue and (queue[0].born_us < oldest_us or flow.retired_s is not None):
                state.discard(queue[0])
        self._start(program.joins)
        state.batch.generate = {link: step.room() for link, step in program.generators.items()}

    def _follow_schedule(self) -> None:
        state, program = self._state, self.program
        self._epoch = program.running.epoch
        self._sweep_s = min(self._sweep_s, state.steady_s + program.running.t_cut_s)
        self._retire()
        self._links.follow_schedule()
        state.discard_where(lambda held: held.flow.is_reserved and held.flow.is_retired)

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
