"""Places the pairs that links herald in batches."""

from itertools import compress, repeat
from operator import attrgetter, is_

from ebitflow_agent.drivers import Herald, Result
from ebitflow_agent.executor.device.clocks import STEP_S
from ebitflow_agent.executor.device.results import raw_id_base
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.state.flows import UNSORTED, StoredQubit
from ebitflow_agent.executor.state.node import Node

_ID = attrgetter("id")


class Links:
    def __init__(self, node: Node, gauge: Gauge) -> None:
        self._node, self._gauge = node, gauge
        self._second_ends: dict[str, str] = {}
        """Of each link on which this node has ever asked for pairs."""
        self._last: tuple[float, float] | None = None
        """When the last call that gave a result began, and when it was done."""

    def follow_schedule(self) -> None:
        for link, step in self._node.program.generators.items():
            self._second_ends[link] = step.outputs[0].other_end

    def measure(self, result: Result) -> None:
        last, self._last = self._last, (self._node.now_s, result.time_s)
        if last is None:
            return
        interval_s = result.time_s - last[1]
        # Otherwise the clock has stepped during one of the two calls.
        if interval_s >= 0 and abs(interval_s - (self._node.now_s - last[0])) < STEP_S:
            for link, count in result.offered.items():
                self._gauge.count_heralds(link, count, interval_s)

    def skip_measurement(self) -> None:
        """It is not known since when the next result counts."""
        self._last = None

    def take_herald(self, herald: Herald) -> None:
        node, born_us = self._node, int(herald.time_s * 1e6)
        first = raw_id_base(herald.link) + herald.first_serial
        raws = range(first, first + len(herald.qubits))
        step = node.program.generators.get(herald.link)
        if step is None and herald.link in self._second_ends:
            node.outbox[self._second_ends[herald.link]].drops += raws
            node.batch.releases += herald.qubits
            return
        if step is None:
            unsorted = map(StoredQubit, raws, herald.qubits, repeat(born_us), repeat(UNSORTED))
            node.held.update(zip(raws, unsorted, strict=True))
            if parked := node.qubits.parked:
                for raw in filter(parked.__contains__, raws):
                    node.qubits.resume(raw)
            return
        flows = step.assign(len(raws))
        told, (pairs, twirls) = node.outbox[step.outputs[0].other_end], node.name_anew(flows)
        told.made += zip(
            raws, pairs, map(_ID, flows), repeat(born_us), twirls, repeat(0), strict=False
        )
        for probe in (flow for flow in step.outputs if flow.spec.use == "probe"):
            for pair in compress(pairs, map(is_, flows, repeat(probe))):
                self._gauge.open_probe(pair, probe.other_end, herald.link)
        node.enter(map(StoredQubit, pairs, herald.qubits, repeat(born_us), flows, twirls))
        told.drops += raws[len(flows) :]
        node.batch.releases += herald.qubits[len(flows) :]
