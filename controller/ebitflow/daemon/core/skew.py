"""From the lags of messages between peers to the nodes whose clocks are off."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping

_LEAST_SKEW_S = 0.5
"""Less counts as none, since delays and a driver's own estimate of its time can look like it."""


def _beyond_noise(skew_s: float) -> float:
    return skew_s if abs(skew_s) >= _LEAST_SKEW_S else 0.0


def skews_s(lags_s: Mapping[tuple[str, str], float]) -> dict[str, float]:
    """How far each node's clock is ahead of the one that most nodes connected to it share.

    A lag goes by receiver and sender, and is the delay plus how far the receiver is ahead.
    """
    ahead_s: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for (node, peer), lag_s in lags_s.items():
        back_s = lags_s.get((peer, node))
        skew_s = _beyond_noise(lag_s if back_s is None else (lag_s - back_s) / 2)
        ahead_s[node][peer], ahead_s[peer][node] = skew_s, -skew_s
    found: dict[str, float] = {}
    for node in sorted(ahead_s):
        if node not in found:
            found |= _against_most(_offsets_s(node, ahead_s))
    return found


def _offsets_s(start: str, ahead_s: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Against `start`. Peers that agree come first, so that one false lag cannot part them."""
    offsets_s: dict[str, float] = {}
    reached = [(0.0, start, 0.0)]
    while reached:
        _, node, offset_s = heapq.heappop(reached)
        if node not in offsets_s:
            offsets_s[node] = offset_s
            for peer, skew_s in ahead_s[node].items():
                heapq.heappush(reached, (abs(skew_s), peer, offset_s - skew_s))
    return offsets_s


def _against_most(offsets_s: Mapping[str, float]) -> dict[str, float]:
    """Where no clock has the most nodes, as with two, each is held against the farthest rival."""
    counts = Counter(offsets_s.values())
    votes = {
        own_s: sum(count for other_s, count in counts.items() if not _beyond_noise(other_s - own_s))
        for own_s in counts
    }
    most = max(votes.values())
    leading_s = [offset_s for offset_s, count in votes.items() if count == most]
    return {
        node: _beyond_noise(max(own_s - min(leading_s), own_s - max(leading_s), key=abs))
        for node, own_s in offsets_s.items()
    }
