"""Measures a link from its heralds and from probes that both ends measure."""

from ebitflow_agent.drivers import Basis
from ebitflow_api.v1.telemetry import LinkReport


class Gauge:
    def __init__(self, link: str) -> None:
        self._link = link
        self._reset()

    def _reset(self) -> None:
        self._interval_s = 0.0
        self._heralds = 0
        self._probes = [0, 0, 0]
        self._mismatches = [0, 0, 0]

    def count_heralds(self, heralds: int, interval_s: float) -> None:
        self._heralds += heralds
        self._interval_s += interval_s

    def count_probe(self, basis: int, outcomes_differ: bool) -> None:
        self._probes[basis] += 1
        # The ends of a perfect Phi+ agree in X and Z, and differ in Y.
        self._mismatches[basis] += outcomes_differ != (basis == Basis.Y)

    def report(self) -> LinkReport | None:
        """Return what was counted since the last report, if any time has passed."""
        if self._interval_s < 1e-6:
            return None
        probes, mismatches = self._probes, self._mismatches
        fidelity = None
        if all(probes):
            # Each error shows in two of the three bases.
            shown = sum(bad / total for bad, total in zip(mismatches, probes, strict=True))
            fidelity = max(0.0, 1 - shown / 2)
        report = LinkReport(
            link=self._link,
            interval_s=min(self._interval_s, 1e6),
            rate_hz=min(self._heralds / self._interval_s, 1e12),
            fidelity=fidelity,
            probes=(probes[0], probes[1], probes[2]),
            mismatches=(mismatches[0], mismatches[1], mismatches[2]),
        )
        self._reset()
        return report
