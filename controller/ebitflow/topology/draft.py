"""What every reader produces, and the one place where that becomes a topology."""

import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from ebitflow.physics.hardware import Hardware, Timing
from ebitflow.physics.profiles import Profile
from ebitflow.physics.states import State, werner
from ebitflow.reading.fields import FRACTION, Range, fault
from ebitflow.topology.model import Link, Node, Topology

MAX_NODES = 50_000
MAX_LINKS = 200_000

_RELIABILITY = Range(0.5, 1, "a fraction from 0.5 to 1, such as 0.995")
_RATE = Range(0, 1e12, "pairs per second, from 0 to 1e12")
_COHERENCE = Range(1e-9, 1e12, "seconds, from 1e-9 to 1e12")
COORDINATE = Range(-1e12, 1e12)
NODE_FIGURES = {
    "p1": _RELIABILITY,
    "p2": _RELIABILITY,
    "eta": _RELIABILITY,
    "p_rotation": _RELIABILITY,
    "swap_success": Range(1e-3, 1, "a fraction from 0.001 to 1, such as 0.5"),
    "t_cut_s": Range(1e-9, 1e6),
    "gate_s": Range(0, 1e3),
    "memory_qubits": Range(1, 1e9, whole=True),
    "t1_s": _COHERENCE,
    "t2_s": _COHERENCE,
    "rule_s": Range(0, 1, "seconds, from 0 to 1, or leave it out if the device runs no rules"),
}
TIMING_FIGURES = {
    "window_s": Range(1e-9, 1e3),
    "signal_s_per_km": Range(0, 1),
    "tick_s": Range(1e-9, 1),
}
PROFILE_FIGURES = {
    "r_local_hz": _RATE,
    "alpha_db_per_km": Range(0, 1e3),
    "f0": FRACTION,
    "dgd_ps_per_sqrt_km": Range(0, 1e3),
    "coherence_ps": Range(0, 1e9),
}
LINK_FIGURES = {
    "length_km": Range(0, 1e6, "kilometres, from 0 to 1e6"),
    "rate_hz": _RATE,
    "rate_per_qubit_hz": Range(1e-12, 1e12, "pairs per second, from 1e-12 to 1e12"),
    "delay_s": Range(0, 1e3, "seconds, from 0 to 1000"),
    "fidelity": FRACTION,
    "alpha_db_per_km": PROFILE_FIGURES["alpha_db_per_km"],
    "loss_db": Range(0, 1e4, "decibels, from 0 to 10000"),
}


@dataclass(frozen=True)
class DraftNode:
    name: str
    position: tuple[float, float] | None = None
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class DraftLink:
    place: str
    a: str
    b: str
    figures: Mapping[str, float]
    """Those of LINK_FIGURES, and `extra_loss_db` for what is lost beside the fibre itself."""
    errors: tuple[float, float, float] | None = None
    id: str | None = None
    one_way: bool = False
    """An arc, which makes one link with its opposite."""


@dataclass
class Draft:
    """Figures are already within their ranges. Nodes that only links name may be left out."""

    name: str
    nodes: list[DraftNode] = field(default_factory=list)
    links: list[DraftLink] = field(default_factory=list)
    profile: str | None = None
    figures: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_native: bool = False
    sequence_config: Mapping[str, Any] | None = None
    ignored: dict[str, None] = field(default_factory=dict)
    defaults: Counter[tuple[str, str]] = field(default_factory=Counter)

    def warn(self, text: str) -> None:
        self.warnings.append(f"{self.name}: {text}")

    def ignore(self, names: Iterable[str]) -> None:
        """Note keys, columns or attributes that are not used."""
        self.ignored |= dict.fromkeys(names)

    def note_default(self, figure: str, kind: Literal["link", "node"]) -> None:
        """Note that one link or node got a default of its format, such as "fidelity 0.85"."""
        self.defaults[figure, kind] += 1


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class UniqueNames:
    """Hands out `name`, then `name#2`, `name#3` and so on, avoiding `reserved`."""

    def __init__(self, reserved: Container[str] = ()) -> None:
        self._reserved = reserved
        self._counts: dict[str, int] = {}

    def take(self, name: str) -> str:
        unique = name
        while unique in self._counts or (unique != name and unique in self._reserved):
            self._counts[name] += 1
            unique = f"{name}#{self._counts[name]}"
        self._counts[unique] = 1
        return unique


def check_size(name: str, nodes: int, links: int) -> None:
    for count, kind, most in ((nodes, "nodes", MAX_NODES), (links, "links", MAX_LINKS)):
        if count > most:
            raise fault(name, f"it is over the limit of {most:,} {kind}")


def build(draft: Draft, profile_name: str | None, default_length_km: float | None) -> Topology:
    profile = Profile(
        profile_name or draft.profile or "fiber", **_among(draft.figures, PROFILE_FIGURES)
    )
    nodes = _nodes(draft)
    ids = UniqueNames()
    for link in draft.links:
        if link.id is not None and ids.take(link.id) != link.id:
            raise fault(link.place, f"another link has the id {link.id!r}")
    links, warnings = {}, list(draft.warnings)
    for link in draft.links:
        length_km = link.figures.get("length_km")
        is_unknown = length_km is None and "loss_db" not in link.figures
        if is_unknown:
            link = _with_full_rate(link, nodes)
        if is_unknown and "rate_hz" not in link.figures:
            length_km = default_length_km
            if length_km is None:
                cause = "its length is unknown and no default length is given"
                warnings.append(f"{link.place}: left out, because {cause}")
                continue
        link_id = link.id or ids.take(f"{link.a}-{link.b}")
        links[link_id] = _link(link_id, link, length_km, profile)
    warnings += _lookalikes(draft.name, nodes)
    if not nodes:
        raise fault(draft.name, "no nodes or links were found")
    timing = Timing(**_among(draft.figures, TIMING_FIGURES))
    topology = Topology(draft.name, nodes, links, timing, profile, tuple(warnings))
    return replace(topology, sequence_config=draft.sequence_config)


def _with_full_rate(link: DraftLink, nodes: Mapping[str, Node]) -> DraftLink:
    """A link that states only a rate for each qubit is as fast as its ends' memories allow."""
    if "rate_hz" in link.figures or "rate_per_qubit_hz" not in link.figures:
        return link
    qubits = [most for end in (link.a, link.b) if (most := nodes[end].hardware.memory_qubits)]
    if not qubits:
        raise fault(link.place, "rate_per_qubit_hz needs rate_hz, length_km or memory_qubits")
    rate_hz = min(_RATE.high, min(qubits) * link.figures["rate_per_qubit_hz"])
    return replace(link, figures={**link.figures, "rate_hz": rate_hz})


def _lookalikes(place: str, names: Iterable[str]) -> Iterator[str]:
    """A slip in one mention of a node makes a second node, and quietly cuts a route."""
    seen: dict[str, str] = {}
    for name in names:
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (first := seen.setdefault(folded, name)) != name:
            yield f"{place}: {first!r} and {name!r} are read as two nodes"


def _among(figures: Mapping[str, float], ranges: Mapping[str, Range]) -> dict[str, Any]:
    return {key: value for key, value in figures.items() if key in ranges}


def _nodes(draft: Draft) -> dict[str, Node]:
    usual = Hardware(**_among(draft.figures, NODE_FIGURES))
    nodes = {}
    for node in draft.nodes:
        own = replace(usual, **_among(node.figures, NODE_FIGURES)) if node.figures else usual
        nodes[node.name] = Node(node.name, own, node.position)
    for link in draft.links:
        for end in (link.a, link.b):
            if end not in nodes:
                nodes[end] = Node(end, usual)
    check_size(draft.name, len(nodes), len(draft.links))
    for name, built in nodes.items():
        t1_s, t2_s = built.hardware.t1_s, built.hardware.t2_s
        if t1_s and t2_s and t2_s > 2 * t1_s:
            where = "hardware" if built.hardware is usual else f"node {name}"
            cause = f"t2_s is {t2_s:g}, above twice t1_s ({t1_s:g}); no memory has T2 > 2 T1"
            raise fault(f"{draft.name}, {where}", cause)
    return nodes


def _rate_hz(figures: Mapping[str, float], length_km: float | None, profile: Profile) -> float:
    """A measured loss beats one that is worked out from the length."""
    if figures.keys().isdisjoint(("loss_db", "alpha_db_per_km", "extra_loss_db")):
        return profile.rate_hz(length_km or 0.0)
    fibre_db = figures.get("alpha_db_per_km", profile.alpha_db_per_km) * (length_km or 0.0)
    loss_db = figures.get("loss_db", fibre_db + figures.get("extra_loss_db", 0.0))
    return replace(profile, alpha_db_per_km=loss_db).rate_hz(1.0)


def _link(link_id: str, link: DraftLink, length_km: float | None, profile: Profile) -> Link:
    if link.a == link.b:
        raise fault(link.place, "both ends are the same node; a link joins two")
    figures = link.figures
    state: State = werner(figures.get("fidelity", profile.fidelity(length_km or 0.0)))
    if link.errors is not None:
        state = (1 - sum(link.errors), *link.errors)
        if state[0] < 0:
            raise fault(link.place, "its errors add up to more than 1")
        if abs(figures.get("fidelity", state[0]) - state[0]) > 1e-6:
            raise fault(link.place, f"its errors make the fidelity {state[0]:g}; give only one")
    rate_hz = figures["rate_hz"] if "rate_hz" in figures else _rate_hz(figures, length_km, profile)
    each_hz, delay_s = figures.get("rate_per_qubit_hz"), figures.get("delay_s")
    return Link(link_id, link.a, link.b, rate_hz, state, length_km, each_hz, delay_s)
