"""The end whose node comes second by name. It answers its leader."""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field

from ebitflow import AsyncClient, InputError, ServiceError
from ebitflow.keys import messages as m
from ebitflow.keys.config import Config
from ebitflow.keys.distillation import Measured, Responder
from ebitflow.keys.link import KeyLink
from ebitflow.keys.reading import BlockReader, BlockTerms
from ebitflow.keys.store import HeldKeys
from ebitflow_api.service import tasks

_LAST_PAIRS_S = 30.0
"""How long our last pairs may take once the leader has all of its own."""
_TIDY_S = 10.0


@dataclass
class _Block:
    """Each step takes what the one before it left, so none can be done twice."""

    name: str
    reading: asyncio.Task[Measured | str] | None
    """It ends with the pairs, or with the reason why not."""
    responder: Responder | None = None
    key: bytes | None = field(default=None, repr=False)


class Follower(KeyLink):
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
        self._block: _Block | None = None

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_TIDY_S)
                self._held.expire()
        finally:
            self._forget_block()

    async def _place(self, order: m.Order) -> list[str]:
        return (await self._peer.ask(order, m.KeyIds)).ids

    async def answer(self, question: m.Message) -> m.Message:
        match question:
            case m.Sync():
                return self._sync(question)
            case m.Collect() if self._block and self._block.name == question.block:
                pass  # A repeat, and the pairs cannot be read again.
            case m.Collect():
                if not (count := self._config.settings.block_pairs or question.pairs):
                    raise InputError("with --block-pairs auto, a block must state its size")
                self._forget_block()
                reading = tasks.spawn(self._read(question.request, count, question.bias))
                self._block = _Block(question.block, reading)
            case m.Check():
                reading_now = self._current(question.block).reading
                if reading_now and reading_now.done():
                    await self._measured(reading_now)
            case m.Sift():
                return await self._sift(question)
            case m.AskParities():
                responder = self._responder(self._current(question.block))
                return await asyncio.to_thread(responder.parities, question)
            case m.Finish():
                block = self._current(question.block)
                responder, block.responder = self._responder(block), None
                block.key = await asyncio.to_thread(responder.finish, question)
            case _:
                raise InputError(f"{self._config.node} follows, and takes no orders")
        return m.Done()

    def _sync(self, sync: m.Sync) -> m.Synced:
        if sync.settings != self._config.settings:
            self._heard_s = -math.inf
            self._silence = (
                f"the settings differ: {self.peer_node} has {' '.join(sync.settings.options)}, "
                f"and {self._config.node} has {' '.join(self._config.settings.options)}"
            )
            raise InputError(self._silence)
        self._silence = f"the key service of {self.peer_node} has fallen silent"
        self._heard_s, self._activity = time.monotonic(), sync.state
        self._note_warnings(sync.warning)
        if sync.order:
            self._check_saes(sync.order)
        self._keep_common(sync.inventory)
        block, report = self._block, sync.last_block
        if block and report and report.block == block.name:
            # A key counts only once the leader lists it, which shows that both ends have it.
            if block.key and block.name in sync.inventory:
                self.stock.add(block.name, block.key[-sync.inventory[block.name] :])
            self._record(report)
            self._forget_block()
        synced = m.Synced(
            inventory=self.stock.inventory, warning=self._reader.warning, revision=m.REVISION
        )
        if sync.order:
            # The leader will see from the inventory that there was too little.
            with suppress(ServiceError):
                self._fill(sync.order)
        return synced

    async def _read(self, request: str, count: int, bias: float | None) -> Measured | str:
        node = self._config.node
        try:
            status = await self._client.get_request(request)
            if (status.source, status.destination) != (self.peer_node, node):
                return f"request {request} is not from {self.peer_node} to {node}"
            terms = BlockTerms(request, self.peer_node, count, bias or status.bias or 0.5)
            return await self._reader.read(terms)
        except (ServiceError, InputError) as error:
            return f"{node} could not read its pairs: {error}"

    async def _measured(self, reading: asyncio.Task[Measured | str]) -> Measured:
        await asyncio.wait([reading], timeout=_LAST_PAIRS_S)
        if reading.cancel() or reading.cancelled():
            raise ServiceError("ABORTED", f"not all pairs reached {self._config.node}")
        if isinstance(result := reading.result(), str):
            raise ServiceError("ABORTED", result)
        return result

    async def _sift(self, sift: m.Sift) -> m.Sifted:
        block = self._current(sift.block)
        reading, block.reading = block.reading, None
        if reading is None:
            raise InputError("the block has been sifted already")
        block.responder = Responder(
            await self._measured(reading), sift, self._config.settings.epsilon
        )
        return block.responder.sifted

    def _current(self, name: str) -> _Block:
        if self._block is None or self._block.name != name:
            raise ServiceError(
                "ABORTED", f"the key service of {self._config.node} lost the block in a restart"
            )
        return self._block

    def _responder(self, block: _Block) -> Responder:
        if block.responder is None:
            raise InputError("the block is not sifted yet, or finished already")
        return block.responder

    def _forget_block(self) -> None:
        if self._block and self._block.reading:
            self._block.reading.cancel()
        self._block = None
