"""The client for asyncio programs."""

import asyncio
import os
from collections.abc import AsyncGenerator
from pathlib import Path
from typing import Literal, Self

from ebitflow.client.types import (
    NetworkStatus,
    Pair,
    RequestStatus,
    network_status,
    request_status,
    typed,
)
from ebitflow_api import address as addresses
from ebitflow_api import rpc
from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.identity import Credentials, Identity
from ebitflow_api.v1 import controller_pb2 as pb
from ebitflow_api.v1.controller_pb2_grpc import ControllerStub
from ebitflow_api.v1.pairs_pb2 import StreamPairsRequest
from ebitflow_api.v1.pairs_pb2_grpc import PairsStub

_LAST_PAIRS_S = 0.5
"""Pairs still arrive while the schedules without an ended request are installed."""


class AsyncClient:
    """Bad input raises InputError, and a refusal or an absent controller ServiceError.

    async with AsyncClient("127.0.0.1:7411") as client:
        request = await client.open_request("Delft", "Groningen")
        async for status in client.watch(request.id):
            print(status.state, status.planned_bps)
    """

    def __init__(
        self,
        address: str = addresses.CONTROLLER,
        *,
        tls: str | os.PathLike[str] | None = None,
        timeout_s: float = 60.0,
    ) -> None:
        """`tls` is the folder of a client's or operator's certificate."""
        self._tls = Credentials(Path(tls)) if tls else None
        self._channel = rpc.channel(address, self._tls, Identity("controller"))
        self._stub = ControllerStub(self._channel)
        self._name = f"the controller at {address}"
        self._timeout_s = timeout_s

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Disconnect. Requests stay open."""
        await self._channel.close()

    async def open_request(
        self,
        source: str,
        destination: str,
        *,
        unit: Literal["bits", "pairs"] = "bits",
        min_fidelity: float = 0.0,
        guaranteed_rate: float = 0.0,
        max_rate: float | None = None,
        weight: float = 1.0,
        end_time_s: float | None = None,
        target: float | None = None,
        idempotency_key: str = "",
    ) -> RequestStatus:
        """Ask for entanglement. Rates and the target are in `unit`, and the end is a Unix time."""
        if unit not in ("bits", "pairs"):
            raise InputError(f"unit is {unit!r}; write bits or pairs")
        terms = pb.Terms(
            source=source,
            destination=destination,
            unit=pb.UNIT_BITS if unit == "bits" else pb.UNIT_PAIRS,
            min_fidelity=min_fidelity,
            guaranteed_rate=guaranteed_rate,
            max_rate=max_rate,
            weight=weight,
            end_time_s=end_time_s,
            target=target,
            idempotency_key=idempotency_key,
        )
        with rpc.plain_errors(self._name):
            return request_status(await self._stub.OpenRequest(terms, timeout=self._timeout_s))

    async def get_request(self, request_id: str) -> RequestStatus:
        with rpc.plain_errors(self._name):
            asked = pb.RequestId(id=request_id)
            return request_status(await self._stub.GetRequest(asked, timeout=self._timeout_s))

    async def list_requests(self, *, include_ended: bool = False) -> list[RequestStatus]:
        """Without their protocols, which `get_request` gives."""
        with rpc.plain_errors(self._name):
            asked = pb.ListRequestsRequest(include_ended=include_ended)
            answer = await self._stub.ListRequests(asked, timeout=self._timeout_s)
        return [request_status(status) for status in answer.requests]

    async def close_request(self, request_id: str) -> RequestStatus:
        with rpc.plain_errors(self._name):
            asked = pb.RequestId(id=request_id)
            return request_status(await self._stub.CloseRequest(asked, timeout=self._timeout_s))

    async def watch(self, request_id: str) -> AsyncGenerator[RequestStatus, None]:
        """Yield the status now and after each change, until the request ends."""
        call = self._stub.WatchRequest(pb.RequestId(id=request_id))
        try:
            with rpc.plain_errors(self._name):
                async for status in call:
                    yield request_status(status)
        finally:
            call.cancel()

    async def pairs(self, request_id: str, node: str) -> AsyncGenerator[Pair, None]:
        """Yield the pairs that one end's agent delivers from now on, until the request ends."""
        request = await self.get_request(request_id)
        if node not in (request.source, request.destination):
            raise InputError(
                f"{node} is no end of request {request_id}, which joins "
                f"{request.source} and {request.destination}"
            )
        address = next((n.address for n in (await self.network()).nodes if n.name == node), "")
        if not address:
            raise ServiceError("UNAVAILABLE", f"{node} has no agent attached")
        async with rpc.channel(address, self._tls, Identity.of("node", node)) as channel:
            call = PairsStub(channel).StreamPairs(StreamPairsRequest(request_id=request_id))
            ending = asyncio.create_task(self._until_ended(request_id))
            ending.add_done_callback(lambda _: call.cancel())
            try:
                with rpc.plain_errors(f"the agent of {node}"):
                    async for batch in call:
                        for pair in batch.pairs:
                            yield typed(Pair, pair)
            except asyncio.CancelledError:
                task = asyncio.current_task()
                if not ending.done() or (task is not None and task.cancelling()):
                    raise
            finally:
                ending.cancel()

    async def _until_ended(self, request_id: str) -> None:
        """Agents deliver without the controller, so losing it does not end a stream of pairs."""
        while True:
            try:
                async for _ in self.watch(request_id):
                    pass
                break
            except ServiceError:
                await asyncio.sleep(1)
            except InputError:
                break
        await asyncio.sleep(_LAST_PAIRS_S)

    async def network(self) -> NetworkStatus:
        with rpc.plain_errors(self._name):
            asked = pb.GetNetworkRequest()
            return network_status(await self._stub.GetNetwork(asked, timeout=self._timeout_s))

    async def drain(
        self, *, node: str | None = None, link: str | None = None, undo: bool = False
    ) -> None:
        """For operators: take one node or link out of all plans, or put it back."""
        if (node is None) == (link is None):
            raise InputError("name either a node or a link")
        with rpc.plain_errors(self._name):
            asked = pb.DrainRequest(node=node) if node else pb.DrainRequest(link=link or "")
            asked.undo = undo
            await self._stub.Drain(asked, timeout=self._timeout_s)

    async def reload_topology(self) -> None:
        """For operators. A bad file raises InputError, and the old topology stays."""
        with rpc.plain_errors(self._name):
            await self._stub.ReloadTopology(pb.ReloadTopologyRequest(), timeout=self._timeout_s)
