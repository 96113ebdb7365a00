"""Steers a running testbed and reads what it delivered."""

from dataclasses import dataclass
from typing import Self

from ebitflow_agent.testbed.ledger import Tallies, since
from ebitflow_api.messages.audit import Delivered, delivered
from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import testbed_pb2 as pb
from ebitflow_api.v1.testbed_pb2_grpc import TestbedStub

_TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Reading:
    """The testbed's running totals at one moment of device time."""

    time_s: float
    tallies: Tallies
    misdelivered: int

    def since(self, earlier: "Reading", request: str) -> Delivered:
        new = since(earlier.tallies, self.tallies)
        return delivered(counts for (owner, _), counts in new.items() if owner == request)


class RemoteTestbed:
    def __init__(self, address: str, tls: Credentials | None = None) -> None:
        self._channel = rpc.channel(address, tls, Identity("testbed"))
        self._stub = TestbedStub(self._channel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._channel.close()

    async def set_link(
        self,
        link: str,
        rate_hz: float | None = None,
        fidelity: float | None = None,
        errors: tuple[float, float, float] | None = None,
    ) -> None:
        change = pb.SetLinkRequest(link=link, rate_hz=rate_hz, fidelity=fidelity, errors=errors)
        with rpc.plain_errors("the testbed"):
            await self._stub.SetLink(change, timeout=_TIMEOUT_S)

    async def read(self) -> Reading:
        with rpc.plain_errors("the testbed"):
            answer = await self._stub.GetDeliveries(pb.GetDeliveriesRequest(), timeout=_TIMEOUT_S)
        tallies: Tallies = {(t.request, t.protocol): list(t.errors) for t in answer.tallies}
        return Reading(answer.time_s, tallies, answer.misdelivered)
