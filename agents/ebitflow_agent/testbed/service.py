"""The testbed process: serves the devices over gRPC and publishes what they delivered."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt
import grpc

from ebitflow_agent.testbed import ledger, wire
from ebitflow_agent.testbed.clock import SLOWEST, Clock
from ebitflow_agent.testbed.spec import NetworkSpec
from ebitflow_agent.testbed.world import World
from ebitflow_api import mqtt, rpc
from ebitflow_api.errors import InputError, unknown
from ebitflow_api.identity import Credentials, Identity
from ebitflow_api.tasks import running
from ebitflow_api.v1 import testbed_pb2 as pb
from ebitflow_api.v1 import testbed_pb2_grpc
from ebitflow_api.v1.telemetry import AUDIT_TOPIC, Audit, Tally

_Context = grpc.aio.ServicerContext[Any, Any]
_AUDIT_PERIOD_S = 1.0


class Testbed(testbed_pb2_grpc.TestbedServicer):
    def __init__(self, world: World, clock: Clock, address: str) -> None:
        self.addresses: Mapping[str, str] = {"testbed": address}
        self._world, self._clock = world, clock

    async def Operate(
        self, request_iterator: AsyncIterator[pb.DeviceBatch], context: _Context
    ) -> AsyncIterator[pb.DeviceResult]:
        node = await rpc.calling_node(context)
        async with rpc.status_errors(context):
            if node not in self._world.memories:
                raise unknown("node", node, self._world.memories)
            last_s = self._clock.now_s()
            async for message in request_iterator:
                now_s = self._clock.now_s()
                is_busy = message.swaps or message.purifications or message.handovers
                self._clock.note_call(now_s - last_s if is_busy else None)
                last_s = now_s
                try:
                    result = self._world.execute(node, wire.batch_from_proto(message), now_s)
                except (ValueError, IndexError):
                    raise InputError("a batch has a short row or an unknown gate") from None
                yield wire.result_to_proto(result, self._clock.speed)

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
            self._world.set_link(request.link, rate_hz, errors)
        return pb.SetLinkResponse()

    async def GetDeliveries(
        self, request: pb.GetDeliveriesRequest, context: _Context
    ) -> pb.Deliveries:
        await rpc.require_caller(context, Identity("operator"))
        answer = pb.Deliveries(
            time_s=self._clock.now_s(), misdelivered=self._world.ledger.misdelivered
        )
        for (request_id, protocol), errors in self._world.ledger.tallies.items():
            answer.tallies.add(request=request_id, protocol=protocol, errors=errors)
        return answer

    async def publish_audits(self, client: aiomqtt.Client) -> None:
        before, before_s = self._world.ledger.snapshot(), self._clock.now_s()
        while True:
            await asyncio.sleep(_AUDIT_PERIOD_S)
            after, after_s = self._world.ledger.snapshot(), self._clock.now_s()
            tallies = tuple(
                Tally(request=request, protocol=protocol, errors=(i, x, y, z))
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
) -> AsyncIterator[Testbed]:
    if speed is not None and not SLOWEST <= speed <= 1:
        raise InputError(
            f"speed is {speed}; write 1 for real time, or a fraction down to {SLOWEST}"
        )
    server, address = rpc.server(listen, tls, insecure=insecure)
    # Starting from the wall clock keeps device time rising across restarts.
    clock = Clock(time.monotonic, time.time(), spec, speed)
    testbed = Testbed(World(spec, seed), clock, address)
    testbed_pb2_grpc.add_TestbedServicer_to_server(testbed, server)
    audits = [mqtt.stay_connected(broker, tls, testbed.publish_audits)] if broker else []
    async with rpc.serving(server), running(*audits):
        yield testbed
