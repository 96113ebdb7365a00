"""A gRPC channel to a host name, which finds the host again soon after it has moved.

When a name does not resolve, as while a container is down, gRPC waits ever longer before it asks
again, up to two minutes, and no option changes that. A new channel asks at once.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any, Self

import grpc

from ebitflow_api.service import tasks

_RENEW_AFTER_S = 0.5
_LAST_CALLS_S = 60.0


class NamedChannel(grpc.aio.Channel):
    def __init__(self, connect: Callable[[], grpc.aio.Channel]) -> None:
        self._connect = connect
        self._channel, self._made_s = connect(), time.monotonic()
        self._retired: dict[grpc.aio.Channel, asyncio.Task[None]] = {}
        self._closed = False

    def _current(self) -> grpc.aio.Channel:
        if (
            not self._closed
            and time.monotonic() > self._made_s + _RENEW_AFTER_S
            and self._channel.get_state() == grpc.ChannelConnectivity.TRANSIENT_FAILURE
        ):
            old, self._channel, self._made_s = self._channel, self._connect(), time.monotonic()
            self._retired[old] = tasks.spawn(old.close(_LAST_CALLS_S))
            self._retired[old].add_done_callback(lambda _: self._retired.pop(old))
        return self._channel

    def _method(self, kind: str, *arguments: Any, **options: Any) -> Any:
        """Stubs keep what this returns, so it picks its channel only when it is called."""
        return lambda *call, **how: getattr(self._current(), kind)(*arguments, **options)(
            *call, **how
        )

    def unary_unary(self, *arguments: Any, **options: Any) -> Any:
        return self._method("unary_unary", *arguments, **options)

    def unary_stream(self, *arguments: Any, **options: Any) -> Any:
        return self._method("unary_stream", *arguments, **options)

    def stream_unary(self, *arguments: Any, **options: Any) -> Any:
        return self._method("stream_unary", *arguments, **options)

    def stream_stream(self, *arguments: Any, **options: Any) -> Any:
        return self._method("stream_stream", *arguments, **options)

    def get_state(self, try_to_connect: bool = False) -> grpc.ChannelConnectivity:
        return self._channel.get_state(try_to_connect)

    async def wait_for_state_change(self, last_observed_state: grpc.ChannelConnectivity) -> None:
        await self._channel.wait_for_state_change(last_observed_state)

    async def channel_ready(self) -> None:
        await self._current().channel_ready()

    async def close(self, grace: float | None = None) -> None:
        self._closed = True
        await asyncio.gather(*(channel.close(grace) for channel in (self._channel, *self._retired)))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()
