"""What the two ends of a pair of key services have in common."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter

import structlog

from ebitflow import AsyncClient, InputError, ServiceError
from ebitflow.keys import messages as m
from ebitflow.keys.config import KEY_BITS, Config
from ebitflow.keys.reading import BlockReader
from ebitflow.keys.store import HeldKeys, Key, Stock

_SILENCE_S = 10.0


class KeyLink(ABC):
    """This node's end of the key that it shares with one peer."""

    def __init__(
        self,
        config: Config,
        peer_node: str,
        peer: m.Peer,
        client: AsyncClient,
        held: HeldKeys,
        reader: BlockReader,
    ) -> None:
        self._config, self._peer, self._client, self._held = config, peer, client, held
        self._reader = reader
        self._log = structlog.get_logger().bind(peer=peer_node)
        self._heard_s = -math.inf
        self._silence = f"the key service of {peer_node} has not been heard from"
        self._activity = "starting"
        self.peer_node = peer_node
        self.stock = Stock(config.settings.max_keys * KEY_BITS // 8)
        self.last_block: m.BlockReport | None = None
        self.totals: Counter[str] = Counter()
        self.warnings: list[str] = []
        """Why keys may not be secret, at either end."""

    @abstractmethod
    async def run(self) -> None:
        """Work until cancelled."""

    @abstractmethod
    async def answer(self, question: m.Message) -> m.Message:
        """Answer the peer."""

    @abstractmethod
    async def _place(self, order: m.Order) -> list[str]:
        """Have both ends fill the order, and return the keys' ids."""

    @property
    def is_up(self) -> bool:
        return time.monotonic() - self._heard_s < _SILENCE_S

    @property
    def state(self) -> str:
        """In words, for an operator."""
        return self._activity if self.is_up else self._silence

    async def new_keys(self, order: m.Order) -> list[Key]:
        """For the master, and only once the slave's end holds them too."""
        self._require(order)
        return self._held.collect(await self._place(order), "master", order.master, order.slave)

    def _require(self, order: m.Order) -> None:
        if not self.is_up:
            raise ServiceError("UNAVAILABLE", self._silence)
        self.stock.require(order.number * order.key_bytes)

    def _check_saes(self, order: m.Order) -> None:
        """Or both ends might serve one SAE's key, or a peer pose as the SAE of another."""
        here = self._config.node
        if order.master_node == order.slave_node == self.peer_node:
            return
        for sae, node in ((order.master, order.master_node), (order.slave, order.slave_node)):
            if node not in (here, self.peer_node) or self._config.saes.get(sae) != node:
                raise InputError(f"the key service of {here} has no --sae {sae}={node}")

    def _fill(self, order: m.Order) -> list[str]:
        keys = self.stock.cut(order.number, order.key_bytes)
        if order.master_node == self._config.node:
            self._held.hold(keys, "master", order.master, order.slave)
        if order.slave_node == self._config.node:
            self._held.hold(keys, "slave", order.slave, order.master)
        self.totals["served_bits"] += 8 * order.number * order.key_bytes
        return [key.id for key in keys]

    def _keep_common(self, inventory: m.Inventory) -> None:
        before = self.stock.size_bytes
        self.stock.keep_common(inventory)
        if lost_bytes := before - self.stock.size_bytes:
            self._log.warning("dropped key that the peer does not have", bits=8 * lost_bytes)

    def _note_warnings(self, peers_warning: str) -> None:
        warnings = [warning for warning in (self._reader.warning, peers_warning) if warning]
        for warning in warnings:
            if warning not in self.warnings:
                self._log.warning("keys may not be secret", reason=warning)
        self.warnings = warnings

    def _record(self, report: m.BlockReport) -> None:
        self.last_block = report
        self.totals["discarded" if report.discarded else "distilled"] += 1
        self.totals.update(pairs=report.pairs, distilled_bits=report.key_bits)
        figures = report.model_dump(exclude_defaults=True)
        if report.discarded:
            self._log.warning("block discarded", **figures)
        else:
            self._log.info("block distilled", **figures)
