"""Asks the network for measured pairs, at the fidelity that gives the most key."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass

from ebitflow import AsyncClient, InputError, RequestStatus, ServiceError
from ebitflow.keyrate.forecast import ErrorRates, Forecast, forecast
from ebitflow.keys.config import Settings

_MARK = "key-block-"
"""Starts the idempotency key of our requests, by which we know them after a restart."""
_FLOORS = [1 - step / 1000 for step in range(200, 0, -1)]
_STEP = 0.9
"""Each trial allows this share of the errors of the worst protocol in the one before."""
_PLANNING_S = 30.0


@dataclass(frozen=True)
class Offer:
    """What the controller planned for a request with this `min_fidelity`."""

    min_fidelity: float
    rate_hz: float
    fidelity: float


def _error_rate(fidelity: float) -> float:
    """In one basis, if the three kinds of error are equally likely."""
    return 2 / 3 * (1 - fidelity)


class Requests:
    """The leader's requests. Each is for one block, so even a forgotten one soon ends."""

    def __init__(self, client: AsyncClient, ends: tuple[str, str], settings: Settings) -> None:
        self._client, self._ends, self._settings = client, ends, settings
        self._extra_errors = 0.01
        """The error rate beyond what the fidelity explains, as from readout. First a guess."""

    def learn(self, offer: Offer, error_rate: float) -> None:
        self._extra_errors = max(0.0, error_rate - _error_rate(offer.fidelity))

    def _forecast(self, fidelity: float, extra_errors: float) -> Forecast:
        error_rate = _error_rate(fidelity) + extra_errors
        return forecast(
            self._settings.block_pairs, ErrorRates(error_rate, error_rate), self._settings.epsilon
        )

    def _key_bps(self, offer: Offer, extra_errors: float) -> float:
        return offer.rate_hz * self._forecast(offer.fidelity, extra_errors).bits

    def choose(self, offers: Sequence[Offer]) -> tuple[Offer, float]:
        """The best offer, and its bias.

        If the last block's errors would leave no key, this hopes that they have passed.
        """
        has_key = any(self._key_bps(offer, self._extra_errors) for offer in offers)
        extra_errors = self._extra_errors if has_key else 0.0
        best = max(offers, key=lambda offer: self._key_bps(offer, extra_errors))
        return best, self._forecast(best.fidelity, extra_errors).bias

    async def survey(self) -> list[Offer]:
        """Try rising fidelities, until even perfect pairs at the rate left would give less key."""
        useful = (floor for floor in _FLOORS if self._forecast(floor, 0.0).bits)
        floor = next(useful, None)
        if floor is None:
            raise ServiceError("ABORTED", "even perfect pairs give no key; raise --block-pairs")
        offers: list[Offer] = []
        while floor <= _FLOORS[-1]:
            status = await self._trial(floor)
            if not status.protocols or status.planned_fidelity is None:
                if offers:
                    break
                raise ServiceError(
                    "ABORTED",
                    f"blocks of {self._settings.block_pairs:,} pairs need a fidelity of "
                    f"{floor:.3f}, and the network offers none: {status.reason or status.state}",
                )
            offers.append(Offer(floor, status.planned_rate_hz, status.planned_fidelity))
            best_bps = max(self._key_bps(offer, self._extra_errors) for offer in offers)
            if best_bps > self._key_bps(Offer(1, status.planned_rate_hz, 1), self._extra_errors):
                break
            worst = max(floor, min(protocol.fidelity for protocol in status.protocols))
            floor = 1 - _STEP * (1 - worst)
        return offers

    async def _trial(self, min_fidelity: float) -> RequestStatus:
        async with self.open(min_fidelity, 0.5) as latest:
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
            return latest

    @asynccontextmanager
    async def open(self, min_fidelity: float, bias: float) -> AsyncIterator[RequestStatus]:
        request = await self._client.open_request(
            *self._ends,
            unit="pairs",
            min_fidelity=min_fidelity,
            target=self._settings.block_pairs,
            measure="random",
            bias=bias,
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
