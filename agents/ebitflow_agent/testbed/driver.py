"""The driver whose device is the testbed process."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any, Self

import grpc

from ebitflow_agent.drivers import (
    Action,
    Batch,
    Born,
    DeviceError,
    DriverConfig,
    Event,
    ReservedPair,
    Result,
    RuleDriver,
)
from ebitflow_agent.testbed import rule_wire, wire
from ebitflow_api.errors import InputError
from ebitflow_api.service import rpc
from ebitflow_api.service.address import TESTBED
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import testbed_pb2 as pb
from ebitflow_api.v1.testbed_pb2_grpc import TestbedStub

_DROWNING_S = 0.25


class EmulatedDriver(RuleDriver):
    """Its one option is `testbed=HOST:PORT`."""

    def __init__(self, config: DriverConfig) -> None:
        super().__init__(config)
        if set(config.options) - {"testbed"}:
            raise InputError("the emulated driver takes one option: --option testbed=HOST:PORT")
        self._call: grpc.aio.StreamStreamCall[pb.DeviceBatch, pb.DeviceResult] | None = None
        self._watches: dict[str, grpc.aio.UnaryStreamCall[pb.WatchPairsRequest, Any]] = {}
        """By the name of their RPC."""
        self._device_s = self._late_s = 0.0
        self._heard_s = time.monotonic()

    async def __aenter__(self) -> Self:
        tls = Credentials(self.config.tls) if self.config.tls else None
        address = self.config.options.get("testbed", TESTBED)
        self._channel = rpc.channel(address, tls, Identity("testbed"))
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        # Calls end with their channel, and the driver may be opened again.
        self._call, self._watches = None, {}
        await self._channel.close()

    def time_s(self) -> float:
        return self._device_s + (time.monotonic() - self._heard_s) * self.speed

    async def execute(self, batch: Batch) -> Result:
        if self._call is None:
            metadata = rpc.node_metadata(self.config.node)
            self._call = TestbedStub(self._channel).Operate(metadata=metadata)
        call, message = self._call, wire.batch_to_proto(batch)
        message.late_s, self._late_s = self._late_s, 0.0
        try:
            await call.write(message)
            answer = await call.read()
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            answer = None
        except asyncio.CancelledError:
            self._call = None  # gRPC cancels the call with the task that awaits it.
            raise
        if not isinstance(answer, pb.DeviceResult):
            self._call = None
            raise DeviceError(f"testbed: {await call.details()}")
        self.speed = answer.speed
        self._device_s, self._heard_s = answer.time_s, time.monotonic()
        return wire.result_from_proto(answer)

    async def heralded(self) -> Sequence[ReservedPair]:
        news = await self._read("WatchPairs")
        self._note_lateness(news.time_s[0])
        return wire.pairs_from_proto(news)

    async def reported(self) -> Sequence[Event]:
        events = rule_wire.events_from_proto(await self._read("WatchEvents"))
        for event in events:
            # Only a qubit that the agent must deal with suffers from a slow one, unless it drowns.
            if isinstance(event, Born) and (
                event.action is Action.KEPT or self.time_s() - event.time_s > _DROWNING_S
            ):
                self._note_lateness(event.time_s)
                break
        return events

    def _note_lateness(self, born_s: float) -> None:
        self._late_s = max(self._late_s, self.time_s() - born_s)

    async def _read(self, name: str) -> Any:
        if name not in self._watches:
            start = getattr(TestbedStub(self._channel), name)
            metadata = rpc.node_metadata(self.config.node)
            self._watches[name] = start(pb.WatchPairsRequest(), metadata=metadata)
        # gRPC cancels a call with the task that awaits it, so only one that answers is kept.
        watch = self._watches.pop(name)
        try:
            news = await watch.read()
        except grpc.aio.AioRpcError:
            news = None
        if not isinstance(news, pb.ReservedPairs | pb.RuleEvents):
            raise DeviceError(f"testbed: {await watch.details()}")
        self._watches[name] = watch
        return news
