"""Asks the network for key, and sets each block's terms by the plan that it gets."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass

from ebitflow import AsyncClient, InputError, RequestStatus, ServiceError
from ebitflow.keyrate.forecast import MAX_BLOCK_PAIRS, NO_ERRORS, ErrorRates
from ebitflow.keyrate.outlook import KeyForecast, key_forecast
from ebitflow.keys.config import Settings

_MARK = "key-block-"
"""Starts the idempotency key of our requests, by which we know them after a restart."""
_PLANNING_S = 30.0
_UNREAD_S = 300.0
"""A request that is open only for its plan ends by then. The clocks of hosts may differ."""


@dataclass(frozen=True)
class Offer:
    """What the controller has planned."""

    rate_hz: float
    """Of the pairs that reach us."""
    errors: ErrorRates


def offer_of(status: RequestStatus) -> Offer | None:
    """None unless its plan gives key."""
    key = status.key
    if key is None or not key.first_key_s:
        return None
    errors = ErrorRates(key.x_error_rate or 0.0, key.z_error_rate or 0.0)
    return Offer(key.block_pairs / key.first_key_s, errors)


class Requests:
    """The leader's requests. Each has a target, so even a forgotten one ends."""

    def __init__(self, client: AsyncClient, ends: tuple[str, str], settings: Settings) -> None:
        self._client, self._ends, self._settings = client, ends, settings
        self.block_pairs = settings.block_pairs
        """What plans are asked for. If the settings say AUTO, it grows."""
        self._extra_errors = NO_ERRORS
        """What the last block had beyond its plan."""

    def learn(self, offer: Offer, measured: ErrorRates) -> None:
        extra = (max(0.0, got - said) for got, said in zip(measured, offer.errors, strict=True))
        self._extra_errors = ErrorRates(*extra)

    def expect(self, offer: Offer) -> KeyForecast:
        """Of the next block.

        If the last block's errors would leave no key, this hopes that they have passed.
        """
        epsilon = self._settings.epsilon
        worse = ErrorRates(*map(sum, zip(offer.errors, self._extra_errors, strict=True)))
        planned = key_forecast(offer.rate_hz, offer.errors, self.block_pairs, epsilon)
        expected = key_forecast(offer.rate_hz, worse, planned.block_pairs, epsilon)
        return expected if expected.bps else planned

    async def ask(self) -> Offer:
        """Wait for a plan. A request's bias cannot change, so a block's must be known before."""
        async with self.open(MAX_BLOCK_PAIRS, None, time.time() + _UNREAD_S) as latest:
            with suppress(TimeoutError):
                async with (
                    asyncio.timeout(_PLANNING_S),
                    aclosing(self._client.watch(latest.id)) as updates,
                ):
                    async for status in updates:
                        if status.state in ("active", "blocked"):
                            latest = status
                            if not status.improving:
                                break
        if (offer := offer_of(latest)) is None:
            self.block_pairs = self._settings.block_pairs
            cause = latest.reason or f"its request is {latest.state}"
            raise ServiceError("ABORTED", f"the network offers none: {cause}")
        return offer

    @asynccontextmanager
    async def open(
        self, pairs: int, bias: float | None, end_time_s: float | None = None
    ) -> AsyncIterator[RequestStatus]:
        request = await self._client.open_request(
            *self._ends,
            unit="key",
            block_pairs=self.block_pairs,
            epsilon=self._settings.epsilon,
            target=pairs,
            bias=bias,
            end_time_s=end_time_s,
            idempotency_key=_MARK + secrets.token_hex(16),
        )
        try:
            yield request
        finally:
            with suppress(ServiceError, InputError, TimeoutError):
                async with asyncio.timeout(2):
                    await self._client.close_request(request.id)

    async def close_forgotten(self) -> None:
        """Those of an earlier run, or that could not be closed while the controller was away."""
        for request in await self._client.list_requests():
            is_ours = (request.source, request.destination) == self._ends
            if is_ours and request.idempotency_key.startswith(_MARK):
                await self._client.close_request(request.id)
