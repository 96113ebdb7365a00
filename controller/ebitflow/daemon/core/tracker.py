"""Holds a belief until counts reject it.

A second of probes says little, and a plan that followed every wobble would be worse than one that
ignored them. So the topology's figures stand until the data reject them. Each new report is tested
with the last 1, 2, 4, ... reports, which finds a large change at once and a small one in time.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from typing import Generic, TypeVar

from ebitflow_api.messages.probes import Counts, added

_Belief = TypeVar("_Belief")

# Thresholds on the deviance, which is about chi-squared with one or three degrees of freedom.
_REJECTED = 40.0
"""Chance alone gets here about once in a hundred million tests."""
_CONSISTENT = 9.0
_WINDOWS = (1, 2, 4, 8, 16, 32, 64)


def surprise(seen: float, expected: float) -> float:
    return 2 * ((seen * math.log(seen / max(expected, 1e-9)) if seen > 0 else 0) - seen + expected)


def mismatch_deviance(probes: float, mismatches: float, rate: float) -> float:
    return surprise(mismatches, probes * rate) + surprise(probes - mismatches, probes * (1 - rate))


class Tracker(ABC, Generic[_Belief]):
    def __init__(self, prior: _Belief, width: int, enough: float) -> None:
        """A belief that is not rejected is fitted anew only to `enough` events or more."""
        self.belief = self.prior = prior
        self.support = math.inf
        """How many events the belief was fitted to."""
        self._enough = enough
        self._sums: deque[Counts] = deque([(0.0,) * width], maxlen=_WINDOWS[-1] + 1)
        self._refit_at = 0.0
        self._against_prior = 0.0
        """How many events it took to give up the prior."""
        self.forget()

    @abstractmethod
    def events(self, counts: Counts) -> float: ...

    @abstractmethod
    def fits(self, counts: Counts) -> list[_Belief]:
        """Beliefs that suit these counts, the simplest first."""

    @abstractmethod
    def deviance(self, counts: Counts, belief: _Belief) -> float: ...

    def forget(self) -> None:
        """Test and fit only what comes from now on."""
        self._start = self._fitted = self._sums[-1]
        self._reports = 0

    def add(self, counts: Counts) -> None:
        self._sums.append(added(self._sums[-1], counts))
        self._reports += 1
        for window in _WINDOWS:
            if window > self._reports:
                break
            recent = self._since(self._sums[-1 - window])
            if self.deviance(recent, self.belief) > _REJECTED:
                self.reject(recent)
                return
        counts = self._since(self._start)
        # The first fit after a change rests on few counts, so it is redone as they double.
        is_due = self.belief != self.prior and self.events(counts) >= self._refit_at
        # Older counts may hold the end of a fault, which would speak against the prior for long.
        if is_due and self._restores_prior(newer := self._since(self._fitted)):
            self._start, counts = self._fitted, newer
        if is_due or self.deviance(counts, self.belief) > _REJECTED:
            self._refit(counts)
            self._refit_at, self._fitted = 2 * self.support, self._sums[-1]

    def reject(self, counts: Counts) -> None:
        """These counts may straddle the change, so later fits use only what comes after them."""
        self._refit(counts)
        self._refit_at = max(self._enough, min(self.support / 2, 10 * self._enough))
        self.forget()

    def _since(self, start: Counts) -> Counts:
        return [a - b for a, b in zip(self._sums[-1], start, strict=True)]

    def _suits_prior(self, counts: Counts) -> bool:
        most = min(_CONSISTENT, self.deviance(counts, self.belief) + 1)
        return self.deviance(counts, self.prior) < most

    def _restores_prior(self, counts: Counts) -> bool:
        return self.events(counts) >= self._against_prior and self._suits_prior(counts)

    def _refit(self, counts: Counts) -> None:
        self.support, fits = self.events(counts), self.fits(counts)
        if self.belief == self.prior:
            self._against_prior = self.support
        if self._suits_prior(counts):
            self.belief = self.prior
        else:
            suited = (fit for fit in fits if self.deviance(counts, fit) < _CONSISTENT)
            self.belief = next(suited, fits[-1])
