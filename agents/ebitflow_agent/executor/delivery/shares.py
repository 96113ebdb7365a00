"""A carrier's table of shares, by which both ends pick the same request from a pair's id."""

import bisect
import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from ebitflow_agent.executor.state.flows import LiveFlow
from ebitflow_api.messages.schedule import Schedule

_STRIDE, _MASK = 0x6A09_E667_F3BC_C909, (1 << 64) - 1
"""The fraction of the root of 2. Ids in a row spread evenly, and apart from links' probes."""


class Shares(NamedTuple):
    deliveries: Sequence[LiveFlow] = ()
    limits: Sequence[float] = ()
    """A pair goes to the first delivery whose limit is above its draw."""
    probe_share: float = 0.0
    """Of all its pairs."""
    digest: int = 0
    """Equal for tables that pick alike."""

    def pick(self, pair: int) -> LiveFlow | None:
        index = bisect.bisect_right(self.limits, (pair * _STRIDE & _MASK) / 2**64)
        return self.deliveries[index] if index < len(self.deliveries) else None


class _Claim(NamedTuple):
    delivery: LiveFlow
    share: float
    probe_share: float


def shares_in(schedule: Schedule, flows: Mapping[int, LiveFlow]) -> dict[int, Shares]:
    """By carrier."""
    claims: defaultdict[int, list[_Claim]] = defaultdict(list)
    for spec in schedule.flows:
        if spec.waiting and spec.waiting.carrier:
            probed = schedule.probe_shares.get(spec.request, 0.0)
            claims[spec.waiting.carrier].append(_Claim(flows[spec.id], spec.waiting.share, probed))
    return {key: _table(flows[key], own) for key, own in claims.items()}


def _table(carrier: LiveFlow, claims: Sequence[_Claim]) -> Shares:
    """A request's probes come out of what is spare, and beyond that out of its own share."""
    deliveries, shares, probed = zip(*claims, strict=True)
    extras = [share * p / (1 - p) if p < 1 else 0.0 for _, share, p in claims]
    granted = min(1.0, max(0.0, 1 - sum(shares)) / (sum(extras) or 1.0))
    widths = [share + granted * extra for share, extra in zip(shares, extras, strict=True)]
    probe_share = sum(w * p for w, p in zip(widths, probed, strict=True)) / (sum(widths) or 1.0)
    if carrier.spec.waiting and carrier.spec.waiting.measure_early and probe_share < 1:
        # Probe windows hit all requests alike, so those that asked for fewer get wider shares.
        widths = [w * (1 - p) / (1 - probe_share) for w, p in zip(widths, probed, strict=True)]
    whole = max(1.0, sum(widths))
    limits = [limit / whole for limit in accumulate(widths)]
    digest = hashlib.sha256(repr(([flow.id for flow in deliveries], limits)).encode()).digest()
    return Shares(deliveries, limits, probe_share, int.from_bytes(digest[:7]))
