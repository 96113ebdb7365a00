"""The client for asyncio programs."""

import os
from collections.abc import AsyncGenerator
from contextlib import aclosing
from pathlib import Path
from typing import Self, get_args

from ebitflow.client.pairs import PairReader
from ebitflow.client.types import (
    Measure,
    NetworkStatus,
    Pair,
    RequestStatus,
    Unit,
    network_status,
    request_status,
)
from ebitflow.keyrate.blocks import read_block_pairs, read_epsilon
from ebitflow_api.errors import InputError
from ebitflow_api.messages.schedule import MEASURES
from ebitflow_api.service import address as addresses
from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import controller_pb2 as pb
from ebitflow_api.v1.controller_pb2_grpc import ControllerStub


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
        unit: Unit = "bits",
        min_fidelity: float = 0.0,
        guaranteed_rate: float = 0.0,
        max_rate: float | None = None,
        weight: float = 1.0,
        end_time_s: float | None = None,
        target: float | None = None,
        idempotency_key: str = "",
        measure: Measure | None = None,
        bias: float | None = None,
        block_pairs: int | str | None = None,
        epsilon: float | None = None,
    ) -> RequestStatus:
        """Ask for entanglement. Rates and the target are in `unit`, and the end is a Unix time.

        With `measure` both ends measure their qubits. For "random", each draws Z with the chance
        `bias`, which is 0.5 by default, and else X.

        The unit "key" measures at random, and plans for blocks of `block_pairs` that are secure to
        `epsilon`. With "auto" it plans for the soonest first key. Its target counts pairs.
        """
        if unit not in get_args(Unit):
            raise InputError(f"unit is {unit!r}; write bits, pairs or key")
        if block_pairs is not None:
            block_pairs = read_block_pairs(
                block_pairs, "block_pairs", read_epsilon(epsilon, "epsilon")
            )
        if measure is not None and measure not in MEASURES:
            raise InputError(f"measure is {measure!r}; write X, Y, Z or random")
        terms = pb.Terms(
            source=source,
            destination=destination,
            unit=pb.Unit.Value(f"UNIT_{unit.upper()}"),
            min_fidelity=min_fidelity,
            guaranteed_rate=guaranteed_rate,
            max_rate=max_rate,
            weight=weight,
            end_time_s=end_time_s,
            target=target,
            idempotency_key=idempotency_key,
            measure=measure or "",
            bias=bias,
            block_pairs=block_pairs,
            epsilon=epsilon,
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

    async def pairs(
        self, request_id: str, node: str, *, start: int | None = None
    ) -> AsyncGenerator[Pair, None]:
        """Yield one end's pairs, from the one with the index `start` or from now, to the last.

        Both ends get the same pairs in the same order. A broken connection is resumed, and pairs
        that the agent no longer has raise ServiceError.
        """
        async with aclosing(self._pair_batches(request_id, node, start)) as batches:
            async for batch in batches:
                for pair in batch:
                    yield pair

    def _pair_batches(
        self, request_id: str, node: str, start: int | None
    ) -> AsyncGenerator[list[Pair], None]:
        return PairReader(self, self._tls, self._timeout_s, node).batches(request_id, start)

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
