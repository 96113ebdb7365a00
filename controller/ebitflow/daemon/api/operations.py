"""The Operations service: backups, and the revocation lists that all services follow."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

import grpc

from ebitflow.daemon.shell.commands import Commands
from ebitflow_api.errors import ServiceError
from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import operations_pb2 as pb
from ebitflow_api.v1.operations_pb2_grpc import OperationsServicer

_PIECE_BYTES = 2**20
_MAX_WATCHERS_EACH = 16

_Context = grpc.aio.ServicerContext[Any, Any]


class OperationsApi(OperationsServicer):
    def __init__(self, commands: Commands, tls: Credentials | None) -> None:
        self._commands = commands
        self._gate = tls.gate if tls else None
        self._watchers: Counter[Identity | None] = Counter()

    async def Backup(
        self, request: pb.BackupRequest, context: _Context
    ) -> AsyncIterator[pb.BackupPiece]:
        await rpc.require_caller(context, Identity("operator"))
        async with rpc.status_errors(context):
            content = await self._commands.backup()
        for start in range(0, len(content), _PIECE_BYTES):
            yield pb.BackupPiece(data=content[start : start + _PIECE_BYTES])

    async def AddRevocations(
        self, request: pb.RevocationLists, context: _Context
    ) -> pb.RevocationLists:
        async with rpc.status_errors(context):
            if self._gate is None:
                raise _without_tls()
            # A key is refused at once, even if the disk is full.
            self._gate.add(request.pem)
            await self._commands.keep_revocations(self._gate.lists)
            return pb.RevocationLists(pem=self._gate.lists)

    async def WatchRevocations(
        self, request: pb.WatchRevocationsRequest, context: _Context
    ) -> AsyncIterator[pb.RevocationLists]:
        who = rpc.caller(context)
        async with rpc.status_errors(context):
            if self._gate is None:
                raise _without_tls()
            if self._watchers[who] >= _MAX_WATCHERS_EACH:
                limit = f"over the limit of {_MAX_WATCHERS_EACH} watchers for one identity"
                raise ServiceError("RESOURCE_EXHAUSTED", limit)
        self._watchers[who] += 1
        try:
            async with aclosing(self._gate.watch()) as changes:
                async for lists in changes:
                    yield pb.RevocationLists(pem=lists)
        finally:
            self._watchers[who] -= 1


def _without_tls() -> ServiceError:
    return ServiceError("FAILED_PRECONDITION", "this controller runs without TLS")
