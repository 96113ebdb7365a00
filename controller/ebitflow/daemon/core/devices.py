"""What heartbeats say about the nodes' devices. It is shown, and never enters a plan."""

import statistics
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from ebitflow.daemon.core.events import Events
from ebitflow.daemon.core.roster import Attachment
from ebitflow.daemon.core.skew import skews_s
from ebitflow_api.v1 import control_pb2 as pb

_LONGEST_FAULT = 200
_LONGEST_LAG_S = 1e12
_READINGS, _FEWEST_READINGS = 5, 3
"""A lag is the median of its last readings, since one stall or clock step can spoil two."""
_KEPT_S = 60.0
"""For a lag that is not heard again. A trouble is over after as long without it."""
_REVIEW_PERIOD_S = 1.0


@dataclass
class Device:
    """Counts are since its agent started."""

    session: str
    failed_calls: int = 0
    clock_steps: int = 0
    fault: str = ""
    """As of its last heartbeat, however old: a device that always fails stops the heartbeats."""
    heard_s: float = 0.0
    lags_s: dict[str, deque[float]] = field(default_factory=dict)
    """By peer."""
    lags_due_s: dict[str, float] = field(default_factory=dict)
    """When each peer's readings are too old."""


class Devices:
    def __init__(self, events: Events) -> None:
        self._events = events
        self.by_node: dict[str, Device] = {}
        self.skews_s: dict[str, float] = {}
        """How far a node's clock is ahead of most others. Only of those that were compared."""
        self._troubles: dict[tuple[str, str], float] = {}
        """By node and the words for its end: when each was last seen."""
        self._review_s = 0.0

    def hear(
        self, node: str, agent: Attachment, health: pb.DeviceHealth, nodes: Collection[str]
    ) -> None:
        device, now_s = self.by_node.get(node), agent.heard_s
        if device is None or device.session != agent.session:
            device = self.by_node[node] = Device(agent.session)
        # It goes to terminals and logs, so it may hold no control characters.
        fault = "".join(c if c.isprintable() else " " for c in health.fault[:_LONGEST_FAULT])
        if fault:
            self._trouble(
                node, f"has a failing device: {fault}", "has no more device faults", now_s
            )
        if health.clock_steps > device.clock_steps:
            self._trouble(node, "has a clock that jumped", "has a steady clock again", now_s)
        device.failed_calls, device.clock_steps = health.failed_calls, health.clock_steps
        device.fault, device.heard_s = fault, now_s
        for peer, lag_s in health.lags_s.items():
            if peer in nodes and peer != node and abs(lag_s) < _LONGEST_LAG_S:
                device.lags_s.setdefault(peer, deque(maxlen=_READINGS)).append(lag_s)
                device.lags_due_s[peer] = now_s + max(_KEPT_S, 2 * agent.heartbeat_s)

    def _trouble(self, node: str, beginning: str, end: str, now_s: float) -> None:
        """One that goes on, or comes and goes, is told once."""
        if (node, end) not in self._troubles:
            self._events.record(f"node {node} {beginning}", warning=True)
        self._troubles[node, end] = now_s

    def review(self, nodes: Collection[str], now_s: float) -> None:
        """Forget what is old or about a node that is gone, and compare the clocks."""
        if now_s < self._review_s:
            return
        self._review_s = now_s + _REVIEW_PERIOD_S
        self.by_node = {node: device for node, device in self.by_node.items() if node in nodes}
        lags_s = {}
        for node, device in self.by_node.items():
            for peer, readings in list(device.lags_s.items()):
                if peer not in nodes or now_s > device.lags_due_s[peer]:
                    del device.lags_s[peer], device.lags_due_s[peer]
                elif len(readings) >= _FEWEST_READINGS:
                    lags_s[node, peer] = statistics.median_low(readings)
        self.skews_s = skews_s(lags_s)
        for node, skew_s in self.skews_s.items():
            if skew_s:
                way = "ahead of" if skew_s > 0 else "behind"
                text = f"has a clock that is {abs(skew_s):.1f} s {way} the others"
                self._trouble(node, text, "no longer shows clock skew", now_s)
        for (node, end), seen_s in list(self._troubles.items()):
            if now_s - seen_s > _KEPT_S:
                del self._troubles[node, end]
                # A node that has fallen silent has not shown that it is well.
                if node in self.by_node and self.by_node[node].heard_s > seen_s:
                    self._events.record(f"node {node} {end}")
