"""Reads one end's pairs from its agent, and resumes where a connection broke."""

import asyncio
import random
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import Protocol

from ebitflow.client.types import NetworkStatus, NodeStatus, Pair, RequestStatus, pairs_of
from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.messages.schedule import TERMS
from ebitflow_api.service import rpc
from ebitflow_api.service.backoff import Backoff
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import pairs_pb2 as pb
from ebitflow_api.v1.pairs_pb2_grpc import PairsStub

_LAST_PAIRS_S = 0.5
"""An agent too old to end a stream delivers until its schedule without the request runs."""
_ANSWER_S = 2.0
"""An agent that has said nothing by then does not know the request."""
_POLL_S = 0.2
_OPEN = ("planning", "active", "blocked")


class _Controller(Protocol):
    async def get_request(self, request_id: str) -> RequestStatus: ...
    async def network(self) -> NetworkStatus: ...
    def watch(self, request_id: str) -> AsyncGenerator[RequestStatus, None]: ...


class PairReader:
    def __init__(
        self, client: _Controller, tls: Credentials | None, timeout_s: float, node: str
    ) -> None:
        self._client, self._tls, self._timeout_s, self._node = client, tls, timeout_s, node
        self._asked = pb.StreamPairsRequest()
        self._may_end_early = False
        """An agent of the second release may end a stream just before it has its last pairs."""

    async def batches(self, request_id: str, start: int | None) -> AsyncGenerator[list[Pair], None]:
        node = self._node
        if start is not None and not (type(start) is int and 0 <= start < 2**63):
            raise InputError(f"start is {start!r}; write 0 for the first pair, or more")
        request = await self._client.get_request(request_id)
        if node not in (request.source, request.destination):
            raise InputError(
                f"{node} is no end of request {request_id}, which joins "
                f"{request.source} and {request.destination}"
            )
        agent = await self._agent()
        if start is not None and TERMS not in agent.features:
            message = (
                f"the agent of {node} is too old to replay pairs; upgrade it, or give no start"
            )
            raise ServiceError("FAILED_PRECONDITION", message)
        self._asked = pb.StreamPairsRequest(request_id=request_id, start=start)
        backoff, due_s = Backoff(random.Random(), longest_s=1.0), None
        has_asked_again = False
        while True:
            try:
                async with aclosing(self._read(agent)) as batches:
                    async for pairs in batches:
                        due_s = None
                        if pairs:
                            yield pairs
                if not self._may_end_early or has_asked_again:
                    return
                has_asked_again = True
                await asyncio.sleep(_LAST_PAIRS_S)
                continue
            except ServiceError as error:
                due_s = due_s or time.monotonic() + self._timeout_s
                is_broken = error.code in ("UNAVAILABLE", "CANCELLED")
                if not (is_broken and self._asked.record and time.monotonic() < due_s):
                    raise
            await asyncio.sleep(backoff.delay_s())
            with suppress(ServiceError, TimeoutError):
                async with asyncio.timeout(_ANSWER_S):
                    agent = await self._agent()

    async def _agent(self) -> NodeStatus:
        for node in (await self._client.network()).nodes:
            if node.name == self._node and node.address:
                return node
        raise ServiceError("UNAVAILABLE", f"{self._node} has no agent attached")

    async def _read(self, agent: NodeStatus) -> AsyncGenerator[list[Pair], None]:
        asked, is_answered = self._asked, False

        async def hang_up_if_unanswered() -> RequestStatus | None:
            try:
                status = await self._ending()
                if TERMS in agent.features:
                    with suppress(Exception):
                        await call.initial_metadata()
                await asyncio.sleep(_ANSWER_S if TERMS in agent.features else _LAST_PAIRS_S)
                return status
            finally:
                # Also if this fails, so that the reader gets the error and does not wait for ever.
                if not is_answered:
                    call.cancel()

        async with rpc.channel(agent.address, self._tls, Identity.of("node", agent.name)) as line:
            call = PairsStub(line).StreamPairs(
                pb.StreamPairsRequest.FromString(asked.SerializeToString())
            )
            ending = asyncio.create_task(hang_up_if_unanswered())
            try:
                with rpc.plain_errors(f"the agent of {agent.name}"):
                    async for batch in call:
                        if batch.record:
                            asked.record, asked.start, is_answered = batch.record, batch.next, True
                            self._may_end_early = not batch.HasField("terms")
                        yield pairs_of(batch)
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if is_answered or not ending.done() or (task is not None and task.cancelling()):
                    raise
                status = ending.result()
                if TERMS in agent.features:
                    await self._check_nothing_is_missed(status)
            finally:
                ending.cancel()

    async def _check_nothing_is_missed(self, status: RequestStatus | None) -> None:
        """The agent does not know a request that has ended, so only its count can tell."""
        asked, due_s = self._asked, time.monotonic() + self._timeout_s
        is_placed = asked.HasField("start")
        while status and not status.count_in_doubt:
            if is_placed and status.delivered_pairs > asked.start:
                break
            if status.count_is_final:
                return
            if time.monotonic() > due_s:
                break
            await asyncio.sleep(_POLL_S)
            status = await self._client.get_request(asked.request_id)
        is_too_late = not asked.record and (
            status is None or (status.count_is_final and not status.count_in_doubt)
        )
        raise ServiceError(
            "OUT_OF_RANGE" if is_too_late else "DATA_LOSS",
            f"the agent of {self._node} no longer has the pairs of this request",
        )

    async def _ending(self) -> RequestStatus | None:
        """Agents deliver without the controller, so losing it does not end a stream of pairs."""
        while True:
            try:
                async with aclosing(self._client.watch(self._asked.request_id)) as updates:
                    async for status in updates:
                        if status.state not in _OPEN:
                            return status
            except ServiceError:
                pass
            except InputError:
                return None
            await asyncio.sleep(1)
