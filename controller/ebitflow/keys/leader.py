"""The end whose node comes first by name. It runs the blocks, and puts all orders in one line."""

import asyncio
import math
import secrets
import time
from contextlib import suppress

from ebitflow import AsyncClient, InputError, KeyForecast, ServiceError
from ebitflow.keyrate.blocks import AUTO
from ebitflow.keys import messages as m
from ebitflow.keys.config import Config
from ebitflow.keys.distillation import Distillation, Measured
from ebitflow.keys.growth import next_block_pairs
from ebitflow.keys.link import KeyLink
from ebitflow.keys.network import Offer, Requests, offer_of
from ebitflow.keys.reading import BlockReader, BlockTerms
from ebitflow.keys.store import HeldKeys
from ebitflow.tables import figure
from ebitflow_api.service.tasks import running, wait

PERIOD_S = 1.0
"""Between heartbeats, and before another try."""

_LONGEST_WAIT_S = 10.0
_STARVED_S = 30.0
"""A block is given up after this long on a plan with under a quarter of the rate on offer."""


class Leader(KeyLink):
    def __init__(
        self,
        config: Config,
        peer_node: str,
        peer: m.Peer,
        client: AsyncClient,
        held: HeldKeys,
        reader: BlockReader,
    ) -> None:
        super().__init__(config, peer_node, peer, client, held, reader)
        self._requests = Requests(client, (config.node, peer_node), config.settings)
        self._offer: Offer | None = None
        """The latest plan, unless a block has failed since."""
        self._stock_lock = asyncio.Lock()
        """Held from sending an inventory until the answer has been applied."""
        self._synced = asyncio.Event()
        self._peer_revision = 0

    async def run(self) -> None:
        async with running(self._heartbeat()):
            wait_s = PERIOD_S
            while True:
                await self._until_wanted()
                try:
                    await self._make_block(await self._plan())
                    wait_s = PERIOD_S
                except (ServiceError, InputError) as error:
                    if self._activity != (activity := f"no key: {error}"):
                        self._log.warning("no key", reason=str(error))
                    self._activity, self._offer = activity, None
                    await asyncio.sleep(wait_s)
                    wait_s = min(2 * wait_s, _LONGEST_WAIT_S)

    async def answer(self, question: m.Message) -> m.Message:
        if not isinstance(question, m.Order) or question.master_node != self.peer_node:
            raise InputError(f"{self._config.node} leads, and takes only its follower's orders")
        self._check_saes(question)
        return m.KeyIds(ids=await self._place(question))

    async def _place(self, order: m.Order) -> list[str]:
        async with self._stock_lock:
            self._require(order)
            await self._sync(order)
            return self._fill(order)

    async def _sync(self, order: m.Order | None = None) -> None:
        sync = m.Sync(
            settings=self._config.settings,
            inventory=self.stock.inventory,
            order=order,
            state=self._activity,
            last_block=self.last_block,
            warning=self._reader.warning,
        )
        try:
            synced = await self._peer.ask(sync, m.Synced)
        except ServiceError as error:
            if error.code == "UNAVAILABLE" or not order:
                reason = str(error)
                # A follower of revision 1 quotes our settings, and has no word for this one.
                if f"--block-pairs={AUTO} " in reason:
                    reason = f"the key service of {self.peer_node} is too old for auto; upgrade it"
                if self.is_up or self._silence != reason:
                    self._log.warning("no peer", reason=reason)
                self._heard_s, self._silence = -math.inf, reason
            raise
        self._heard_s, self._peer_revision = time.monotonic(), synced.revision
        self._note_warnings(synced.warning)
        self._keep_common(synced.inventory)
        self._synced.set()

    async def _heartbeat(self) -> None:
        while True:
            with suppress(ServiceError):
                async with self._stock_lock:
                    await self._sync()
            self._held.expire()
            await asyncio.sleep(PERIOD_S)

    async def _until_wanted(self) -> None:
        """Until the peer is there, and the store has room for a block or is half empty."""
        usual_bytes = self.last_block.key_bits // 8 if self.last_block else 0
        wanted_bytes = max(1, min(usual_bytes, self.stock.capacity_bytes // 2))
        while not self.is_up or self.stock.room_bytes < wanted_bytes:
            if self.is_up:
                self._activity = "paused: the store is full"
            await wait(self._synced, PERIOD_S)

    async def _plan(self) -> Offer:
        await self._requests.close_forgotten()
        self._offer = self._offer or await self._requests.ask()
        return self._offer

    async def _make_block(self, offer: Offer) -> None:
        expected, served_bits = self._requests.expect(offer), self.totals["served_bits"]
        block, started_s = secrets.token_hex(16), time.monotonic()
        distillation = Distillation(
            block, self._peer, self._config.settings.epsilon, self._peer_revision
        )
        key = b""
        # The request stays open to the end, as the follower may be the slower reader.
        async with self._requests.open(expected.block_pairs, expected.bias) as request:
            try:
                measured = await self._collect(block, request.id, offer, expected)
                collected_s = time.monotonic()
                key = await distillation.run(measured)
                distillation.note(processing_s=time.monotonic() - collected_s)
            except (ServiceError, InputError) as error:
                distillation.note(discarded=str(error))
        distillation.note(seconds=time.monotonic() - started_s)
        report = distillation.report
        async with self._stock_lock:
            self.stock.add(block, key)
            self._record(report)
            with suppress(ServiceError):
                await self._sync()
        if measured_errors := report.error_rates:
            self._requests.learn(self._offer or offer, measured_errors)
        if self._config.settings.block_pairs == AUTO:
            self._resize(report, self.totals["served_bits"] - served_bits)
        if report.discarded:
            raise ServiceError("ABORTED", report.discarded)

    async def _collect(
        self, block: str, request_id: str, offer: Offer, expected: KeyForecast
    ) -> Measured:
        count, bias = expected.block_pairs, expected.bias
        self._show_progress(0, expected)
        await self._peer.ask(
            m.Collect(block=block, request=request_id, bias=bias, pairs=count), m.Done
        )
        terms = BlockTerms(request_id, self.peer_node, count, bias)
        try:
            async with running(self._watch(block, request_id, offer, expected)):
                return await self._reader.read(terms)
        except ExceptionGroup as errors:
            # Both noticed one fault at the same moment.
            raise errors.exceptions[0] from None

    def _resize(self, last: m.BlockReport, served_bits: int) -> None:
        pairs = next_block_pairs(
            last, 8 * self.stock.size_bytes, served_bits, self._config.settings
        )
        if pairs is not None:
            self._requests.block_pairs, self._offer = pairs, None

    def _show_progress(self, pairs: int, expected: KeyForecast) -> None:
        count = expected.block_pairs
        self._activity = f"collecting pairs: {pairs:,} of {count:,}"
        if self._offer is None or not expected.first_key_s:
            self._activity += ", on a plan that gives no key"
            return
        rate_hz = self._offer.rate_hz
        bps = expected.bps * expected.first_key_s * rate_hz / count
        self._activity += (
            f", at {figure(rate_hz)} a second; expecting {figure(bps)} key bit/s, "
            f"and the next key in {max(0, count - pairs) / rate_hz:,.0f} s"
        )

    async def _watch(
        self, block: str, request_id: str, offer: Offer, expected: KeyForecast
    ) -> None:
        """Raise once the block is not worth waiting for. A silent peer or controller may return."""
        fed_s = time.monotonic()
        while True:
            await asyncio.sleep(PERIOD_S)
            try:
                await self._peer.ask(m.Check(block=block), m.Done)
                status = await self._client.get_request(request_id)
            except ServiceError as error:
                if error.code == "ABORTED":
                    raise
                continue
            if status.state not in ("active", "blocked"):
                continue
            self._offer = offer_of(status)
            self._show_progress(status.delivered_pairs, expected)
            if status.planned_rate_hz > offer.rate_hz / 4:
                fed_s = time.monotonic()
            elif time.monotonic() - fed_s > _STARVED_S:
                cause = status.reason or f"the plan is down to {status.planned_rate_hz:.3g} pairs/s"
                raise ServiceError("ABORTED", f"too few pairs come: {cause}")
