"""The executor: events in, device operations and peer messages out."""

import math
import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ebitflow_agent.drivers import Batch, ReservedPair, Result
from ebitflow_agent.executor.delivery.accounts import Accounts, Delivery
from ebitflow_agent.executor.delivery.endpoint import Endpoint
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.state.flows import LiveStep
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.executor.steps.links import Links
from ebitflow_agent.executor.steps.purifications import Purifications
from ebitflow_agent.executor.steps.reservations import Reservations
from ebitflow_agent.executor.steps.swaps import Swaps


@dataclass(slots=True)
class Output:
    messages: dict[str, Outcomes]
    delivered: Sequence[Delivery]


_NOTHING = Output({}, ())


class Executor:
    """One node's part in making pairs. A round is:

        batch = executor.begin(now_s, messages_from_peers, reserved_pairs)
        output = executor.finish(device.execute(batch))

    With `program.is_periodic`, a round is due every `tick_s`. With `program.reserving`, one is due
    on each herald or message and at `due_s()`, and may `skip` the device if it has no operations.

    Every step ends the ids of its inputs and gives its output a new one. So a message can act at
    most once, and only on the pair that its sender meant.
    """

    def __init__(self, node: str, rng: random.Random, secret: random.Random | None = None) -> None:
        """`secret` draws the bases of applications, and is the operating system's by default."""
        self.node = node
        self._state = state = Node(node, rng)
        self.program = state.program
        self.gauge = Gauge()
        self._links = Links(state, self.gauge)
        self._reservations = Reservations(state, self.gauge)
        self._swaps = Swaps(state)
        self._purifications = Purifications(state)
        self.accounts = Accounts(state)
        self._endpoint = Endpoint(state, self.gauge, self.accounts, secret or random.SystemRandom())
        self._swept_id, self._sweep_s, self._epoch = state.last_id, 0.0, 0

    def begin(
        self,
        now_s: float,
        inbox: Iterable[tuple[str, Outcomes]],
        pairs: Sequence[ReservedPair] = (),
    ) -> Batch:
        """Read the news, start every step that can run, and return the operations."""
        state, program, reservations = self._state, self.program, self._reservations
        last_s, state.now_s, state.steady_s = state.now_s, now_s, now_s
        if program.has_changed:
            program.has_changed = False
            self.accounts.follow_schedules()
            if program.running.epoch != self._epoch:
                self._follow_schedule()
        if now_s >= self._sweep_s:
            self._sweep()
        if now_s >= reservations.renewal_s:
            reservations.renew()
        if pairs:
            reservations.take_pairs(pairs)
        for peer, outcomes in inbox:
            self._read(peer, outcomes)
        if state.cutoffs and state.cutoffs[0][0] <= now_s:
            state.cut_off()
        if state.finished:
            self._endpoint.start()
        if has_entered := bool(ready := state.ready):
            state.ready = []
            self._start(ready)
        batch = state.batch
        if reservations.rivals and (has_entered or batch.releases or batch.reservations):
            reservations.rebalance()
        if program.is_periodic or program.queued:
            self._run_credited(max(0.0, now_s - last_s) if last_s else 0.0)
        if self._purifications.leading:
            self._purifications.complete_batch()
        return batch

    def finish(self, result: Result | None) -> Output:
        """Take the batch's result, or None if the device failed to give one.

        Whatever a failed batch touched is written off: cut-offs and sweeps reclaim it everywhere.
        """
        state, purifications, endpoint = self._state, self._purifications, self._endpoint
        batch, state.batch = state.batch, Batch()
        # This comes first, since the others may add measurements to the next batch.
        if endpoint.readings or endpoint.taken:
            endpoint.finish(result)
        if self._swaps.started:
            self._swaps.finish(iter(result.swaps) if result else None)
        if purifications.answering or purifications.leading:
            purifications.finish(iter(result.purifications) if result else None)
        if result is None:
            state.batch.releases += batch.releases
            if batch.reservations is not None or self.program.reserving:
                self._reservations.renewal_s = 0.0
        else:
            if self.program.is_periodic or result.heralds:
                self._links.take_result(result)
            if result.attempted_s:
                self._reservations.take_attempts(result.attempted_s)
        return self.skip()

    def has_operations(self) -> bool:
        """After `begin`: whether the device must be called. After `finish`: whether to go on."""
        state, batch = self._state, self._state.batch
        return bool(
            batch.swaps
            or batch.releases
            or batch.handovers
            or batch.readouts
            or batch.purifications
            or batch.gates
            or batch.measurements
            or self._endpoint.taken
            or batch.reservations is not None
            or state.finished
            or state.ready
        )

    def skip(self) -> Output:
        """End a round that has no operations."""
        state, accounts = self._state, self.accounts
        delivered = accounts.settle() if accounts.touched or state.now_s >= accounts.due_s else ()
        if not (state.outbox or delivered):
            return _NOTHING
        messages, state.outbox = state.outbox, defaultdict(Outcomes)
        return Output(messages, delivered)

    def due_s(self) -> float:
        """The next cut-off, change of turn between reservations, or repeat of a statement."""
        due_s, turn_s = self._state.next_cutoff_s(), self._reservations.next_turn_s
        if turn_s < due_s:
            due_s = turn_s
        return due_s if due_s < self.accounts.due_s else self.accounts.due_s

    def _read(self, peer: str, outcomes: Outcomes) -> None:
        if outcomes.verdicts:
            self._purifications.take_verdicts(outcomes.verdicts)
        if outcomes.made:
            self._swaps.take_made(peer, outcomes.made)
        if outcomes.tracks:
            self._swaps.take_tracks(outcomes.tracks)
        if outcomes.purify:
            self._purifications.take_requests(peer, outcomes.purify)
        for pair, outcome in outcomes.probes:
            self.gauge.take_outcome(pair, outcome, is_own=False)
        if outcomes.drops:
            self._swaps.take_drops(outcomes.drops)
        if outcomes.credits:
            self._state.take_credits(outcomes.credits)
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
            while queue and (queue[0].born_us < oldest_us or flow.retired_s is not None):
                state.discard(queue[0])
        self._start(program.joins)
        state.batch.generate = {link: step.room() for link, step in program.generators.items()}

    def _follow_schedule(self) -> None:
        state, program = self._state, self.program
        self._epoch = program.running.epoch
        self._sweep_s = min(self._sweep_s, state.now_s + program.running.t_cut_s)
        self._retire()
        if program.reserving or self._reservations.renewal_s < math.inf:
            self._reservations.follow_schedule()
            for held in list(state.held.values()):
                if held.flow.is_reserved and held.flow.retired_s is not None:
                    state.discard(held)

    def _retire(self) -> None:
        state = self._state
        self.program.retire(state.now_s)
        # A flow that returns after its partner's restart must not wait for credits that died.
        state.take_credits([p for p, flow in state.lent.items() if flow.retired_s is not None])

    def _sweep(self) -> None:
        """Reclaim what lost messages and dead peers left behind: it is older than t_cut."""
        state = self._state
        self._retire()
        for held in state.holdings.sweep():
            if held.flow.is_queued_here:
                state.discard(held)
            elif held.qubit not in state.measured:
                state.release(held)
        state.take_credits([pair for pair in state.lent if pair <= self._swept_id])
        for part in (self._swaps, self._purifications, self.gauge, self.accounts):
            part.sweep()
        self._swept_id = state.last_id
        self._sweep_s = state.now_s + self.program.running.t_cut_s
