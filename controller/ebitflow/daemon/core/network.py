"""The network as it is believed to be now."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from ebitflow.daemon.core.estimator import LinkEstimator
from ebitflow.planner.schedules.probes import probe_rate_hz
from ebitflow.topology.model import MIN_RATE_HZ, Link, MissingFeatures, Topology
from ebitflow_api.v1.telemetry import Report


class Drain(NamedTuple):
    kind: Literal["node", "link"]
    name: str


class TelemetryError(Exception):
    """Why a message was dropped."""


@dataclass(frozen=True)
class View:
    """The network at one moment, to hand to another thread or process."""

    topology: Topology
    measured: Mapping[str, Link]
    """The links whose figures telemetry has changed."""
    addresses: Mapping[str, str]
    """Of the agents that take schedules."""
    drained: frozenset[Drain]
    probe_share: float
    missing_features: MissingFeatures = field(default_factory=MissingFeatures)
    suspended: frozenset[str] = frozenset()
    noisy: Mapping[str, float] = field(default_factory=dict)
    """The stated p2 of the nodes for which `topology` has a lower one, that was measured."""
    too_old: frozenset[str] = frozenset()
    """Those whose agent cannot keep to terms."""

    def has_the_agents_of(self, earlier: "View") -> bool:
        """Whether each agent that took schedules then is still there, and can do the same."""
        changed = self.too_old ^ earlier.too_old
        for now, then in zip(self.missing_features, earlier.missing_features, strict=True):
            changed |= now ^ then
        are_there = earlier.addresses.items() <= self.addresses.items()
        return are_there and changed.isdisjoint(earlier.addresses)

    def link(self, link_id: str) -> Link:
        return self.measured.get(link_id) or self.topology.links[link_id]

    def state_of(self, link: Link) -> str:
        if self.drained and ("link", link.id) in self.drained:
            return "drained"
        for end in (link.a, link.b):
            if end not in self.addresses or (self.drained and ("node", end) in self.drained):
                return "unreachable"
        return "up" if link.rate_hz > MIN_RATE_HZ and link.fidelity > 0.5 else "down"


class UsableNetwork:
    """Turns views into what plans may use: rates net of probes, and zero where a link is not up.

    Links that did not change stay the same objects, which is how later stages skip them.
    """

    def __init__(self) -> None:
        self._known: dict[str, tuple[Link, str, Link, float]] = {}
        self._given: Topology | None = None
        self._base: Topology | None = None
        self._last: Topology | None = None

    def of(self, view: View) -> tuple[Topology, dict[str, float]]:
        """Return the usable network, and the probe rate of each link that can be measured."""
        base = self._base
        if (
            base is None
            or view.topology is not self._given
            or view.missing_features != base.missing_features
        ):
            base = self._base = replace(view.topology, missing_features=view.missing_features)
            self._given, self._known, self._last = view.topology, {}, None
        probes_hz = {}
        for link_id in view.topology.links:
            link = view.link(link_id)
            state, known = view.state_of(link), self._known.get(link_id)
            if known is None or known[0] is not link or known[1] != state:
                probe_hz = probe_rate_hz(base, link, view.probe_share)
                net = link.at_rate(link.rate_hz - probe_hz if state == "up" else 0.0)
                known = self._known[link_id] = (link, state, net, probe_hz)
                self._last = None
            if state in ("up", "down"):
                probes_hz[link_id] = known[3]
        if self._last is None:
            self._last = replace(base, links={k: v[2] for k, v in self._known.items()})
        return self._last, probes_hz


class Measurements:
    def __init__(self, topology: Topology, probe_share: float) -> None:
        self._topology, self._probe_share = topology, probe_share
        self._estimators: dict[str, LinkEstimator] = {}
        self._latest: dict[str, tuple[str, int]] = {}
        self.measured: dict[str, Link] = {}
        self.doubts: dict[str, int] = {}
        """The links that should be probed harder, and how much."""

    def set_topology(self, topology: Topology) -> None:
        """Keep what was learnt of the links that are described and probed as before."""
        old, self._topology = self._topology, topology
        for link_id in list(self._estimators):
            link = old.links[link_id]
            if topology.links.get(link_id) != link or any(
                topology.nodes[end].hardware != old.nodes[end].hardware
                or topology.runs_rules(end) != old.runs_rules(end)
                for end in link.ends
            ):
                del self._estimators[link_id]
                self.measured.pop(link_id, None)
                self.doubts.pop(link_id, None)

    def has_heard(self, node: str) -> bool:
        return node in self._latest

    def take(self, report: Report, used_links: int) -> list[Link]:
        """Return the links whose estimates changed, or raise TelemetryError and use nothing."""
        links = self._topology.links
        for entry in report.links:
            if entry.link not in links or links[entry.link].ends[0] != report.node:
                raise TelemetryError(f"{report.node} does not lead a link {entry.link[:80]!r}")
        session, sequence = self._latest.get(report.node, ("", -1))
        if session == report.session and report.sequence <= sequence:
            raise TelemetryError("it is late or repeated")
        self._latest[report.node] = (report.session, report.sequence)
        changed = []
        for entry in report.links:
            if entry.link not in self._estimators:
                ends = links[entry.link].ends
                a, b = (self._topology.nodes[end].hardware for end in ends)
                a_s, b_s = map(self._topology.rule_reaction_s, ends)
                self._estimators[entry.link] = LinkEstimator(
                    links[entry.link], (a, b), (a_s, b_s), self._probe_share
                )
            if (estimator := self._estimators[entry.link]).add(entry, used_links):
                self.measured[entry.link] = estimator.link
                changed.append(estimator.link)
            if estimator.doubt:
                self.doubts[entry.link] = estimator.doubt
            else:
                self.doubts.pop(entry.link, None)
        return changed
