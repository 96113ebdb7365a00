"""The testbed process: serves the devices over gRPC and publishes what they delivered."""

import asyncio
import math
import random
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any, Generic, TypeVar

import aiomqtt
import grpc

from ebitflow_agent.drivers import Batch, Event, ReservedPair, Result, Rules
from ebitflow_agent.testbed import ledger, rule_wire, wire
from ebitflow_agent.testbed.clock import SLOWEST, Clock
from ebitflow_agent.testbed.physics import PhysicalLayer
from ebitflow_agent.testbed.rule_devices import with_rules
from ebitflow_agent.testbed.spec import NetworkSpec
from ebitflow_agent.testbed.world import World
from ebitflow_api.errors import InputError, ServiceError, unknown
from ebitflow_api.service import mqtt, rpc
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.service.tasks import running
from ebitflow_api.v1 import testbed_pb2 as pb
from ebitflow_api.v1 import testbed_pb2_grpc
from ebitflow_api.v1.telemetry import AUDIT_TOPIC, Audit, Tally

_Context = grpc.aio.ServicerContext[Any, Any]
_News = TypeVar("_News")
_AUDIT_PERIOD_S = 1.0
_MOST_UNSENT = 100_000
_LONGEST_TIMER_S = 0.25
"""The clock may change its speed meanwhile."""
_LONGEST_CATCH_UP_S = 0.005
"""A physical layer that takes longer holds the clock back, or it would lag ever further."""
_SHORTEST_SLEEP_S = 5e-4
"""Shorter waits are not slept, since the usual event loop would make a millisecond of each."""


class _Feed(Generic[_News]):
    """One kind of news for one node. It outlives a stream, so that none is lost between two."""

    def __init__(self) -> None:
        self._unsent: deque[_News] = deque(maxlen=_MOST_UNSENT)
        self._has_news = asyncio.Event()

    def add(self, news: Iterable[_News]) -> None:
        self._unsent.extend(news)
        self._has_news.set()

    async def batches(self) -> AsyncIterator[list[_News]]:
        """A later reader takes over from this one."""
        has_news = self._has_news = asyncio.Event()
        while True:
            if self._unsent and self._has_news is has_news:
                news = list(self._unsent)
                self._unsent.clear()
                if len(news) == _MOST_UNSENT:
                    raise ServiceError(
                        "DATA_LOSS", "the agent has fallen too far behind its device"
                    )
                yield news
            else:
                await has_news.wait()
                has_news.clear()


class Testbed(testbed_pb2_grpc.TestbedServicer):
    def __init__(self, world: PhysicalLayer, clock: Clock, address: str) -> None:
        self.addresses: Mapping[str, str] = {"testbed": address}
        self._world, self._clock = world, clock
        # The wire carries counts.
        world.ledger.count_whole_pairs(random.Random(0))
        self._pairs: defaultdict[str, _Feed[ReservedPair]] = defaultdict(_Feed)
        self._events: defaultdict[str, _Feed[Event]] = defaultdict(_Feed)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf

    async def _known_node(self, context: _Context) -> str:
        node = await rpc.calling_node(context)
        if node not in self._world.nodes:
            raise unknown("node", node, self._world.nodes)
        return node

    def _catch_up(self) -> float:
        """Run the physical layer up to the present, and return that."""
        world, now_s = self._world, self._clock.now_s()
        deadline_s = time.monotonic() + _LONGEST_CATCH_UP_S
        while (event_s := world.next_event_s()) <= now_s:
            if time.monotonic() > deadline_s:
                now_s = event_s
                self._clock.fall_back(now_s)
            for node, news in world.step():
                if isinstance(news, list):
                    self._events[node].add(news)
                else:
                    self._pairs[node].add((news,))
        return now_s

    def _set_timer(self) -> None:
        if (due_s := self._world.next_event_s()) >= self._timer_s:
            return
        if self._timer is not None:
            self._timer.cancel()
        wait_s = min((due_s - self._clock.now_s()) / self._clock.speed, _LONGEST_TIMER_S)
        wait_s *= wait_s > _SHORTEST_SLEEP_S
        self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)
        self._timer_s = due_s

    def _on_timer(self) -> None:
        self._timer_s = math.inf
        self._catch_up()
        self._set_timer()

    async def Operate(
        self, request_iterator: AsyncIterator[pb.DeviceBatch], context: _Context
    ) -> AsyncIterator[pb.DeviceResult]:
        clock, is_reserving, has_rules = self._clock, False, False
        async with rpc.status_errors(context):
            node, last_s = await self._known_node(context), clock.now_s()
            try:
                async for message in request_iterator:
                    now_s = self._catch_up()
                    if message.HasField("reservations"):
                        is_reserving = bool(message.reservations.entries)
                    if message.HasField("rules"):
                        is_reserving = has_rules = bool(message.rules.links)
                    if (
                        message.swaps
                        or message.purifications
                        or message.handovers
                        or message.readouts
                    ):
                        if message.late_s:
                            clock.note_reaction(message.late_s)
                        elif not is_reserving:
                            clock.note_batch(now_s - last_s)
                    clock.adjust()
                    last_s = now_s
                    yield wire.result_to_proto(
                        await self._execute(node, message, now_s), clock.speed
                    )
            finally:
                if is_reserving:
                    lapse = Batch(rules=Rules()) if has_rules else Batch(reservations=())
                    self._world.execute(node, lapse, self._catch_up())

    async def _execute(self, node: str, message: pb.DeviceBatch, now_s: float) -> Result:
        try:
            result = self._world.execute(node, wire.batch_from_proto(message), now_s)
        except (ValueError, IndexError):
            raise InputError(
                "a batch has a short row, an unknown gate, a bad share or bad rules"
            ) from None
        self._set_timer()
        if (gates_s := (result.time_s - now_s) / self._clock.speed) > _SHORTEST_SLEEP_S:
            await asyncio.sleep(gates_s)
        return result

    async def WatchPairs(
        self, request: pb.WatchPairsRequest, context: _Context
    ) -> AsyncIterator[pb.ReservedPairs]:
        async with rpc.status_errors(context):
            node = await self._known_node(context)
            async for pairs in self._pairs[node].batches():
                yield wire.pairs_to_proto(pairs)

    async def WatchEvents(
        self, request: pb.WatchPairsRequest, context: _Context
    ) -> AsyncIterator[pb.RuleEvents]:
        async with rpc.status_errors(context):
            node = await self._known_node(context)
            async for events in self._events[node].batches():
                yield rule_wire.events_to_proto(events)

    async def SetLink(self, request: pb.SetLinkRequest, context: _Context) -> pb.SetLinkResponse:
        await rpc.require_caller(context, Identity("operator"))
        async with rpc.status_errors(context):
            errors = None
            if request.errors:
                if len(request.errors) != 3 or request.HasField("fidelity"):
                    raise InputError("give either a fidelity or three errors: X, Y and Z")
                errors = (request.errors[0], request.errors[1], request.errors[2])
            elif request.HasField("fidelity"):
                errors = ((1 - request.fidelity) / 3,) * 3
            rate_hz = request.rate_hz if request.HasField("rate_hz") else None
            self._catch_up()
            self._world.set_link(request.link, rate_hz, errors)
            self._set_timer()
        return pb.SetLinkResponse()

    async def GetDeliveries(
        self, request: pb.GetDeliveriesRequest, context: _Context
    ) -> pb.Deliveries:
        await rpc.require_caller(context, Identity("operator"))
        answer = pb.Deliveries(
            time_s=self._clock.now_s(), misdelivered=self._world.ledger.misdelivered
        )
        for (request_id, protocol), errors in self._world.ledger.snapshot().items():
            answer.tallies.add(request=request_id, protocol=protocol, errors=map(int, errors))
        return answer

    async def publish_audits(self, client: aiomqtt.Client) -> None:
        before, before_s = self._world.ledger.snapshot(), self._clock.now_s()
        while True:
            await asyncio.sleep(_AUDIT_PERIOD_S)
            after, after_s = self._world.ledger.snapshot(), self._clock.now_s()
            tallies = tuple(
                Tally(request=request, protocol=protocol, errors=(int(i), int(x), int(y), int(z)))
                for (request, protocol), (i, x, y, z) in ledger.since(before, after).items()
            )
            audit = Audit(interval_s=after_s - before_s, tallies=tallies)
            await client.publish(AUDIT_TOPIC, audit.model_dump_json())
            before, before_s = after, after_s


@asynccontextmanager
async def run_testbed(
    spec: NetworkSpec,
    listen: str,
    *,
    broker: str | None = None,
    speed: float | None = None,
    seed: int | None = None,
    tls: Credentials | None = None,
    insecure: bool = False,
    world: PhysicalLayer | None = None,
) -> AsyncIterator[Testbed]:
    """Without `world`, the testbed's own physical layer plays `spec`."""
    if speed is not None and not SLOWEST <= speed <= 1:
        raise InputError(
            f"speed is {speed}; write 1 for real time, or a fraction down to {SLOWEST}"
        )
    server, address = rpc.server(listen, tls, insecure=insecure)
    # Starting from the wall clock keeps device time rising across restarts.
    clock = Clock(time.monotonic, time.time(), spec, speed)
    testbed = Testbed(world or with_rules(World(spec, seed), spec), clock, address)
    testbed_pb2_grpc.add_TestbedServicer_to_server(testbed, server)
    audits = [mqtt.stay_connected(broker, tls, testbed.publish_audits)] if broker else []
    async with rpc.serving(server), running(*audits):
        yield testbed
