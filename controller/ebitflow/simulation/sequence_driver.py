"""The driver whose device is SeQUeNCe, in the agents' own process."""

import asyncio
import importlib
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, Self

from ebitflow.reading import fields
from ebitflow.simulation.hardware import network_spec, physical_layer
from ebitflow.simulation.sequence import require_sequence
from ebitflow.topology.load import load_topology
from ebitflow_agent.drivers import DriverConfig
from ebitflow_agent.testbed.clock import SLOWEST
from ebitflow_agent.testbed.driver import EmulatedDriver
from ebitflow_agent.testbed.service import run_testbed

_NUMBERS = {"speed": fields.Range(SLOWEST, 1), "seed": fields.Range(0, 2**53, whole=True)}


class SequenceDriver(EmulatedDriver):
    """Its options are `topology=FILE`, `speed=FRACTION` and `seed=K`.

    The drivers of a process share one simulated network, so they must run all of its nodes that
    take part. Without a file it joins their nodes in a row.
    """

    _nodes: ClassVar[dict[str, None]] = {}
    _open: ClassVar[set["SequenceDriver"]] = set()
    _testbed: ClassVar[AsyncExitStack] = AsyncExitStack()
    _starting: ClassVar[asyncio.Lock] = asyncio.Lock()
    _address: ClassVar[str]

    def __init__(self, config: DriverConfig) -> None:
        require_sequence()
        place = "the sequence driver"
        fields.mapping(config.options, place, ["topology", *_NUMBERS])
        self._numbers = fields.numbers(config.options, _NUMBERS, place)
        self._source = config.options.get("topology")
        super().__init__(DriverConfig(config.node, {}))
        self._nodes[config.node] = None
        # This takes seconds. Once attached, an agent that stalls for so long is suspended.
        importlib.import_module("ebitflow_agent.sequence.layer")

    async def _start_testbed(self) -> None:
        row = [{"a": a, "b": b, "rate_hz": 400} for a, b in pairwise(self._nodes)]
        topology = load_topology(self._source or {"nodes": list(self._nodes), "links": row})
        for node in self._nodes:
            topology.node_named(node)
        layer = physical_layer(topology, "sequence", self._numbers.get("seed"))
        speed = self._numbers.get("speed")
        testbed = run_testbed(network_spec(topology), "127.0.0.1:0", speed=speed, world=layer)
        running = await self._testbed.enter_async_context(testbed)
        SequenceDriver._address = running.addresses["testbed"]

    async def __aenter__(self) -> Self:
        async with self._starting:
            if not self._open:
                await self._start_testbed()
            self._open.add(self)
        self.config = replace(self.config, options={"testbed": self._address})
        return await super().__aenter__()

    async def __aexit__(self, *exc_info: object) -> None:
        await super().__aexit__(*exc_info)
        self._open.remove(self)
        if not self._open:
            self._nodes.clear()
            SequenceDriver._starting = asyncio.Lock()
            await self._testbed.aclose()
