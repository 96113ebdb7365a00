"""Which agents are attached, and which of them can be planned with."""

from dataclasses import dataclass

from ebitflow.topology.model import MissingFeatures, Topology
from ebitflow_api.messages.schedule import DIRECT, RESERVATIONS, RULES, TERMS

_MISSED_HEARTBEATS = 3
_FIRST_SUSPENSION_S = 5.0
_LONGEST_SUSPENSION_S = 60.0


@dataclass
class Attachment:
    address: str
    session: str
    heartbeat_s: float
    heard_s: float
    features: tuple[str, ...] = ()
    patience: float = _MISSED_HEARTBEATS
    """How many heartbeat periods of silence make it count as hung."""


class Roster:
    def __init__(self) -> None:
        self.attached: dict[str, Attachment] = {}
        self.suspended: dict[str, float] = {}
        """Until when."""
        self._features: dict[str, tuple[str, ...]] = {}
        """Of each node's last agent, which may be gone."""
        self._strikes: dict[str, int] = {}

    def attach(self, node: str, agent: Attachment) -> None:
        self.attached[node] = agent
        self._features[node] = agent.features

    def hear(self, node: str, now_s: float) -> None:
        self.attached[node].heard_s = now_s
        self.attached[node].patience = _MISSED_HEARTBEATS

    def doubt(self, node: str) -> None:
        """After a last will. A broker that shuts down sends everyone's, so it proves nothing."""
        if node in self.attached:
            self.attached[node].patience = 1.5

    def silent(self, now_s: float) -> list[str]:
        return [
            node
            for node, agent in self.attached.items()
            if now_s - agent.heard_s > agent.patience * agent.heartbeat_s + 0.5
        ]

    def excuse(self, stalled_s: float) -> None:
        for agent in self.attached.values():
            agent.heard_s += stalled_s

    def suspend(self, node: str, now_s: float) -> None:
        strikes = self._strikes[node] = self._strikes.get(node, 0) + 1
        wait_s = _FIRST_SUSPENSION_S * 2 ** min(strikes - 1, 10)
        self.suspended[node] = now_s + min(wait_s, _LONGEST_SUSPENSION_S)

    def forgive(self, node: str) -> None:
        self._strikes.pop(node, None)

    def reinstate(self, now_s: float) -> list[str]:
        """End the suspensions that have run their time, and return those nodes."""
        nodes = [node for node, until_s in self.suspended.items() if until_s <= now_s]
        for node in nodes:
            del self.suspended[node]
        return nodes

    def _lacking(self, feature: str) -> frozenset[str]:
        return frozenset(node for node, own in self._features.items() if feature not in own)

    @property
    def too_old(self) -> frozenset[str]:
        """The nodes whose last agent could not keep to terms."""
        return self._lacking(TERMS)

    def lacks_rules(self, topology: Topology, node: str) -> bool:
        """Whether the topology states a `rule_s` that the node's last agent could not keep to."""
        is_stated = node in topology.nodes and topology.nodes[node].hardware.rule_s is not None
        return is_stated and node in self._features and RULES not in self._features[node]

    def missing_features(self, topology: Topology) -> MissingFeatures:
        return MissingFeatures(
            self._lacking(RESERVATIONS).intersection(self.attached),
            self._lacking(DIRECT),
            frozenset(node for node in self._features if self.lacks_rules(topology, node)),
        )

    def addresses(self) -> dict[str, str]:
        """Of the agents that take schedules."""
        return {n: agent.address for n, agent in self.attached.items() if n not in self.suspended}
