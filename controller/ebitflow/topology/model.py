"""A network of nodes and links, checked and with every figure worked out."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from ebitflow.physics.hardware import Hardware, Timing
from ebitflow.physics.profiles import Profile
from ebitflow.physics.states import State
from ebitflow_api.errors import InputError, unknown

Ends = tuple[str, str]

MIN_RATE_HZ = 1e-12
"""A slower link, at one pair in 30,000 years, counts as dark."""
_PERIODS_PER_CUT = 64
"""Batches spend up to three periods on each level of a protocol, and all must fit into t_cut."""
_USUAL_PERIOD_S = 0.02


def ordered(a: str, b: str) -> Ends:
    return (a, b) if a < b else (b, a)


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    hardware: Hardware = field(default_factory=Hardware)
    position: tuple[float, float] | None = None
    """For drawing: east, then north."""


@dataclass(frozen=True, slots=True)
class Link:
    id: str
    a: str
    b: str
    rate_hz: float
    state: State
    """The probabilities of no error, X, Y and Z."""
    length_km: float | None = None
    rate_per_qubit_hz: float | None = None
    """With k qubits free at both ends it heralds k times this, up to `rate_hz`."""
    delay_s: float | None = None
    """Of a classical message, if it does not follow from the length."""

    @property
    def fidelity(self) -> float:
        return self.state[0]

    @property
    def ends(self) -> Ends:
        return ordered(self.a, self.b)

    def at_rate(self, rate_hz: float) -> "Link":
        """The same link with more or less loss, which each qubit's attempts feel alike."""
        each_hz = self.rate_per_qubit_hz
        if each_hz and self.rate_hz:
            each_hz *= rate_hz / self.rate_hz
        return replace(self, rate_hz=rate_hz, rate_per_qubit_hz=each_hz)


class MissingFeatures(NamedTuple):
    """The nodes whose agent or driver lacks each feature. Offline, every node has them all."""

    reservations: frozenset[str] = frozenset()
    """These work only in periodic batches."""
    direct: frozenset[str] = frozenset()
    """These pass outcomes from node to node, and measure a single link's pairs late."""
    rules: frozenset[str] = frozenset()
    """These state a `rule_s` that their device cannot keep to."""


@dataclass(frozen=True)
class Topology:
    """Make one with `load_topology`."""

    name: str
    """Where it came from, for messages."""
    nodes: Mapping[str, Node]
    links: Mapping[str, Link]
    timing: Timing = field(default_factory=Timing)
    profile: Profile = field(default_factory=Profile)
    warnings: tuple[str, ...] = ()
    """What was renamed, left out or ignored while reading."""
    missing_features: MissingFeatures = field(default_factory=MissingFeatures)
    sequence_config: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)
    """If it came from a SeQUeNCe config: that config, for SeQUeNCe to build its own hardware."""

    def node_named(self, name: str) -> str:
        name = unicodedata.normalize("NFC", str(name))
        if name not in self.nodes:
            raise unknown("node", name, self.nodes, self.name)
        return name

    def end_nodes(self, source: str, destination: str) -> Ends:
        ends = self.node_named(source), self.node_named(destination)
        if ends[0] == ends[1]:
            raise InputError(
                f"{self.name}: source and destination are both {source!r}; name two different nodes"
            )
        return ends

    @cached_property
    def neighbours(self) -> Mapping[str, list[tuple[str, Link]]]:
        """By node, over the links that can carry entanglement."""
        found: dict[str, list[tuple[str, Link]]] = {name: [] for name in self.nodes}
        for link in self.links.values():
            if link.rate_hz > MIN_RATE_HZ and link.fidelity > 0.5:
                found[link.a].append((link.b, link))
                found[link.b].append((link.a, link))
        return found

    @property
    def batched_nodes(self) -> frozenset[str]:
        return self.missing_features.reservations

    def runs_rules(self, node: str) -> bool:
        """Rules that are no faster than the agent are left unused."""
        return self.rule_reaction_s(node) < self.timing.reaction_s

    def rule_reaction_s(self, node: str) -> float:
        """How soon after its birth a qubit can be queued for a swap, or be measured."""
        rule_s = self.nodes[node].hardware.rule_s
        if rule_s is None or node in self.missing_features.rules or node in self.batched_nodes:
            return self.timing.reaction_s
        return min(rule_s, self.timing.reaction_s)

    def are_direct(self, nodes: Iterable[str]) -> bool:
        """Whether all can send outcomes straight to a run's ends, and measure a link at birth."""
        return self.missing_features.direct.isdisjoint(nodes)

    def delay_s(self, link: Link) -> float:
        """Of a classical message along a link."""
        if link.delay_s is not None:
            return link.delay_s
        return (link.length_km or 0.0) * self.timing.signal_s_per_km

    @cached_property
    def period_s(self) -> float:
        """Between the device calls of agents that work in batches."""
        if self.batched_nodes and self.timing.tick_s:
            return self.timing.tick_s
        t_cut_s = min(node.hardware.t_cut_s for node in self.nodes.values())
        return max(self.timing.reaction_s, min(_USUAL_PERIOD_S, t_cut_s / _PERIODS_PER_CUT))

    @cached_property
    def links_unfit_for_batches(self) -> list[str]:
        """Those on which waiting for the next batch would cost more than a plan accounts for."""
        period_s = self.period_s
        hurried = {
            name
            for name, node in self.nodes.items()
            if node.hardware.decays
            or node.hardware.gate_s > period_s / 4
            or node.hardware.t_cut_s < period_s * _PERIODS_PER_CUT / 2
        }
        return [
            key
            for key, link in self.links.items()
            if link.rate_hz
            and (
                link.a in hurried
                or link.b in hurried
                or (link.rate_per_qubit_hz or link.rate_hz) < link.rate_hz
                or self.delay_s(link) >= period_s
            )
        ]

    @cached_property
    def has_memory_limits(self) -> bool:
        return any(node.hardware.memory_qubits for node in self.nodes.values())

    @cached_property
    def has_decay(self) -> bool:
        return any(node.hardware.dephasing_hz for node in self.nodes.values())

    @cached_property
    def has_lengths(self) -> bool:
        return all(link.length_km is not None for link in self.links.values())


def with_rates(topology: Topology, rates_hz: Mapping[str, float]) -> Topology:
    """The same network with new rates for some links. The others stay the very same objects."""
    changed = {key: topology.links[key].at_rate(hz) for key, hz in rates_hz.items()}
    return replace(topology, links={**topology.links, **changed})
