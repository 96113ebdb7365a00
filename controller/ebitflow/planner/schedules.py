"""Cuts a plan into one schedule for each node."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ebitflow.physics.states import bits_per_pair
from ebitflow.planner.evaluate import Evaluator
from ebitflow.planner.flows import LONGEST_HOLD_S, Edge, age_limits_s, credits_of, edges_of
from ebitflow.planner.resources import Mix
from ebitflow.planner.steps import Step, content_id, generate
from ebitflow.topology.model import Link, Topology
from ebitflow_api import schedule as api

_MAX_PROBE_HZ = 200.0
_SCARCE_PROBE_HZ = 2.0
"""Where memory is limited, a probe borrows a qubit that a flow is not using just then."""
_IDLE_TICKS = 8


def _is_scarce(topology: Topology, link: Link) -> bool:
    return any(topology.nodes[end].hardware.memory_qubits is not None for end in (link.a, link.b))


def _hold_s(topology: Topology, node: str) -> float:
    return min(topology.nodes[node].hardware.t_cut_s, LONGEST_HOLD_S)


def probe_rate_hz(topology: Topology, link: Link, share: float) -> float:
    """How many of a link's pairs are measured instead of used."""
    return min(
        link.rate_hz * share, _SCARCE_PROBE_HZ if _is_scarce(topology, link) else _MAX_PROBE_HZ
    )


@lru_cache(maxsize=2**16)
def _flow_id(*parts: object) -> int:
    return int(content_id(*map(str, parts)), 16) >> 1


class _Parts:
    def __init__(self) -> None:
        self.flows: defaultdict[str, list[api.Flow]] = defaultdict(list)
        self.steps: dict[str, Step] = {}
        self.inputs: defaultdict[str, list[int]] = defaultdict(lambda: [0, 0])
        self.outputs: defaultdict[str, list[int]] = defaultdict(list)
        self.busy: set[str] = set()

    def add(self, source: Step, flow: api.Flow) -> None:
        self.steps[source.id] = source
        self.outputs[source.id].append(flow.id)
        a, b = flow.ends
        self.flows[a].append(flow)
        self.flows[b].append(flow)
        if flow.maker != a:
            self.flows[flow.maker].append(flow)


def cut_schedules(
    evaluator: Evaluator,
    mixes: Mapping[str, Mix],
    probes_hz: Mapping[str, float] | None = None,
    addresses: Mapping[str, str] | None = None,
    owners: Mapping[str, str] | None = None,
    nodes: Iterable[str] | None = None,
) -> dict[str, api.Schedule]:
    """Return schedules of epoch 1 for `nodes`, or for all. Equal plans give equal schedules.

    `mixes` and `owners` go by request, `probes_hz` by link and `addresses` by node.
    """
    topology, parts = evaluator.topology, _Parts()
    deliveries = [(key, s.column.step, s.rate_hz) for key, mix in mixes.items() for s in mix]
    edges = edges_of(evaluator, sorted(deliveries, key=lambda entry: (entry[0], entry[1].id)))
    for edge, credits, max_age_s in zip(
        edges, credits_of(evaluator, edges), age_limits_s(evaluator, edges), strict=True
    ):
        flow = _flow(evaluator, edge, credits, max_age_s, owners or {})
        parts.add(edge.source, flow)
        parts.busy.update(flow.ends)
        if edge.target is not None:
            parts.inputs[edge.target.id][edge.slot] = flow.id
    for link_id, rate_hz in (probes_hz or {}).items():
        link = topology.links[link_id]
        step = generate(link)
        parts.add(step, _probe(topology, step, rate_hz))
        if _is_scarce(topology, link):
            parts.busy.update(step.ends)
    led: defaultdict[str, list[api.Step]] = defaultdict(list)
    for step_id, step in sorted(parts.steps.items()):
        inputs = tuple(parts.inputs[step_id]) if step.inputs else ()
        outputs = tuple(sorted(parts.outputs[step_id]))
        led[step.node].append(api.Step(step_id, step.op, inputs, outputs, step.link))
    schedules = {}
    for node in topology.nodes if nodes is None else nodes:
        flows = sorted(parts.flows[node])
        partners = {flow.maker for flow in flows}.union(*{flow.ends for flow in flows}) - {node}
        schedules[node] = api.Schedule(
            epoch=1,
            tick_s=topology.timing.tick_s * (1 if node in parts.busy else _IDLE_TICKS),
            t_cut_s=_hold_s(topology, node),
            steps=tuple(led[node]),
            flows=tuple(flows),
            peers={other: addresses[other] for other in partners} if addresses else {},
        )
    return schedules


def _flow(
    evaluator: Evaluator, edge: Edge, credits: int, max_age_s: float, owners: Mapping[str, str]
) -> api.Flow:
    source, target, outcome = edge.source, edge.target, evaluator.known(edge.source)
    terms = (edge.rate_hz, min(credits, 2**31), max_age_s, outcome.twirled)
    if target is not None:
        flow_id = _flow_id(source.id, target.id, edge.slot, outcome.twirled)
        rotation = target.rotations[edge.slot]
        return api.Flow(flow_id, source.ends, source.node, target.node, "step", *terms, rotation)
    return api.Flow(
        _flow_id(source.id, edge.request, outcome.twirled),
        source.ends,
        source.node,
        source.ends[1],
        "deliver",
        *terms,
        request=edge.request,
        protocol=source.id,
        fidelity=outcome.state[0],
        bits_per_pair=bits_per_pair(outcome.state),
        owner=owners.get(edge.request, ""),
    )


def _probe(topology: Topology, step: Step, rate_hz: float) -> api.Flow:
    cycle_s = 4 * _IDLE_TICKS * topology.timing.tick_s
    scarce = _is_scarce(topology, topology.links[step.link])
    return api.Flow(
        id=_flow_id(step.id, "probe"),
        ends=step.ends,
        maker=step.ends[0],
        taker=step.ends[1],
        use="probe",
        # A dark link keeps its probe, which is how its return is noticed.
        rate_hz=max(rate_hz, 1e-3),
        credits=1 if scarce else 1 + math.ceil(rate_hz * cycle_s),
        max_age_s=0.75 * min(_hold_s(topology, end) for end in step.ends),
    )
