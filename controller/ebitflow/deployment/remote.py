"""Calls a running controller's Operations service."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import operations_pb2 as pb
from ebitflow_api.v1.operations_pb2_grpc import OperationsStub

if TYPE_CHECKING:
    from ebitflow_api.v1.operations_pb2_grpc import OperationsAsyncStub

_TIMEOUT_S = 60.0


@asynccontextmanager
async def _calling(address: str, tls: Credentials | None) -> AsyncIterator["OperationsAsyncStub"]:
    async with rpc.channel(address, tls, Identity("controller")) as channel:
        with rpc.plain_errors(f"the controller at {address}"):
            yield OperationsStub(channel)


async def fetch_backup(address: str, tls: Credentials | None) -> bytes:
    async with _calling(address, tls) as stub:
        pieces = stub.Backup(pb.BackupRequest(), timeout=_TIMEOUT_S)
        return b"".join([piece.data async for piece in pieces])


async def send_revocations(address: str, tls: Credentials, lists: bytes) -> None:
    async with _calling(address, tls) as stub:
        await stub.AddRevocations(pb.RevocationLists(pem=lists), timeout=_TIMEOUT_S)
