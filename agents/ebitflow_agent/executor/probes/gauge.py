"""Measures the links that a node leads, from their heralds and from probes."""

from collections import defaultdict
from dataclasses import dataclass

from ebitflow_agent.drivers._runner import basis_of
from ebitflow_agent.executor.probes.promises import is_mismatch
from ebitflow_api.v1.telemetry import LinkReport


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


@dataclass(slots=True)
class _Probe:
    """Its herald and the two outcomes may come in any order."""

    link: str = ""
    own: int | None = None
    other: int | None = None
    is_old: bool = False


class Gauge:
    def __init__(self) -> None:
        self._counts: defaultdict[str, _Counts] = defaultdict(_Counts)
        self._open: defaultdict[tuple[int, str], _Probe] = defaultdict(_Probe)
        """By pair and other end."""

    def count_heralds(self, link: str, heralds: int, interval_s: float) -> None:
        counts = self._counts[link]
        counts.heralds += heralds
        counts.interval_s += interval_s

    def open_probe(self, pair: int, peer: str, link: str) -> None:
        self._open[pair, peer].link = link

    def take_outcome(self, pair: int, peer: str, outcome: int, *, is_own: bool) -> None:
        probe = self._open[pair, peer]
        if is_own:
            probe.own = outcome
        else:
            probe.other = outcome
        if probe.own is None or probe.other is None:
            return
        del self._open[pair, peer]
        if probe.link:
            counts, basis = self._counts[probe.link], basis_of(pair)
            counts.probes[basis] += 1
            counts.mismatches[basis] += is_mismatch(basis, probe.own, probe.other)

    def sweep(self) -> None:
        """Forget the probes that were already open at the last sweep."""
        for key, probe in list(self._open.items()):
            if probe.is_old:
                del self._open[key]
            probe.is_old = True

    def reports(self) -> tuple[LinkReport, ...]:
        """What was counted since the last call, for each link on which any time has passed."""
        due = [link for link, counts in self._counts.items() if counts.interval_s >= 1e-6]
        return tuple(self._counts.pop(link).report(link) for link in due)
