"""Estimates a link's rate and errors from its reports."""

import math
from dataclasses import replace

from ebitflow.daemon.core.tracker import Tracker, mismatch_deviance, surprise
from ebitflow.physics.hardware import Hardware
from ebitflow.physics.operations import sharpness
from ebitflow.physics.states import State, werner
from ebitflow.topology.model import Link
from ebitflow_api.messages.probes import CERTAIN, Counts, Suspicion, mismatch_rate
from ebitflow_api.v1.telemetry import LinkReport

_RATE_NOISE = 0.01
"""Sources drift by more than their counting noise. A change under this is never acted on."""
_MISSED_HERALDS = 20.0
"""A link is dark once it has been silent for as long as this many heralds should take."""
_FEW_HERALDS = 10
_ENOUGH_PROBES = 300
_PROBES_TO_TAKE_DOWN, _BARELY_UP = 30, 0.6
_PRIOR_PROBES = 4
"""In each basis. A fit starts from this many at the topology's figures, so a few cannot rule it."""


def doubt_after(doubt: int, suspicion: float, probe_hz: float, watched: int) -> int:
    """0 for none, 1 or 2. Each doubt costs new schedules, so false ones must stay rare in all.

    It takes more suspicion the more probes there are, and the more links or requests are `watched`.
    """
    threshold = 1.5 + math.log(max(1.0, probe_hz / 4) * max(1.0, watched / 20))
    if suspicion >= threshold + 2:
        return 2
    return max(doubt, suspicion >= threshold) if suspicion > threshold / 2 else 0


class _Rate(Tracker[float]):
    """Counts are heralds and seconds. Silence is held back until it ends, or is too long."""

    def __init__(self, rate_hz: float) -> None:
        super().__init__(rate_hz, 2, _FEW_HERALDS)
        self.is_dark, self._silent_s = False, 0.0

    def take(self, heralds: float, interval_s: float) -> None:
        if heralds < 0.5:
            self._silent_s += interval_s
            # A rate that rests on a few heralds may be several times too high.
            self.is_dark |= self._silent_s * self.belief >= _MISSED_HERALDS * (1 + 5 / self.support)
            return
        is_back = self.is_dark and heralds >= _FEW_HERALDS
        self.add((heralds, interval_s if is_back else interval_s + self._silent_s))
        self.is_dark, self._silent_s = False, 0.0

    def events(self, counts: Counts) -> float:
        return counts[0]

    def fits(self, counts: Counts) -> list[float]:
        return [counts[0] / counts[1]]

    def deviance(self, counts: Counts, belief: float) -> float:
        heralds, expected = counts[0], belief * counts[1]
        if abs(heralds - expected) <= _RATE_NOISE * expected:
            return 0.0
        return math.inf if belief == 0 else surprise(heralds, expected)


class _Errors(Tracker[State]):
    def __init__(self, state: State, contrast: float) -> None:
        super().__init__(state, 6, _ENOUGH_PROBES)
        self.contrast = contrast

    def events(self, counts: Counts) -> float:
        return sum(counts[:3])

    def _mismatch_rate(self, state: State, basis: int) -> float:
        """A basis shows the two errors that are not its own, and misread outcomes."""
        return (1 - self.contrast * (2 * (state[0] + state[1 + basis]) - 1)) / 2

    def deviance(self, counts: Counts, belief: State) -> float:
        return sum(
            mismatch_deviance(counts[basis], counts[3 + basis], self._mismatch_rate(belief, basis))
            for basis in range(3)
        )

    def fits(self, counts: Counts) -> list[State]:
        def shown(probes: float, mismatches: float) -> float:
            return min(1.0, max(0.0, (1 - (1 - 2 * mismatches / probes) / self.contrast) / 2))

        probes = [count + _PRIOR_PROBES for count in counts[:3]]
        mismatches = [
            count + _PRIOR_PROBES * self._mismatch_rate(self.prior, basis)
            for basis, count in enumerate(counts[3:])
        ]
        by_basis = list(map(shown, probes, mismatches))
        infidelity = min(1.0, sum(by_basis) / 2)
        errors = [max(0.0, sum(by_basis) / 2 - own) for own in by_basis]
        x, y, z = (error * infidelity / (sum(errors) or 1.0) for error in errors)
        even = werner(max(0.0, 1 - 1.5 * shown(sum(probes), sum(mismatches))))
        if self.events(counts) < _PROBES_TO_TAKE_DOWN and even[0] < _BARELY_UP:
            return [werner(_BARELY_UP)]
        return [even, (1 - infidelity, x, y, z)]


class LinkEstimator:
    def __init__(
        self,
        link: Link,
        ends: tuple[Hardware, Hardware],
        ages_s: tuple[float, float] = (0.0, 0.0),
        probe_share: float = 0.02,
    ) -> None:
        """`ages_s` is how long a probe decays at each end before it is measured."""
        self.link = self._given = link
        self.doubt = 0
        """How much harder it should be probed: 0, 1 or 2."""
        a, b = ends
        fading = sum(
            age_s * (2 * end.dephasing_hz + end.relaxation_hz)
            for age_s, end in zip(ages_s, ends, strict=True)
        )
        self._rate, self._probe_share = _Rate(link.rate_hz), probe_share
        self._errors = _Errors(link.state, sharpness(a.eta, b.eta) * math.exp(-fading / 3))
        self._suspicion = Suspicion(mismatch_rate(link.fidelity, self._errors.contrast))

    def add(self, report: LinkReport, watched: int = 1) -> bool:
        """Return whether `link` changed. `watched` is how many links are in use."""
        self._rate.take(report.rate_hz * report.interval_s, report.interval_s)
        if any(report.probes) and self._errors.contrast > 0:
            self._add_probes((*report.probes, *report.mismatches), watched)
        rate_hz, state = 0.0 if self._rate.is_dark else self._rate.belief, self._errors.belief
        if (rate_hz, state) == (self.link.rate_hz, self.link.state):
            return False
        self.link = replace(self._given.at_rate(rate_hz), state=state)
        return True

    def _add_probes(self, counts: Counts, watched: int) -> None:
        errors, suspicion = self._errors, self._suspicion
        errors.add(counts)
        suspicion.add(counts)
        if errors.belief == self.link.state and suspicion.score >= CERTAIN:
            errors.reject(suspicion.counts)
        if errors.belief != self.link.state:
            self._suspicion = Suspicion(mismatch_rate(errors.belief[0], errors.contrast))
        probe_hz = self._rate.belief * self._probe_share
        is_rough = errors.belief != errors.prior and errors.support < 2 * _ENOUGH_PROBES
        self.doubt = max(
            is_rough, doubt_after(self.doubt, self._suspicion.score, probe_hz, watched)
        )
