"""Measures the links that a node leads, from their heralds and from probes."""

from collections import defaultdict
from collections.abc import Iterable

from ebitflow_agent.drivers import Basis
from ebitflow_api.v1.telemetry import LinkReport

_BASES = tuple(Basis)


def basis_of(probe: int) -> Basis:
    """Both ends derive it from the pair's id."""
    return _BASES[probe % 3]


class _Counts:
    def __init__(self) -> None:
        self.interval_s = 0.0
        self.heralds = 0
        self.probes = [0, 0, 0]
        self.mismatches = [0, 0, 0]

    def report(self, link: str) -> LinkReport:
        probes, mismatches = self.probes, self.mismatches
        fidelity = None
        if all(probes):
            # Each error shows in two of the three bases.
            shown = sum(bad / total for bad, total in zip(mismatches, probes, strict=True))
            fidelity = max(0.0, 1 - shown / 2)
        return LinkReport(
            link=link,
            interval_s=min(self.interval_s, 1e6),
            rate_hz=min(self.heralds / self.interval_s, 1e12),
            fidelity=fidelity,
            probes=(probes[0], probes[1], probes[2]),
            mismatches=(mismatches[0], mismatches[1], mismatches[2]),
        )


class Gauge:
    def __init__(self) -> None:
        self._counts: defaultdict[str, _Counts] = defaultdict(_Counts)
        # By probe: its link, and this end's outcome once there is one.
        self._open: dict[int, tuple[str, int | None]] = {}

    def count_heralds(self, link: str, heralds: int, interval_s: float) -> None:
        counts = self._counts[link]
        counts.heralds += heralds
        counts.interval_s += interval_s

    def open_probe(self, probe: int, link: str) -> None:
        self._open[probe] = (link, None)

    def take_own(self, probe: int, outcome: int) -> None:
        if probe in self._open:
            self._open[probe] = (self._open[probe][0], outcome)

    def take_others(self, outcomes: Iterable[tuple[int, int]]) -> None:
        """Close probes with the other end's outcomes. One that has none here is not counted."""
        for probe, outcome in outcomes:
            link, own = self._open.pop(probe, ("", None))
            if own is not None:
                counts, basis = self._counts[link], basis_of(probe)
                counts.probes[basis] += 1
                # The ends of a perfect Phi+ agree in X and Z, and differ in Y.
                counts.mismatches[basis] += (outcome != own) != (basis == Basis.Y)

    def forget(self, last_probe: int) -> None:
        self._open = {probe: entry for probe, entry in self._open.items() if probe > last_probe}

    def reports(self) -> tuple[LinkReport, ...]:
        """What was counted since the last call, for each link on which any time has passed."""
        due = [link for link, counts in self._counts.items() if counts.interval_s >= 1e-6]
        return tuple(self._counts.pop(link).report(link) for link in due)
