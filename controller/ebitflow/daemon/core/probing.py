"""What end-to-end probes say of one request, and how many of them it needs."""

from collections import deque
from typing import NamedTuple

from ebitflow.daemon.core.estimator import doubt_after
from ebitflow_api.messages import probes
from ebitflow_api.messages.probes import NO_COUNTS, Counts, Estimate
from ebitflow_api.v1 import control_pb2 as pb

_FEWEST = 30
"""Fewer probes give no figure."""
_AVERAGED, _AVERAGED_S = 400, 30.0
"""Figures are of the last probes, as many as both of these need."""
_RATE_S = 10.0
_FIRST_PROBES, _FIRST_SHARE = 60, 0.05
_PROBES_FOR_A_TARGET = 100
_DOUBT_SHARES = (0.0, 0.1, 0.25)
_REFUTED_SHARE = 0.05


class _Report(NamedTuple):
    time_s: float
    """Device time, at which the request had so many pairs."""
    pairs: int
    counts: Counts


class Measured(NamedTuple):
    probes: int
    estimate: Estimate
    rate_hz: float | None


class Probing:
    def __init__(self) -> None:
        self.refuted: dict[str, float] = {}
        """By protocol: the fidelity that was promised for it, and that its probes contradict."""
        self.contrast = 1.0
        self.usual_share = 0.0
        """Of its pairs, those that become probes while nothing is in doubt."""
        self._doubts: dict[str, int] = {}
        self._reports: deque[_Report] = deque()
        self._counts, self._total = NO_COUNTS, 0.0

    def take(
        self, progress: pb.Progress, promised: dict[str, float], probe_hz: float, requests: int
    ) -> None:
        """`promised` has the fidelities of the running plan, which a report may predate."""
        counts = NO_COUNTS
        for entry in filter(is_sound, progress.probes):
            counts, key = probes.added(counts, entry.counts), entry.protocol
            if abs(promised.get(key, 2.0) - entry.fidelity) > 1e-9:
                continue
            self._doubts[key] = doubt_after(
                self._doubts.get(key, 0), entry.suspicion - 1.5, probe_hz, requests
            )
            if entry.is_refuted:
                self.refuted[key] = promised[key]
            else:
                self.refuted.pop(key, None)
        if counts is NO_COUNTS:
            return
        reports = self._reports
        reports.append(_Report(progress.time_s, progress.pairs, counts))
        self._counts, self._total = (
            probes.added(self._counts, counts),
            self._total + sum(counts[:3]),
        )
        while reports[0].time_s < progress.time_s - _AVERAGED_S:
            rest = [a - b for a, b in zip(self._counts, reports[0].counts, strict=True)]
            if sum(rest[:3]) < _AVERAGED:
                break
            self._counts = rest
            reports.popleft()

    def follow(self, promised: dict[str, float]) -> None:
        """Take a new plan. If it replaces a refuted promise, earlier probes say nothing of it."""
        self._doubts = {key: doubt for key, doubt in self._doubts.items() if key in promised}
        refuted = {key: was for key, was in self.refuted.items() if promised.get(key) == was}
        if promised and refuted != self.refuted:
            self._reports.clear()
            self._counts, self._total = NO_COUNTS, 0.0
        if promised:
            self.refuted = refuted

    def share(self, usual: float, pairs_to_target: float | None) -> float:
        """A target in bits is reached only after enough probes to refute a gross error."""
        shares = [usual, _FIRST_SHARE if self._total < _FIRST_PROBES else 0.0]
        if pairs_to_target:
            shares.append(min(_DOUBT_SHARES[-1], round(_PROBES_FOR_A_TARGET / pairs_to_target, 2)))
        for key, doubt in self._doubts.items():
            shares.append(_REFUTED_SHARE if key in self.refuted else _DOUBT_SHARES[doubt])
        return max(shares)

    def measured(self) -> Measured | None:
        count = int(sum(self._counts[:3]))
        if count < _FEWEST or not (found := probes.estimate(self._counts, self.contrast)):
            return None
        last = self._reports[-1]
        earlier = (r for r in reversed(self._reports) if r.time_s <= last.time_s - _RATE_S)
        first = next(earlier, self._reports[0])
        span_s = last.time_s - first.time_s
        return Measured(
            count, found, max(0, last.pairs - first.pairs) / span_s if span_s > 0 else None
        )


def is_sound(entry: pb.Probes) -> bool:
    counts = entry.counts
    return len(counts) == 6 and all(counts[3 + b] <= counts[b] < 2**40 for b in range(3))
