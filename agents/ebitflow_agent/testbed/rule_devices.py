"""Gives some nodes of a physical layer devices that run rules."""

import heapq
import math
import random
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count

from ebitflow_agent.drivers import Batch, Event, ReservedPair, Result, RuleRunner
from ebitflow_agent.testbed.physics import News, PhysicalLayer
from ebitflow_agent.testbed.spec import NetworkSpec


class _Device:
    def __init__(self, node: str, rule_s: float, runner: RuleRunner) -> None:
        self.node, self.rule_s, self.runner = node, rule_s, runner
        self.pairs: list[ReservedPair] = []
        self.busy_s = 0.0
        """Until then a gate is under way."""
        self.alarm_s = math.inf


def with_rules(
    layer: PhysicalLayer, spec: NetworkSpec, secret: random.Random | None = None
) -> PhysicalLayer:
    """`secret` draws the bases of applications, and is the operating system's by default."""
    has_rules = any(node.rule_s is not None for node in spec.nodes.values())
    return RuleDevices(layer, spec, secret or random.SystemRandom()) if has_rules else layer


def _concerns_rules(batch: Batch, runner: RuleRunner) -> bool:
    """One that only delivers pairs does not. An idle one lets the rules measure their links."""
    if batch.rules is not None:
        return True
    if not runner.rules.version:
        return False
    is_delivery = batch.handovers or batch.readouts
    return bool(batch.reset or batch.enqueue or batch.releases or not is_delivery)


class RuleDevices:
    """A device sees each pair `rule_s` after its birth, and reports once its gates are done.

    Until its agent gives it rules, it behaves as one that has none.
    """

    def __init__(self, layer: PhysicalLayer, spec: NetworkSpec, secret: random.Random) -> None:
        self.layer, self.ledger = layer, layer.ledger
        self._devices = {
            name: _Device(name, node.rule_s, RuleRunner(secret.random))
            for name, node in spec.nodes.items()
            if node.rule_s is not None
        }
        self._agenda: list[tuple[float, int, _Device, ReservedPair | list[Event] | None]] = []
        """A pair to see, events to report, or nothing but a call to look."""
        self._order = count()
        self._layer_s = layer.next_event_s()
        self._batch = Batch()
        """An empty one, which serves again if the rules leave it so."""

    @property
    def raw_pairs(self) -> int:
        return self.layer.raw_pairs

    @property
    def nodes(self) -> Collection[str]:
        return self.layer.nodes

    def set_link(
        self,
        link_id: str,
        rate_hz: float | None = None,
        errors: tuple[float, float, float] | None = None,
    ) -> None:
        self.layer.set_link(link_id, rate_hz, errors)
        self._layer_s = self.layer.next_event_s()

    def next_event_s(self) -> float:
        agenda = self._agenda
        return agenda[0][0] if agenda and agenda[0][0] < self._layer_s else self._layer_s

    def step(self) -> Sequence[tuple[str, News]]:
        if not self._agenda or self._layer_s <= self._agenda[0][0]:
            return self._take_births()
        now_s, _, device, subject = heapq.heappop(self._agenda)
        if subject is None:
            if now_s != device.alarm_s:
                return ()
            device.alarm_s = math.inf
        elif isinstance(subject, list):
            return [(device.node, subject)]
        else:
            device.pairs.append(subject)
        runner = device.runner
        if now_s < device.busy_s:
            self._set_alarm(device, device.busy_s)
            return ()
        if device.pairs or now_s >= runner.due_s:
            batch = self._start(device, self._batch, now_s)
            if (
                batch.swaps
                or batch.gates
                or batch.measurements
                or batch.releases
                or batch.reservations is not None
            ):
                self._batch = Batch()
                self._execute(device, batch, now_s)
        if runner.due_s < device.alarm_s:
            self._set_alarm(device, runner.due_s)
        if device.busy_s > now_s:
            self._report_later(device)
            return ()
        events = runner.take_events()
        return [(device.node, events)] if events else ()

    def _take_births(self) -> Sequence[tuple[str, News]]:
        others: list[tuple[str, News]] = []
        for node, pair in self.layer.step():
            device = self._devices.get(node)
            if device is None or not device.runner.rules.version:
                others.append((node, pair))
            else:
                assert isinstance(pair, ReservedPair)
                entry = (pair.time_s + device.rule_s, next(self._order), device, pair)
                heapq.heappush(self._agenda, entry)
        self._layer_s = self.layer.next_event_s()
        return others

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        device = self._devices.get(node)
        if device is None or not _concerns_rules(batch, device.runner):
            result = self.layer.execute(node, batch, now_s)
            result.rules_version = device.runner.rules.version if device else 0
            self._layer_s = self.layer.next_event_s()
            return result
        if batch.reset:
            device.pairs.clear()
        # The runner adds to these, and the agent reads its own batch again with the answer.
        own = replace(
            batch,
            gates=batch.gates[:],
            swaps=batch.swaps[:],
            measurements=batch.measurements[:],
            releases=batch.releases[:],
        )
        result = self._execute(device, self._start(device, own, now_s), now_s)
        self._set_alarm(device, device.runner.due_s)
        self._report_later(device)
        return result

    def _start(self, device: _Device, batch: Batch, now_s: float) -> Batch:
        if device.pairs:
            device.runner.take_pairs(device.pairs, batch, now_s)
            device.pairs.clear()
        device.runner.start(batch, now_s)
        return batch

    def _execute(self, device: _Device, batch: Batch, now_s: float) -> Result:
        result = None
        try:
            result = self.layer.execute(device.node, batch, now_s)
        finally:
            self._layer_s = self.layer.next_event_s()
            device.runner.finish(result)
        if result.time_s > now_s:
            # An agent's call can come during a gate, and its own gates then follow that one.
            device.busy_s = result.time_s + max(0.0, device.busy_s - now_s)
        return result

    def _report_later(self, device: _Device) -> None:
        if events := device.runner.take_events():
            heapq.heappush(self._agenda, (device.busy_s, next(self._order), device, events))

    def _set_alarm(self, device: _Device, due_s: float) -> None:
        if due_s < device.alarm_s:
            device.alarm_s = due_s
            heapq.heappush(self._agenda, (due_s, next(self._order), device, None))
