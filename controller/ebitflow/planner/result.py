"""A plan as users get it, and its JSON."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from ebitflow.keyrate.outlook import KeyForecast
from ebitflow.planner.model import steps
from ebitflow.planner.model.steps import UNROTATED, SizedStep, Step

FORMAT_VERSION = 2
"""Version 2 adds waits. A plan that has none is written as version 1."""


@dataclass(frozen=True)
class Protocol:
    step: Step
    """The last step, which ends at the two users."""
    rate_hz: float
    """Delivered pairs per second."""
    fidelity: float
    bits_per_pair: float
    routes: tuple[tuple[str, ...], ...]
    """The paths of nodes that its pairs take. Purification can join pairs from several."""
    raw_pairs: Mapping[str, float]
    """What each delivered pair uses up, by link id."""

    @property
    def capacity_bps(self) -> float:
        return self.rate_hz * self.bits_per_pair


@dataclass(frozen=True)
class LinkLoad:
    link: str
    rate_hz: float
    used_hz: float
    price_bits: float | None
    """The gain in bit/s from one more pair per second on this link alone.

    None for baselines, sized protocols and plans for pairs or key.
    """


@dataclass(frozen=True)
class Bottleneck:
    """Something that holds a plan back."""

    kind: Literal["links", "qubits", "coherence", "reaction time", "rule time", "no rules"]
    """The "reaction time" is the agents', and the "rule time" that of devices that run rules."""
    where: tuple[str, ...]
    """The ids of links or the names of nodes, or nothing if it is the whole network's."""
    factor: float
    """How many times better it was made."""
    gain: float
    """What the plan then gains per second, in its unit."""


@dataclass(frozen=True)
class Plan:
    source: str
    destination: str
    strategy: str
    state_model: str
    profile: str
    capacity_bps: float
    limit_bps: float
    """No scheme at all beats this."""
    protocols: tuple[Protocol, ...]
    """The largest contribution first."""
    links: tuple[LinkLoad, ...]
    """Those in use, the most valuable first."""
    fidelities: Mapping[str, float]
    """Of each step's pairs, by step id."""
    memory_qubits: Mapping[str, int]
    """The least that each node needs for this plan."""
    outer_s: float
    inner_s: float
    reason: str | None = None
    """Why the capacity is zero."""
    upper_bound_bps: float | None = None
    """Proven for the paths in `bound_paths`, or None."""
    bound_paths: tuple[tuple[str, ...], ...] = ()
    unit: str = "bits"
    """What it has the most of: private "bits", "pairs" at or above `min_fidelity`, or "key"."""
    min_fidelity: float = 0.0
    bottlenecks: tuple[Bottleneck, ...] = ()
    """The largest gain first, and after those any rules that nodes could be given."""
    measure: str | None = None
    """The basis in which the ends measure, or None if they keep their qubits."""
    key: KeyForecast | None = None
    """If the unit is "key". It is net of the pairs that a controller spends on probes."""

    @property
    def rate_hz(self) -> float:
        return sum((protocol.rate_hz for protocol in self.protocols), 0.0)

    @property
    def fidelity(self) -> float | None:
        """The mean over delivered pairs."""
        if not self.protocols:
            return None
        return sum(p.rate_hz * p.fidelity for p in self.protocols) / self.rate_hz

    @property
    def steps(self) -> list[Step]:
        """Each after its inputs."""
        return steps.walk(protocol.step for protocol in self.protocols)

    def to_json(self) -> str:
        return _as_json(self)


def _sizing_entry(step: SizedStep) -> dict[str, Any]:
    if step.is_inside_run:
        return {"inside_run": True}
    written: dict[str, Any] = {"wait_s": step.queueing.wait_s}
    if step.link:
        written |= {
            "qubits": step.queueing.qubits,
            "link_share": step.queueing.share,
            "leans": step.queueing.lent_qubits,
        }
    if step.sizing is None:
        return written | {"cutoff_s": step.queueing.cutoff_s}
    grades = [grade._asdict() for grade in step.sizing.grades]
    return written | {"grades": grades, "measures_early": step.sizing.measures_early}


def _as_json(plan: Plan) -> str:
    names = {step.id: f"s{number}" for number, step in enumerate(plan.steps)}

    def entry(step: Step) -> dict[str, Any]:
        written: dict[str, Any] = {"id": names[step.id], "op": step.op, "ends": step.ends}
        if step.inputs:
            written["inputs"] = [names[source.id] for source in step.inputs]
        else:
            written["link"] = step.link
        if step.rotations != UNROTATED:
            written["rotations"] = step.rotations
        if isinstance(step, SizedStep):
            written |= _sizing_entry(step)
        return written | {"fidelity": plan.fidelities[step.id]}

    document = {
        "version": FORMAT_VERSION if any(isinstance(s, SizedStep) for s in plan.steps) else 1,
        "source": plan.source,
        "destination": plan.destination,
        "strategy": plan.strategy,
        "state_model": plan.state_model,
        "profile": plan.profile,
        "capacity_bps": plan.capacity_bps,
        "limit_bps": plan.limit_bps,
        "upper_bound_bps": plan.upper_bound_bps,
        "bound_paths": plan.bound_paths,
        "reason": plan.reason,
        "unit": plan.unit,
        "min_fidelity": plan.min_fidelity,
        "measure": plan.measure,
        "bottlenecks": [asdict(bottleneck) for bottleneck in plan.bottlenecks],
        "timing": {"outer_s": plan.outer_s, "inner_s": plan.inner_s},
        "steps": [entry(step) for step in plan.steps],
        "protocols": [
            {
                "step": names[protocol.step.id],
                "rate_hz": protocol.rate_hz,
                "fidelity": protocol.fidelity,
                "bits_per_pair": protocol.bits_per_pair,
                "yield": 1 / sum(protocol.raw_pairs.values()),
                "routes": protocol.routes,
            }
            for protocol in plan.protocols
        ],
        "links": [asdict(link) for link in plan.links],
        "memory_qubits": plan.memory_qubits,
    }
    if plan.key:
        document["key"] = asdict(plan.key)
    return json.dumps(document, indent=1)
