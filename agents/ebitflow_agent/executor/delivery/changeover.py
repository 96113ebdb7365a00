"""How a carrier's ends change their table of shares, however far apart they commit.

An end takes a pair only if all tables that it honours for that pair pick the same request. So no
pair goes to two requests as long as the ends honour one table in common. An end honours its
earlier tables until the other has answered that it runs the present one too, and from then on only
for pairs that were born before that answer.
"""

import math
from typing import NamedTuple

from ebitflow_agent.executor.delivery.shares import Shares
from ebitflow_agent.executor.state.flows import LiveFlow, StoredQubit
from ebitflow_agent.executor.state.outcomes import SharesMessage

_KEPT_TABLES = 16
_UNKNOWN = Shares()
"""It picks nobody, and so stands for any table that this end does not know."""


class _Earlier(NamedTuple):
    shares: Shares
    born_until_us: float = math.inf


class Changeover:
    """Of one carrier at one end."""

    def __init__(self, shares: Shares, epoch: int) -> None:
        self.shares, self.epoch = shares, epoch
        self.is_agreed = False
        self.told_s = -math.inf
        self._earlier = [_Earlier(_UNKNOWN)]
        self._is_first, self._their_epoch = True, 0

    def change_to(self, shares: Shares, epoch: int) -> None:
        old, self.shares = self.shares, shares
        if old.digest == shares.digest:
            return
        self.epoch, self.is_agreed, self._is_first = epoch, False, False
        self._earlier.append(_Earlier(old))
        if len(self._earlier) > _KEPT_TABLES:
            self._earlier[:2] = [self._earlier[1]._replace(shares=_UNKNOWN)]

    def message(self, carrier: int) -> SharesMessage:
        digest, is_first, asks = self.shares.digest, int(self._is_first), int(not self.is_agreed)
        return SharesMessage(carrier, digest, self.epoch, self._their_epoch, is_first, asks)

    def hear(self, message: SharesMessage, now_us: int) -> bool:
        """Return whether to answer. Ends whose tables differ would do so for ever."""
        self._their_epoch = message.epoch
        if message.digest != self.shares.digest:
            return False
        # Tables come back, so only an answer to this very change counts.
        if message.to_epoch == self.epoch and not self.is_agreed:
            self.is_agreed = True
            self._earlier = [_Earlier(old, min(until, now_us)) for old, until in self._earlier]
            if self._is_first and message.is_first:
                self._earlier = []
        return bool(message.asks)

    def forget_births(self) -> None:
        """The clock has stepped, and all pairs from before are gone."""
        self._earlier = [old for old in self._earlier if old.born_until_us == math.inf]

    def picks(self, held: StoredQubit) -> list[LiveFlow | None]:
        picks = [self.shares.pick(held.pair)]
        for shares, born_until_us in reversed(self._earlier):
            if held.born_us > born_until_us:
                break
            if (pick := shares.pick(held.pair)) not in picks:
                picks.append(pick)
        return picks
