"""Keeps a service's revocation lists up to date."""

import asyncio
import random
from typing import NoReturn

import structlog

from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.service import rpc, tasks
from ebitflow_api.service.backoff import Backoff
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1.operations_pb2 import WatchRevocationsRequest
from ebitflow_api.v1.operations_pb2_grpc import OperationsStub


async def follow(controller: str | None, tls: Credentials | None) -> None:
    """Run beside a service: takes lists from `crl.pem` in its folder, and from the controller."""
    if tls is not None:
        async with tasks.running(*[_follow_controller(controller, tls)] if controller else []):
            await tls.gate.follow_file()


async def _follow_controller(address: str, tls: Credentials) -> NoReturn:
    backoff, warned = Backoff(random.Random()), False
    async with rpc.channel(address, tls, Identity("controller")) as channel:
        while True:
            try:
                with rpc.plain_errors(f"the controller at {address}"):
                    watching = OperationsStub(channel).WatchRevocations(WatchRevocationsRequest())
                    async for lists in watching:
                        if lists.pem:
                            tls.gate.add(lists.pem)
                        backoff.reset()
                        warned = False
            except (InputError, ServiceError) as error:
                if not warned:
                    structlog.get_logger().warning(
                        "no revocation lists; retrying", cause=str(error)
                    )
                warned = True
            await asyncio.sleep(backoff.delay_s())
