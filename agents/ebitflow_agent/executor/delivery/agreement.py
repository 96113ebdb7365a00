"""How the two ends of a request agree on its pairs, and on their order. There is no I/O here.

A qubit cannot wait for a round trip, so each end takes its half on its own knowledge. The second
end offers each pair that it took, and the first gives a verdict: the next number if it took that
pair too, and else a refusal. The second end publishes a pair on its verdict, and the first on
hearing that the verdict arrived. So whichever end restarts, the other knows the count.
If both restart, nobody does: they go on from an index that the controller knows to be unused.

Offers and verdicts are each repeated until heard, and read once and in order.
"""

import math
from collections import deque

from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.state.outcomes import AgreementMessage, Entry
from ebitflow_api.messages.schedule import Terms

_MAX_UNSETTLED = 50_000
_ENTRIES_PER_STATEMENT = 10_000
_LINGER_S = 10.0
"""How long an end waits for the other's last word, once the controller has ended the request."""


class _End(Account):
    def __init__(self, terms: Terms, session: int) -> None:
        """`session` must be higher than that of any earlier account of this request here."""
        super().__init__(terms)
        self._session, self._their_session = session, 0
        self._is_in_step = False
        """Whether the other end has answered this session, so that both count from one number."""
        self._unheard: deque[Entry] = deque()
        self._heard_by_them = self._sent = self._heard = 0
        self._has_news = self._asks = True
        self._is_partner_stopped = self._has_given_up = False
        self._retry_s = self._given_up_s = math.inf
        self._declined: list[int] = []
        self._unwanted: dict[int, float] = {}
        """What the other end has declined before it got here, and when."""
        self._waiting: dict[int, tuple[LocalPair, float]] = {}
        """What was taken here and has no verdict, and since when."""
        self._unsettled, self._unsettled_bits = 0, 0.0
        """Of all that were admitted, and neither published nor lost."""

    @property
    def is_final(self) -> bool:
        return self.is_stopped and (self.is_in_doubt or self._is_settled())

    def _is_settled(self) -> bool:
        """Whether both ends are known to have every pair that either has published."""
        return not (self._unsettled or self.unused_index)

    def _fail(self, doubt: str) -> None:
        self.stop()
        self.doubt = self.doubt or doubt

    def _fail_as_contradicted(self) -> None:
        self._fail(f"what {self.terms.partner} says of its pairs contradicts this end")

    def _is_met(self, more_pairs: int = 0, more_bits: float = 0.0) -> bool:
        terms = self.terms
        return (
            self.pairs + more_pairs >= terms.target_pairs
            or self.bits + more_bits - self.refuted_bits >= terms.target_bits
        )

    def _has_room(self) -> bool:
        return not self._is_met(self._unsettled, self._unsettled_bits)

    def admit(self, pair: int, bits: float, now_s: float) -> bool:
        if pair < 0 or (self._unwanted and self._unwanted.pop(pair, None) is not None):
            return False
        if self.is_stopped or self._unsettled >= _MAX_UNSETTLED or not self._has_room():
            self.decline(pair, now_s)
            return False
        self._unsettled += 1
        self._unsettled_bits += bits
        return True

    def decline(self, pair: int, now_s: float) -> None:
        if self._unwanted.pop(pair, None) is None and pair >= 0 and not self.is_stopped:
            self._declined.append(pair)

    def forgo(self, pair: int, bits: float) -> None:
        self._declined.append(pair)
        self._settle(bits)

    def _settle(self, bits: float) -> None:
        self._unsettled -= 1
        self._unsettled_bits = self._unsettled_bits - bits if self._unsettled else 0.0

    def stop(self) -> None:
        if not self.is_stopped:
            self.is_stopped = self._has_news = self._asks = True

    def withdraw(self, now_s: float) -> None:
        self.stop()
        self._given_up_s = min(self._given_up_s, now_s + _LINGER_S)

    def shrink(self) -> None:
        super().shrink()
        self._unwanted, self._waiting = {}, dict(self._waiting.items())
        self._unheard = deque(self._unheard)

    def hear(self, statement: AgreementMessage, now_s: float) -> None:
        if statement.session < self._their_session or self.doubt or not statement.is_in_range():
            return
        if statement.session > self._their_session:
            self._their_session, self._is_in_step, self._has_news = statement.session, False, True
            self._heard_by_them = self._sent = self._heard = 0
            self._unheard.clear()
            self._is_partner_stopped = False
            self._start_over()
        self._has_news |= statement.asks
        if statement.to_session != self._session:
            return
        if not self._is_in_step:
            self._is_in_step = self._has_news = True
            self._take_count(statement)
        if statement.heard > self._heard_by_them + len(self._unheard):
            self._fail_as_contradicted()
            return
        while self._heard_by_them < statement.heard:
            self._heard_by_them += 1
            self._retry_s = math.inf
            self._take_receipt(self._unheard.popleft())
        for pair in statement.declined:
            self._take_decline(pair, now_s)
        if statement.first <= self._heard:
            for entry in statement.entries[self._heard - statement.first :]:
                self._heard += 1
                self._take_entry(entry, now_s)
                if self.doubt:
                    return
        if statement.pairs > self.pairs:
            self._fail_as_contradicted()
            return
        self._is_partner_stopped |= statement.is_stopped
        self._take_state(statement)

    def _take_count(self, statement: AgreementMessage) -> None:
        """Start from one index. A count that readers were told is the last stays the last."""
        if statement.pairs > self.pairs and not self.is_final:
            self.pairs, self.bits = statement.pairs, statement.bits
            self.refuted_bits, self.skipped = statement.refuted_bits, statement.skipped
            self.published.clear()
        if self.unused_index and statement.unused_index:
            self._skip_to(max(self.unused_index, statement.unused_index, self.pairs + 1))
        self.unused_index = 0
        if self.has_lost_target:
            self.stop()

    def speak(self, now_s: float, retry_s: float, patience_s: float) -> AgreementMessage | None:
        """What has not been heard is said again after `retry_s`.

        A pair that only one end has is given up after `patience_s`.
        """
        if now_s >= self._given_up_s:
            self._given_up_s, self._has_given_up = math.inf, True
            self._give_up()
            if not self._is_settled():
                self._fail(f"the request ended while {self.terms.partner} was out of reach")
        if self.is_in_doubt:
            self.due_s = math.inf
            return None
        self._tidy(now_s - patience_s)
        if now_s >= self._retry_s:
            self._sent, self._retry_s, self._asks = self._heard_by_them, math.inf, True
        first, entries = max(self._sent, self._heard_by_them), []
        if self._is_in_step:
            start, unheard = first - self._heard_by_them, self._unheard
            stop = min(len(unheard), start + _ENTRIES_PER_STATEMENT)
            entries = [unheard[position] for position in range(start, stop)]
            self._sent = first + len(entries)
        is_ending = self.is_stopped and not (self.is_final and self._is_partner_stopped)
        if not self._has_given_up and (is_ending or self._unheard or not self._is_in_step):
            self._retry_s = min(self._retry_s, now_s + retry_s)
        else:
            self._retry_s = math.inf
        self.due_s = min(self._retry_s, self._given_up_s, self._oldest_s() + patience_s)
        if not (entries or self._has_news or self._asks or self._declined):
            return None
        declined, asks = self._declined, self._asks or bool(entries)
        self._declined, self._has_news, self._asks = [], False, False
        return AgreementMessage(
            request=self.terms.request,
            session=self._session,
            to_session=self._their_session,
            pairs=self.pairs,
            bits=self.bits,
            refuted_bits=self.refuted_bits,
            is_stopped=self.is_stopped,
            asks=asks,
            heard=self._heard,
            made=self._heard_by_them + len(self._unheard),
            first=first,
            entries=entries,
            declined=declined,
            unused_index=self.unused_index,
            skipped=self.skipped,
        )

    def _tidy(self, oldest_s: float) -> None:
        for pair in _older(self._unwanted, oldest_s):
            del self._unwanted[pair]

    def _oldest_s(self) -> float:
        """Since when the oldest thing has waited that `_tidy` must not leave for long."""
        return math.inf

    def _start_over(self) -> None:
        """The other end is a new one, which knows nothing of what was said before."""
        raise NotImplementedError

    def _take_receipt(self, entry: Entry) -> None:
        """The other end has heard this entry."""

    def _take_decline(self, pair: int, now_s: float) -> None:
        raise NotImplementedError

    def _take_entry(self, entry: Entry, now_s: float) -> None:
        raise NotImplementedError

    def _take_state(self, statement: AgreementMessage) -> None:
        raise NotImplementedError

    def _give_up(self) -> None:
        """Let go of what the other end cannot have published."""


def _older(since_s: dict[int, float], oldest_s: float) -> list[int]:
    older = []
    for pair, time_s in since_s.items():
        if time_s > oldest_s:
            break
        older.append(pair)
    return older


class FirstEnd(_End):
    """It never holds more than the target needs, so it can number all that both ends have."""

    def __init__(self, terms: Terms, session: int) -> None:
        super().__init__(terms, session)
        self._offered: dict[int, float] = {}
        """Offers of pairs that have not got here, and when they came."""
        self._numbered: deque[LocalPair] = deque()
        self._numbered_bits = 0.0
        self._passed: dict[int, float] = {}
        """What it has declined, and when."""

    def decline(self, pair: int, now_s: float) -> None:
        super().decline(pair, now_s)
        if pair in self._offered:
            self._refuse(pair)
        elif not self.is_stopped:
            self._passed[pair] = now_s

    def add(self, local: LocalPair, now_s: float) -> None:
        if self._offered.pop(local.pair, None) is None:
            self._waiting[local.pair] = (local, now_s)
        else:
            self._number(local)

    def shrink(self) -> None:
        super().shrink()
        self._passed, self._offered, self._numbered = {}, {}, deque(self._numbered)

    def _number(self, local: LocalPair) -> None:
        # Pairs differ in bits, so those that were numbered first may already be enough.
        if self.has_lost_target or self._is_met(len(self._numbered), self._numbered_bits):
            self._settle(local.bits)
            self._refuse(local.pair)
            return
        self._numbered.append(local)
        self._numbered_bits += local.bits
        self._unheard.append((local.pair, False, local.fidelity, local.bits))

    def _refuse(self, pair: int) -> None:
        self._offered.pop(pair, None)
        self._unheard.append((pair, True, 0.0, 0.0))

    def _publish_next(self) -> None:
        local = self._numbered.popleft()
        self._numbered_bits = self._numbered_bits - local.bits if self._numbered else 0.0
        self._settle(local.bits)
        self._publish(local)
        # The second end's stream ends only once it knows that this one has its last pair.
        self._has_news |= self.is_stopped

    def _drop(self, pairs: list[int]) -> None:
        for pair in pairs:
            self._settle(self._waiting.pop(pair)[0].bits)

    def _start_over(self) -> None:
        self._offered.clear()
        while self._numbered:
            self._publish_next()

    def _take_receipt(self, entry: Entry) -> None:
        _, is_refused, _, _ = entry
        if not is_refused:
            self._publish_next()

    def _take_decline(self, pair: int, now_s: float) -> None:
        if pair in self._waiting:
            self._drop([pair])
        else:
            self._unwanted.setdefault(pair, now_s)

    def _take_entry(self, entry: Entry, now_s: float) -> None:
        if (waiting := self._waiting.pop(pair := entry[0], None)) is not None:
            self._number(waiting[0])
        elif self.is_stopped or pair in self._passed:
            self._refuse(pair)
        else:
            self._offered[pair] = now_s

    def _take_state(self, statement: AgreementMessage) -> None:
        if 0 < statement.heard == self._heard_by_them and statement.pairs != self.pairs:
            self._fail_as_contradicted()
        elif self._is_met() or (statement.is_stopped and self._heard >= statement.made):
            self.stop()
            self._drop(list(self._waiting))

    def _tidy(self, oldest_s: float) -> None:
        super()._tidy(oldest_s)
        for pair in _older(self._passed, oldest_s):
            del self._passed[pair]
        for pair in _older(self._offered, math.inf if self.is_stopped else oldest_s):
            self._refuse(pair)
        while self._waiting:
            local, since_s = next(iter(self._waiting.values()))
            if since_s > oldest_s:
                break
            self._drop([local.pair])

    def _oldest_s(self) -> float:
        waiting_s = next(iter(self._waiting.values()))[1] if self._waiting else math.inf
        return min(waiting_s, next(iter(self._offered.values()), math.inf)) + 1e-6

    def _give_up(self) -> None:
        self._drop(list(self._waiting))


class SecondEnd(_End):
    def __init__(self, terms: Terms, session: int) -> None:
        super().__init__(terms, session)
        self._was_refused = False
        self._confirmed = self.pairs
        """The first end is known to have published up to here."""

    def _is_settled(self) -> bool:
        return super()._is_settled() and self._confirmed >= self.pairs

    def _has_highest_count(self) -> bool:
        """It is the first to publish each pair."""
        return not self.unused_index

    def _has_room(self) -> bool:
        if super()._has_room():
            return True
        # Two ends that each keep to the last places could fill them with different pairs for ever.
        return self._was_refused and not self._is_met()

    def add(self, local: LocalPair, now_s: float) -> None:
        self._waiting[local.pair] = (local, now_s)
        self._unheard.append((local.pair, False, 0.0, 0.0))

    def _start_over(self) -> None:
        self._unheard.extend((pair, False, 0.0, 0.0) for pair in self._waiting)

    def _take_decline(self, pair: int, now_s: float) -> None:
        if pair not in self._waiting:
            self._unwanted.setdefault(pair, now_s)

    def _take_entry(self, entry: Entry, now_s: float) -> None:
        pair, is_refused, fidelity, bits = entry
        if (waiting := self._waiting.pop(pair, None)) is None:
            if not is_refused:
                self._fail_as_contradicted()
            return
        local = waiting[0]
        if is_refused:
            self._was_refused |= not super()._has_room()
        elif (fidelity, bits) == (local.fidelity, local.bits):
            self._publish(local)
        else:
            self._publish(local._replace(fidelity=fidelity, bits=bits))
        self._settle(local.bits)

    def _take_state(self, statement: AgreementMessage) -> None:
        self.refuted_bits = statement.refuted_bits
        self._confirmed = max(self._confirmed, statement.pairs)
        if statement.is_stopped:
            self.stop()
