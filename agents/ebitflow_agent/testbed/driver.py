"""The driver whose device is the testbed process."""

import asyncio
import time
from collections.abc import Sequence
from typing import Self

import grpc

from ebitflow_agent.drivers import (
    Batch,
    DeviceError,
    DriverConfig,
    ReservedPair,
    ReservingDriver,
    Result,
)
from ebitflow_agent.testbed import wire
from ebitflow_api.errors import InputError
from ebitflow_api.service import rpc
from ebitflow_api.service.address import TESTBED
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import testbed_pb2 as pb
from ebitflow_api.v1.testbed_pb2_grpc import TestbedStub


class EmulatedDriver(ReservingDriver):
    """Its one option is `testbed=HOST:PORT`."""

    revision = 2

    def __init__(self, config: DriverConfig) -> None:
        super().__init__(config)
        if set(config.options) - {"testbed"}:
            raise InputError("the emulated driver takes one option: --option testbed=HOST:PORT")
        self._call: grpc.aio.StreamStreamCall[pb.DeviceBatch, pb.DeviceResult] | None = None
        self._watch: grpc.aio.UnaryStreamCall[pb.WatchPairsRequest, pb.ReservedPairs] | None = None
        self._device_s = self._late_s = 0.0
        self._heard_s = time.monotonic()

    async def __aenter__(self) -> Self:
        tls = Credentials(self.config.tls) if self.config.tls else None
        address = self.config.options.get("testbed", TESTBED)
        self._channel = rpc.channel(address, tls, Identity("testbed"))
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        # Calls end with their channel, and the driver may be opened again.
        self._call = self._watch = None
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
        if self._watch is None:
            metadata = rpc.node_metadata(self.config.node)
            self._watch = TestbedStub(self._channel).WatchPairs(
                pb.WatchPairsRequest(), metadata=metadata
            )
        watch = self._watch
        try:
            news = await watch.read()
        except grpc.aio.AioRpcError:
            news = None
        except asyncio.CancelledError:
            self._watch = None
            raise
        if not isinstance(news, pb.ReservedPairs):
            self._watch = None
            raise DeviceError(f"testbed: {await watch.details()}")
        self._late_s = max(self._late_s, self.time_s() - news.time_s[0])
        return wire.pairs_from_proto(news)
