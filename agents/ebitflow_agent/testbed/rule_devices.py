"""Gives some nodes of a physical layer devices that run rules."""

import heapq
import math
import random
from collections.abc import Collection, Sequence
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


def with_rules(layer: PhysicalLayer, spec: NetworkSpec, seed: int | None) -> PhysicalLayer:
    has_rules = any(node.rule_s is not None for node in spec.nodes.values())
    return RuleDevices(layer, spec, seed) if has_rules else layer


class RuleDevices:
    """A device sees each pair `rule_s` after its birth, and reports once its gates are done.

    Until its agent gives it rules, it behaves as one that has none.
    """

    def __init__(self, layer: PhysicalLayer, spec: NetworkSpec, seed: int | None) -> None:
        self.layer, self.ledger = layer, layer.ledger
        draw = random.Random(None if seed is None else f"rules {seed}").random
        self._devices = {
            name: _Device(name, node.rule_s, RuleRunner(draw))
            for name, node in spec.nodes.items()
            if node.rule_s is not None
        }
        self._agenda: list[tuple[float, int, _Device, ReservedPair | list[Event] | None]] = []
        """A pair to see, events to report, or nothing but a call to look."""
        self._order = count()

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

    def next_event_s(self) -> float:
        due_s = self.layer.next_event_s()
        return self._agenda[0][0] if self._agenda and self._agenda[0][0] < due_s else due_s

    def step(self) -> Sequence[tuple[str, News]]:
        if not self._agenda or self.layer.next_event_s() <= self._agenda[0][0]:
            return self._take_births()
        now_s, _, device, subject = heapq.heappop(self._agenda)
        if isinstance(subject, list):
            return [(device.node, subject)]
        if subject is not None:
            device.pairs.append(subject)
        elif now_s != device.alarm_s:
            return ()
        else:
            device.alarm_s = math.inf
        if now_s < device.busy_s:
            self._set_alarm(device, device.busy_s)
        elif device.pairs or now_s >= device.runner.due_s:
            self._run(device, Batch(), now_s)
        else:
            self._set_alarm(device, device.runner.due_s)
        return ()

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
        return others

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        device = self._devices.get(node)
        if device is None or (batch.rules is None and not device.runner.rules.version):
            return self.layer.execute(node, batch, now_s)
        if batch.reset:
            device.pairs.clear()
        # The agent reads its own batch again when the answer comes.
        return self._run(device, batch.copy(), now_s)

    def _run(self, device: _Device, batch: Batch, now_s: float) -> Result:
        runner = device.runner
        if device.pairs:
            runner.take_pairs(device.pairs, batch, now_s)
            device.pairs.clear()
        runner.start(batch, now_s)
        result = self.layer.execute(device.node, batch, now_s)
        runner.finish(result)
        if result.time_s > device.busy_s:
            device.busy_s = result.time_s
        if events := runner.take_events():
            heapq.heappush(self._agenda, (device.busy_s, next(self._order), device, events))
        self._set_alarm(device, runner.due_s)
        return result

    def _set_alarm(self, device: _Device, due_s: float) -> None:
        if due_s < device.alarm_s:
            device.alarm_s = due_s
            heapq.heappush(self._agenda, (due_s, next(self._order), device, None))
