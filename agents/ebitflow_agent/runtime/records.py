"""The pairs that a node has published, kept for readers who come late."""

import asyncio
import math
import secrets

from ebitflow_agent.executor.delivery.accounts import Delivery
from ebitflow_agent.runtime.packed import PackedPairs

KEPT_PAIRS = 500_000
"""For all requests together. The one that has the most loses its oldest first."""
KEPT_S = 600.0
"""After a request's last pair."""
KEPT_ENDED = 2048


class Record:
    """What readers may know of a request. Its account runs ahead of this during a round."""

    def __init__(self, delivery: Delivery) -> None:
        self.terms = delivery.account.terms
        self.progress = delivery.account.progress
        self.pairs = PackedPairs(delivery.first)
        self.id = secrets.token_hex(8)
        self.ended_s = math.inf
        """When it got its last pair."""
        self.doubt = ""
        """Why its stream cannot be called whole."""
        self.lost_until = 0
        """Both ends restarted before this index, and lost count."""
        self.has_had_reader = False
        self._changed: asyncio.Event | None = None

    def take(self, delivery: Delivery, now_s: float) -> None:
        account, is_apart = delivery.account, delivery.first != self.pairs.end
        self.terms, self.progress, self.doubt = account.terms, account.progress, account.doubt
        if is_apart:
            self.pairs = PackedPairs(delivery.first)
        if account.skipped and (is_apart or not self.lost_until):
            self.lost_until = delivery.first
        self.pairs.extend(delivery.pairs)
        if has_ended := account.is_final and self.ended_s == math.inf:
            self.ended_s = now_s
            self.pairs.close_block()
        if account.has_lost_target:
            self.doubt = "both ends restarted and lost count, which ended the request"
        if self._changed is not None and (is_apart or has_ended or delivery.pairs):
            self._changed.set()
            self._changed = None

    async def wait_for_change(self) -> None:
        self._changed = self._changed or asyncio.Event()
        await self._changed.wait()


class Records:
    def __init__(self) -> None:
        self.by_request: dict[str, Record] = {}
        self._added = 0

    def take(self, delivery: Delivery, now_s: float) -> Record:
        terms = delivery.account.terms
        record = self.by_request.get(terms.request)
        # The id of a request that the executor has forgotten must not lead to its old outcomes.
        if record is None or record.terms.frozen != terms.frozen:
            record = self.by_request[terms.request] = Record(delivery)
        record.take(delivery, now_s)
        self._added += len(delivery.pairs)
        if self._added > KEPT_PAIRS // 50:
            self._added = 0
            self._make_room()
        return record

    def _make_room(self) -> None:
        kept, room = [record.pairs for record in self.by_request.values()], KEPT_PAIRS
        for served, pairs in enumerate(sorted(kept, key=lambda pairs: pairs.end - pairs.first)):
            pairs.keep_last(room // (len(kept) - served))
            room -= pairs.end - pairs.first

    def forget_old(self, now_s: float) -> None:
        """What is left of an ended request is its count, to tell a reader what it missed."""
        ended = sorted((r.ended_s, key) for key, r in self.by_request.items() if r.ended_s <= now_s)
        for ended_s, key in ended:
            if ended_s + KEPT_S <= now_s:
                self.by_request[key].pairs.keep_last(0)
        for _, key in ended[:-KEPT_ENDED]:
            del self.by_request[key]
