"""The Control service: one stream to each agent."""

from collections.abc import AsyncIterator
from typing import Any

import grpc

from ebitflow.daemon.shell.mailbox import Mailbox
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow_api.errors import InputError, ServiceError, unknown
from ebitflow_api.service import address as addresses
from ebitflow_api.service import rpc, tasks
from ebitflow_api.service.identity import Identity
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.control_pb2_grpc import ControlServicer

_Line = Mailbox[pb.ControllerMessage | None]


class AgentApi(ControlServicer):
    def __init__(self, shared: SharedState) -> None:
        self._shared, self._core = shared, shared.core

    async def Attach(
        self,
        request_iterator: AsyncIterator[pb.AgentMessage],
        context: grpc.aio.ServicerContext[Any, Any],
    ) -> AsyncIterator[pb.ControllerMessage]:
        shared, incoming = self._shared, aiter(request_iterator)
        await rpc.require_caller(context, Identity("node"))
        hello = (await anext(incoming, pb.AgentMessage())).hello
        await rpc.require_caller(context, Identity.of("node", hello.node or "?"))
        async with rpc.status_errors(context):
            self._check(hello)
        if hello.node in shared.lines:
            shared.lines[hello.node].put(None)
        line = shared.lines[hello.node] = _Line()
        line.put(pb.ControllerMessage(accepted=True))
        self._core.attach(hello)
        shared.notify()
        listening = tasks.spawn(self._listen(hello.node, incoming, line))
        try:
            while (message := await line.get()) is not None:
                yield message
        finally:
            listening.cancel()
            if shared.lines.get(hello.node) is line:
                del shared.lines[hello.node]
                self._core.detach(hello.node, "its stream was lost")
                shared.notify()
        await context.abort(grpc.StatusCode.ABORTED, "the controller counts this agent as down")

    def _check(self, hello: pb.Hello) -> None:
        if not hello.node:
            raise InputError("the first message must be a Hello that names the node")
        if hello.node not in self._core.topology.nodes:
            raise unknown("node", hello.node, self._core.topology.nodes)
        addresses.split(fields.name(hello.peer_address, "peer_address"))
        fields.name(hello.session, "session")
        fields.number(hello.heartbeat_s, "heartbeat_s", Range(0.01, 60))
        fields.number(hello.epoch, "epoch", Range(0, 2**53))
        # Two agents for one node would otherwise throw each other out for ever.
        other = self._core.roster.attached.get(hello.node)
        if other is not None and other.session != hello.session:
            raise ServiceError(
                "ALREADY_EXISTS", f"another agent for {hello.node} is attached from {other.address}"
            )

    async def _listen(
        self, node: str, incoming: AsyncIterator[pb.AgentMessage], line: _Line
    ) -> None:
        shared, core = self._shared, self._core
        try:
            async for message in incoming:
                if shared.lines.get(node) is not line:
                    break
                if message.HasField("ack"):
                    shared.send(core.acknowledge(node, message.ack))
                    if core.is_installed():
                        shared.notify()
                elif message.HasField("heartbeat"):
                    core.heartbeat(node, message.heartbeat)
        finally:
            line.put(None)
