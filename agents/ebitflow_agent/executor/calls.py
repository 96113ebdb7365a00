"""The executor's side of its device: what goes into a call, and how far to believe the answer.

This is the one place that knows who runs the rules. The rest reads the same events from either.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from ebitflow_agent.drivers import Batch, Event, Herald, ReservedPair, Result, RuleRunner
from ebitflow_agent.executor.device.clocks import STEP_S
from ebitflow_agent.executor.device.health import Health
from ebitflow_agent.executor.device.results import BadResult, NewPairs, checked_result
from ebitflow_agent.executor.rules.events import EventReader
from ebitflow_agent.executor.rules.writer import RuleWriter
from ebitflow_agent.executor.state.node import Node


class DeviceCalls:
    def __init__(
        self, node: Node, writer: RuleWriter, reader: EventReader, runner: RuleRunner
    ) -> None:
        self._node, self._writer, self._reader = node, writer, reader
        self.runner = runner
        """The agent's own. It has no rules while the device runs them."""
        self.health = Health()
        self._new_pairs = NewPairs()
        self.heralded: list[ReservedPair] = []
        self.reported: list[Event] = []
        """Both wait for the next round. Only a simulation adds its own news unchecked."""
        self._are_rules_on_device = self.must_give_rules = False
        # The device may hold qubits of an earlier agent, and the peers their other halves.
        self.must_reset = self._must_tell_of_reset = True

    def hear_heralds(self, answer: Sequence[ReservedPair] | Exception) -> bool:
        """Keep what `heralded()` returned or raised for the next round. Return if it was good."""
        is_in_use = not self._are_rules_on_device
        return self._hear(answer, self._new_pairs.take_reserved, self.heralded, is_in_use=is_in_use)

    def hear_events(self, answer: Sequence[Event] | Exception) -> bool:
        """Likewise for `reported()`."""
        is_in_use = self._are_rules_on_device
        return self._hear(answer, self._new_pairs.take_events, self.reported, is_in_use=is_in_use)

    def _hear(
        self,
        answer: object,
        check: Callable[[object, list[Any]], None],
        into: list[Any],
        *,
        is_in_use: bool,
    ) -> bool:
        """`is_in_use` says whether the news of pairs comes by this call just now."""
        if not isinstance(answer, Exception):
            try:
                check(answer, into)
                return True
            except BadResult as error:
                answer = error
        self.health.note_failure(answer, self._node.host_s)
        # Qubits whose news was lost would block their reservations until t_cut.
        if self._node.program.reserving and is_in_use:
            self._start_afresh()
        return False

    def _start_afresh(self) -> None:
        self.must_reset = self._must_tell_of_reset = True

    def follow_schedules(self) -> None:
        self.must_give_rules |= self._writer.rewrite()
        is_on_device = self._node.program.running.rules_on_device
        if is_on_device != self._are_rules_on_device:
            self._are_rules_on_device, self.must_reset = is_on_device, True
        self._tell_of_reset()

    def read_news(self) -> None:
        node, reader = self._node, self._reader
        if self.must_reset:
            self._reset()
        elif node.now_s < reader.valid_from_s - STEP_S:
            # The reset's answer had a wrong time, or the clock has stepped back since.
            reader.valid_from_s = node.now_s
        if self.reported:
            try:
                reader.read(self.reported)
            except BadResult as error:
                self.health.note_failure(error, node.host_s)
                self._start_afresh()
                self._reset()
            self.reported.clear()
        if self.heralded:
            self.runner.take_pairs(self.heralded, node.batch, node.now_s)
            self.heralded.clear()
            self.read_own_events()

    def add_rules(self) -> None:
        """Complete the batch with new rules, or with what the agent's own runner does."""
        node = self._node
        if self.must_give_rules:
            node.batch.rules, self.must_give_rules = self._writer.rules, False
        if not self._are_rules_on_device and node.program.can_reserve:
            self.runner.start(node.batch, node.now_s)
            self.read_own_events()

    def read_own_events(self) -> None:
        if events := self.runner.take_events():
            self._reader.read(events)

    def result_of(self, batch: Batch, answer: Result | Exception, *, is_trusted: bool) -> Result:
        """A result that can be right. If the call has failed, it has lost all that it named."""
        heralds: list[Herald] = []
        try:
            if isinstance(answer, Exception):
                result = self._failed(batch, answer)
            elif is_trusted:
                return self._succeeded(batch, answer)
            else:
                if isinstance(answer, Result):
                    repeats = batch.repeat_heralds
                    self._new_pairs.take_heralds(answer.heralds, heralds, may_repeat=repeats)
                result = self._succeeded(batch, checked_result(batch, answer))
        except BadResult as error:
            result = self._failed(batch, error)
        result.heralds = heralds
        return result

    def _succeeded(self, batch: Batch, result: Result) -> Result:
        if not self._are_rules_on_device:
            self.runner.finish(result)
        elif result.rules_version != self._writer.rules.version:
            # Nobody knows what has become of the qubits in its queues.
            self._start_afresh()
            raise BadResult("Result.rules_version shows that the device refused or lost its rules")
        self.health.failures_in_a_row = 0
        if batch.reset:
            self._reader.valid_from_s = result.time_s
            self._tell_of_reset()
        return result

    def _failed(self, batch: Batch, error: Exception) -> Result:
        """The call may or may not have run, so no qubit that it names is in a known state."""
        node = self._node
        self.health.note_failure(error, node.host_s)
        self.health.failures_in_a_row += 1
        self.runner.finish(None)
        self.must_reset |= batch.reset
        self.must_give_rules |= self._are_rules_on_device
        node.batch.repeat_heralds = True
        touched = [
            *chain.from_iterable(batch.swaps + batch.purifications),
            *(qubit for qubit, _ in (*batch.gates, *batch.measurements)),
            *(handover.qubit for handover in batch.handovers),
            *(entry.qubit for entry in batch.enqueue),
            *batch.releases,
        ]
        return Result(
            node.now_s,
            swaps=[0] * len(batch.swaps),
            purifications=[0] * len(batch.purifications),
            measurements=[0] * len(batch.measurements),
            lost=touched,
        )

    def _reset(self) -> None:
        node = self._node
        node.discard_all()
        node.batch.reset, self.must_reset = True, False
        self._reader.valid_from_s = math.inf
        self.must_give_rules = self._writer.rules.version != 0
        if self._are_rules_on_device:
            # The agent may have run them until now.
            self.runner.start(Batch(reset=True), node.now_s)
            self.runner.finish(None)

    def _tell_of_reset(self) -> None:
        peers = self._node.program.running.peers
        if self._must_tell_of_reset and peers and not self.must_reset:
            self._must_tell_of_reset = False
            for peer in peers:
                self._node.outbox[peer].has_reset = True
