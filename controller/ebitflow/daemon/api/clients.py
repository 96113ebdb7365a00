"""The Controller service: who may do what, and how often."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc

from ebitflow.daemon.core.network import Drain
from ebitflow.daemon.core.requests import Request
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.commands import Commands
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.status import network_status, request_status
from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Identity
from ebitflow_api.v1 import controller_pb2 as pb
from ebitflow_api.v1.controller_pb2_grpc import ControllerServicer

MAX_WATCHERS = 10_000

_Context = grpc.aio.ServicerContext[Any, Any]
_OPERATORS = (Identity("operator"),)
_USERS = (Identity("client"), Identity("keys"), *_OPERATORS)


def may_see(who: Identity | None, request: Request) -> bool:
    if who is None or who.role == "operator" or who.common_name == request.stored.owner:
        return True
    # One key service opens a request, and the one at its other end follows it.
    ends = (Identity.of("keys", end) for end in (request.terms.source, request.terms.destination))
    return Identity.parse(request.stored.owner).role == "keys" and who in ends


class ClientApi(ControllerServicer):
    def __init__(self, shared: SharedState, commands: Commands) -> None:
        self._shared, self._core = shared, shared.core
        self._commands = commands
        # By caller: when its calls so far would have been due at the permitted rate.
        self._paid_until_s: dict[Identity | None, float] = {}

    @asynccontextmanager
    async def _call(
        self, context: _Context, allowed: tuple[Identity, ...] = _USERS
    ) -> AsyncIterator[Identity | None]:
        await rpc.require_caller(context, *allowed)
        who, now_s, per_s = rpc.caller(context), time.monotonic(), self._core.config.max_calls_per_s
        async with rpc.status_errors(context):
            due_s = max(now_s, self._paid_until_s.get(who, 0.0)) + 1 / per_s
            if due_s > now_s + 1 + 1e-9:
                raise ServiceError(
                    "RESOURCE_EXHAUSTED", f"over the limit of {per_s:g} calls a second"
                )
            self._paid_until_s[who] = due_s
            yield who

    def _own(self, who: Identity | None, request_id: str) -> Request:
        """Another's request is refused just as one that does not exist."""
        request = self._core.requests.find(request_id)
        if not may_see(who, request):
            raise self._core.requests.missing(request_id)
        return request

    async def OpenRequest(self, request: pb.Terms, context: _Context) -> pb.RequestStatus:
        async with self._call(context) as who:
            terms = Terms.from_proto(request, self._core.topology)
            if reason := self._core.why_unserved(terms):
                raise ServiceError("FAILED_PRECONDITION", reason)
            return request_status(await self._commands.open(who.common_name if who else "", terms))

    async def GetRequest(self, request: pb.RequestId, context: _Context) -> pb.RequestStatus:
        async with self._call(context) as who:
            return request_status(self._own(who, request.id))

    async def WatchRequest(
        self, request: pb.RequestId, context: _Context
    ) -> AsyncIterator[pb.RequestStatus]:
        async with self._call(context) as who:
            watched = self._own(who, request.id)
            if sum(map(len, self._shared.watchers.values())) >= MAX_WATCHERS:
                raise ServiceError(
                    "RESOURCE_EXHAUSTED", f"over the limit of {MAX_WATCHERS} watchers"
                )
        with self._shared.watching(watched) as mailbox:
            while True:
                yield (status := await mailbox.get())
                if status.state >= pb.REQUEST_STATE_CLOSED:
                    return

    async def ListRequests(
        self, request: pb.ListRequestsRequest, context: _Context
    ) -> pb.RequestList:
        async with self._call(context) as who:
            requests = self._core.requests
            listed = [
                *(requests.ended.values() if request.include_ended else ()),
                *requests.open.values(),
            ]
            statuses = [request_status(r, with_protocols=False) for r in listed if may_see(who, r)]
            return pb.RequestList(requests=statuses)

    async def CloseRequest(self, request: pb.RequestId, context: _Context) -> pb.RequestStatus:
        async with self._call(context) as who:
            await self._commands.close(closing := self._own(who, request.id))
            return request_status(closing)

    async def GetNetwork(
        self, request: pb.GetNetworkRequest, context: _Context
    ) -> pb.NetworkStatus:
        async with self._call(context):
            shared = self._shared
            return network_status(self._core, shared.broker_connected, shared.dropped_telemetry)

    async def Drain(self, request: pb.DrainRequest, context: _Context) -> pb.Done:
        async with self._call(context, _OPERATORS):
            if not (request.node or request.link):
                raise InputError("name a node or a link")
            drain = Drain("node", request.node) if request.node else Drain("link", request.link)
            await self._commands.drain(drain, not request.undo)
            return pb.Done()

    async def ReloadTopology(self, request: pb.ReloadTopologyRequest, context: _Context) -> pb.Done:
        async with self._call(context, _OPERATORS):
            await self._commands.reload()
            return pb.Done()
