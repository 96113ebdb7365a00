"""One request's pairs at one of its ends: their count, and what its probes say."""

import math
from collections.abc import Container
from typing import NamedTuple

from ebitflow_agent.executor.probes.promises import Promise
from ebitflow_agent.executor.state.outcomes import AgreementMessage
from ebitflow_api.messages.schedule import Flow, Terms
from ebitflow_api.v1.control_pb2 import Progress


class LocalPair(NamedTuple):
    """This end's half of a pair: a qubit that was handed over, or an outcome."""

    pair: int
    fidelity: float
    bits: float
    qubit: int
    born_s: float
    basis: int | None = None
    outcome: int = 0


class Account:
    """A request's pairs at one end. By itself it numbers all that it gets, and asks nobody.

    That is all that can be done where the other end's agent is too old to agree.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.pairs, self.bits = terms.counted_pairs, terms.counted_bits
        """The next index, and the bits of all that were published, also by earlier agents."""
        self.skipped = terms.skipped
        """How many indices were passed over, because nobody knew which of them had been used."""
        self.unused_index = terms.unused_index if terms.is_agreed else 0
        """Where to go on if the other end does not know the count either. 0 once this one does."""
        self.refuted_bits = terms.refuted_bits
        if not terms.is_agreed:
            self._skip_to(terms.unused_index)
        self._inherited = (0, 0.0) if terms.is_agreed else (self.pairs, self.bits)
        self.published: list[LocalPair] = []
        """The last of those, until they are collected."""
        self._promises: dict[str, Promise] = {}
        self.is_stopped = False
        """It takes no more pairs."""
        self.doubt = ""
        """Why the ends may differ in their last pairs, once it has given up on finding out."""
        self.due_s = math.inf
        """When `speak` must next be called, if nothing happens before."""

    @property
    def is_final(self) -> bool:
        return self.is_stopped

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.doubt)

    @property
    def has_lost_target(self) -> bool:
        """Nobody knows how far it is from its target, so to go on could deliver that twice.

        The target of ends that do not agree is the controller's to keep.
        """
        has_target = min(self.terms.target_pairs, self.terms.target_bits) < math.inf
        return self.terms.is_agreed and has_target and bool(self.skipped)

    def _has_highest_count(self) -> bool:
        """Whether the other end cannot have published more."""
        return not self.doubt

    def _skip_to(self, index: int) -> None:
        if index > self.pairs:
            self.skipped += index - self.pairs
            self.pairs = index

    def admit(self, pair: int, bits: float, now_s: float) -> bool:
        """Whether to take this pair. If so, `add` or `forgo` must follow."""
        return pair >= 0 and not self.is_stopped

    def add(self, local: LocalPair, now_s: float) -> None:
        self._publish(local)

    def forgo(self, pair: int, bits: float) -> None:
        """The device has lost a pair that was admitted."""

    def decline(self, pair: int, now_s: float) -> None:
        """This end does not take the pair."""

    def promise(self, flow: Flow) -> Promise:
        promise = self._promises.get(flow.protocol)
        if promise is None or promise.fidelity != flow.fidelity:
            promise = Promise(flow.protocol, flow.fidelity, self.terms.contrast)
            self._promises[flow.protocol] = promise
        return promise

    def keep_promises(self, protocols: Container[str]) -> None:
        self._promises = {key: kept for key, kept in self._promises.items() if key in protocols}

    def stop(self) -> None:
        self.is_stopped = True

    def withdraw(self, now_s: float) -> None:
        """The controller has ended the request."""
        self.stop()

    def shrink(self) -> None:
        """Free all that its count does not need, long after its end. Emptied tables stay large."""
        self._promises = {}

    def hear(self, statement: AgreementMessage, now_s: float) -> None:
        pass

    def speak(self, now_s: float, retry_s: float, patience_s: float) -> AgreementMessage | None:
        return None

    def progress(self) -> Progress:
        return Progress(
            request=self.terms.request,
            pairs=self.pairs - self._inherited[0],
            promised_bits=self.bits - self._inherited[1],
            refuted_bits=min(max(0.0, self.refuted_bits), self.bits),
            probes=filter(None, (promise.report() for promise in self._promises.values())),
            is_agreed=self.terms.is_agreed,
            is_final=self.is_final and self._has_highest_count(),
            is_in_doubt=self.is_in_doubt,
            skipped=self.skipped if self.terms.is_agreed else 0,
        )

    def _publish(self, local: LocalPair) -> None:
        self.published.append(local)
        self.pairs += 1
        self.bits += local.bits
