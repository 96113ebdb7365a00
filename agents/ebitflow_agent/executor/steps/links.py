"""Places the pairs that links herald in batches."""

import hashlib
from functools import lru_cache
from itertools import compress, repeat
from operator import attrgetter, is_

from ebitflow_agent.drivers import Herald, Result
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.state.flows import UNSORTED, Held
from ebitflow_agent.executor.state.node import Node

_ID = attrgetter("id")


@lru_cache(maxsize=4096)
def raw_id_base(link: str) -> int:
    return int.from_bytes(hashlib.sha256(link.encode()).digest()[:8]) >> 3


class Links:
    def __init__(self, node: Node, gauge: Gauge) -> None:
        self._node, self._gauge = node, gauge
        self._device_s = 0.0

    def take_result(self, result: Result) -> None:
        for herald in result.heralds:
            self._take_herald(herald)
        for link, count in result.offered.items():
            self._gauge.count_heralds(link, count, result.time_s - self._device_s)
        self._device_s = result.time_s

    def _take_herald(self, herald: Herald) -> None:
        node, born_us = self._node, int(herald.time_s * 1e6)
        first = raw_id_base(herald.link) + herald.first_serial
        raws = range(first, first + len(herald.qubits))
        step = node.program.generators.get(herald.link)
        if step is None:
            unsorted = map(Held, raws, herald.qubits, repeat(born_us), repeat(UNSORTED))
            node.held.update(zip(raws, unsorted, strict=True))
            if parked := node.holdings.parked:
                for raw in filter(parked.__contains__, raws):
                    node.holdings.resume(raw)
            return
        flows = step.assign(len(raws))
        told, (pairs, twirls) = node.outbox[step.outputs[0].other_end], node.name_anew(flows)
        told.made += zip(
            raws, pairs, map(_ID, flows), repeat(born_us), twirls, repeat(0), strict=False
        )
        for probe in (flow for flow in step.outputs if flow.spec.use == "probe"):
            for pair in compress(pairs, map(is_, flows, repeat(probe))):
                self._gauge.open_probe(pair, herald.link)
        node.enter(map(Held, pairs, herald.qubits, repeat(born_us), flows, twirls))
        told.drops += raws[len(flows) :]
        node.batch.releases += herald.qubits[len(flows) :]
