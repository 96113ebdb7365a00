"""Carries outcomes between agents over gRPC."""

import asyncio
import random
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, Self

import grpc

from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_api.service import rpc, tasks
from ebitflow_api.service.backoff import Backoff
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import peer_pb2 as pb
from ebitflow_api.v1.peer_pb2_grpc import PeerServicer, PeerStub

_MAX_UNSENT = 128
"""A full queue drops its oldest message, whose pairs are the nearest to expiring anyway."""


class Inbox(PeerServicer):
    def __init__(self, on_message: Callable[[str, Outcomes], None]) -> None:
        self._on_message = on_message

    async def Tell(
        self,
        request_iterator: AsyncIterator[pb.Outcomes],
        context: grpc.aio.ServicerContext[Any, Any],
    ) -> pb.Told:
        peer = await rpc.calling_node(context)
        async for message in request_iterator:
            try:
                outcomes = Outcomes.from_proto(message)
            except ValueError as error:
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"bad outcomes: {error}")
            self._on_message(peer, outcomes)
        return pb.Told()


class _Line:
    """The stream to one peer. Sending never waits, so a slow peer cannot stall a round."""

    def __init__(self, node: str, peer: str, address: str, tls: Credentials | None) -> None:
        self.address = address
        self._unsent: deque[Outcomes] = deque(maxlen=_MAX_UNSENT)
        self._has_mail = asyncio.Event()
        self.task = tasks.spawn(self._run(node, peer, tls))

    def send(self, outcomes: Outcomes) -> None:
        self._unsent.append(outcomes)
        self._has_mail.set()

    async def _run(self, node: str, peer: str, tls: Credentials | None) -> None:
        backoff = Backoff(random.Random(), longest_s=0.5)
        async with rpc.channel(self.address, tls, Identity.of("node", peer)) as channel:
            while True:
                await self._has_mail.wait()
                call = PeerStub(channel).Tell(metadata=rpc.node_metadata(node))
                try:
                    while True:
                        await self._has_mail.wait()
                        self._has_mail.clear()
                        while self._unsent:
                            await call.write(self._unsent.popleft().to_proto())
                            backoff.reset()
                except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    await asyncio.sleep(backoff.delay_s())


class Outbox:
    def __init__(self, node: str, tls: Credentials | None) -> None:
        self._node = node
        self._tls = tls
        self._lines: dict[str, _Line] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        sending = [line.task for line in self._lines.values()]
        for task in sending:
            task.cancel()
        await asyncio.gather(*sending, return_exceptions=True)

    def send(self, messages: Mapping[str, Outcomes], addresses: Mapping[str, str]) -> None:
        for peer, outcomes in messages.items():
            address, line = addresses.get(peer), self._lines.get(peer)
            if address is None:
                continue
            if line is None or line.address != address or line.task.done():
                if line is not None:
                    line.task.cancel()
                line = self._lines[peer] = _Line(self._node, peer, address, self._tls)
            line.send(outcomes)
