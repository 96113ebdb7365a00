"""Keeps the agent's picture of its reserved qubits in step with what the rules have done."""

import math
from collections.abc import Callable, Iterable

from ebitflow_agent.drivers import Action, Attempted, Born, CutOff, Event, Swapped
from ebitflow_agent.executor.device.results import BadResult
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.rules.writer import RuleWriter, Source
from ebitflow_agent.executor.state.flows import Reading, StoredQubit
from ebitflow_agent.executor.state.node import Node

_KEPT, _QUEUED = Action.KEPT, Action.QUEUED


class EventReader:
    def __init__(
        self, node: Node, gauge: Gauge, writer: RuleWriter, on_swap: Callable[[Swapped], None]
    ) -> None:
        self._node, self._gauge, self._writer, self._on_swap = node, gauge, writer, on_swap
        self.valid_from_s = math.inf
        """A pair that was born by then may have been freed by a reset."""

    def read(self, events: Iterable[Event]) -> None:
        """Raises BadResult at an event that the rules cannot have caused."""
        node = self._node
        for event in events:
            if isinstance(event, Born):
                self._take_birth(event)
            elif isinstance(event, Swapped):
                self._on_swap(event)
            elif isinstance(event, CutOff):
                if (held := node.take_queued(event.qubit)) is not None:
                    node.tell_of_loss(held.pair, held.flow)
            else:
                self._take_attempts(event)

    def _take_attempts(self, event: Attempted) -> None:
        if event.link in self._writer.led_links:
            self._gauge.count_heralds(event.link, event.pairs, event.seconds)

    def _take_birth(self, born: Born) -> None:
        node, action, source = self._node, born.action, self._writer.sources.get(born.rule)
        is_stored = action is _KEPT or action is _QUEUED
        if source is None or source.flow.retired_s is not None or born.time_s <= self.valid_from_s:
            node.batch.releases += [born.qubit] * is_stored
            if source is not None:
                node.tell_of_loss(source.id_base + born.serial, source.flow)
            return
        if (action, born.basis) not in source.allowed:
            done = f"Born.action {action.name} with Born.basis {born.basis.name}"
            raise BadResult(f"{done} is not what the rule for {source.link} says")
        pair = source.id_base + born.serial
        if action is Action.LINK_PROBE or source.flow is source.probes:
            self._take_probe(born, pair, source)
            return
        # It may have been stamped before a step back of the clock.
        born_s = born.time_s if born.time_s < node.now_s else node.now_s
        held = StoredQubit(pair, born.qubit, int(born_s * 1e6), source.flow)
        held.rule, held.exposure, held.since_s = born.rule, 0.0, born_s
        if action is _QUEUED:
            node.note_queued(held)
        elif action is _KEPT:
            node.place_reserved(held)
        elif source.purpose is None:
            node.tell_of_loss(pair, source.flow)
        else:
            reading = Reading(born.basis, action is Action.END_PROBE, born.qubit, held.born_us)
            reading.purpose, reading.outcome = source.purpose, born.outcome
            reading.is_lost = action is Action.LOST
            node.place_reserved(held, reading)

    def _take_probe(self, born: Born, pair: int, source: Source) -> None:
        if born.action is not Action.LINK_PROBE:
            self._node.batch.releases.append(born.qubit)
            return
        peer = source.flow.other_end
        if source.flow.is_first_end:
            self._gauge.open_probe(pair, peer, source.link)
            self._gauge.take_outcome(pair, peer, born.outcome, is_own=True)
        else:
            self._node.outbox[peer].probes.append((pair, born.outcome))
