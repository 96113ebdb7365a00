"""Cuts a plan into one schedule for each node."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ebitflow.physics.states import bits_per_pair
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.resources import Mix, Share
from ebitflow.planner.model.steps import Step
from ebitflow.planner.schedules.flows import (
    Edge,
    age_limits_s,
    credits_of,
    edges_of,
    flow_id_of,
    hold_limit_s,
)
from ebitflow.planner.schedules.probes import IDLE_TICKS, LinkProbe
from ebitflow.planner.schedules.reserved import Layout
from ebitflow.topology.model import Topology
from ebitflow_api import schedule as api

_PAIRS_PER_WINDOW = 10
"""Ends that measure at once take probes in windows, which must be long beside a pair's waits."""


class Wiring:
    """The flows and steps that carry out some mixes, by node. Equal plans give equal schedules.

    `mixes` and `owners` go by request. Link rates do not enter into it.
    """

    def __init__(
        self, evaluator: Evaluator, mixes: Mapping[str, Mix], owners: Mapping[str, str]
    ) -> None:
        deliveries = [
            (key, s.column.step, s.rate_hz)
            for key, mix in mixes.items()
            for s in mix
            if not s.column.sizing
        ]
        edges = edges_of(evaluator, sorted(deliveries, key=lambda entry: (entry[0], entry[1].id)))
        self._flows: defaultdict[str, list[api.Flow]] = defaultdict(list)
        steps: dict[str, Step] = {}
        inputs: defaultdict[str, list[int]] = defaultdict(list)
        outputs: defaultdict[str, list[int]] = defaultdict(list)
        for edge, credits, oldest_s in zip(
            edges, credits_of(evaluator, edges), age_limits_s(evaluator, edges), strict=True
        ):
            flow, source = _flow(evaluator, edge, credits, oldest_s, owners), edge.source
            steps[source.id] = source
            outputs[source.id].append(flow.id)
            if edge.target is not None:
                inputs[edge.target.id].append(flow.id)
            for node in (*flow.ends, flow.maker) if source.op == "swap" else flow.ends:
                self._flows[node].append(flow)
        self._batching_nodes = set(self._flows)
        self._led: defaultdict[str, dict[str, api.Step]] = defaultdict(dict)
        for key, step in steps.items():
            self._led[step.node][key] = api.Step(
                key, step.op, tuple(inputs[key]), tuple(sorted(outputs[key])), step.link
            )
        self._reserved_links: set[str] = set()
        for request, mix in sorted(mixes.items()):
            for share in (share for share in mix if share.column.sizing):
                self._reserved_links.update(share.column.raw_pairs)
                for flow, placed in Layout(
                    evaluator, request, owners.get(request, ""), share
                ).parts():
                    for end in flow.ends:
                        self._flows[end].append(_with_probe_window(flow, share))
                    for node, part in placed:
                        self._led[node][part.id] = part
        self._generated_links = {step.link for step in steps.values()}
        self.requests: defaultdict[str, set[str]] = defaultdict(set)
        """By node: those whose finished pairs it makes or gets."""
        self._partners: defaultdict[str, set[str]] = defaultdict(set)
        for node, flows in self._flows.items():
            flows.sort()
            self.requests[node] = {flow.request for flow in flows if flow.request}
            self._partners[node].update({f.maker for f in flows}, *{f.ends for f in flows})

    def schedules(
        self, topology: Topology, probes: Iterable[LinkProbe], addresses: Mapping[str, str]
    ) -> dict[str, api.Schedule]:
        """Add the probes, and return a schedule of epoch 1 for each node with an address."""
        probes_at: defaultdict[str, list[tuple[LinkProbe, api.Flow]]] = defaultdict(list)
        for probe in probes:
            flow = probe.flow(
                is_generated=probe.link.id in self._generated_links,
                is_reserved=probe.link.id in self._reserved_links,
            )
            for end in probe.ends:
                probes_at[end].append((probe, flow))
        schedules = {}
        for node in addresses:
            led, partners = dict(self._led[node]), set(self._partners[node])
            flows, is_busy = self._flows[node][:], node in self._batching_nodes
            for probe, flow in probes_at[node]:
                flows.append(flow)
                partners.update(probe.ends)
                probe.feed(flow, led, node)
                is_busy |= flow.waiting is None and probe.is_scarce
            schedules[node] = api.Schedule(
                epoch=1,
                tick_s=topology.period_s * (1 if is_busy else IDLE_TICKS),
                t_cut_s=hold_limit_s(topology, node),
                steps=tuple(sorted(led.values())),
                flows=tuple(flows),
                peers={other: addresses[other] for other in partners - {node}},
            )
        return schedules


def _with_probe_window(flow: api.Flow, share: Share) -> api.Flow:
    if not (flow.waiting and flow.waiting.measure_early and (sizing := share.column.sizing)):
        return flow
    window_s = max(_PAIRS_PER_WINDOW / sizing.rate_hz, 2 * sizing.settling_s)
    return flow._replace(waiting=flow.waiting._replace(probe_window_s=window_s))


def _flow(
    evaluator: Evaluator, edge: Edge, credits: int, oldest_s: float, owners: Mapping[str, str]
) -> api.Flow:
    source, outcome, target, slot, _, rate_hz, _ = edge
    terms = (rate_hz, min(credits, 2**31), oldest_s, outcome.twirled)
    if target is not None:
        flow_id, rotation = (
            flow_id_of(source.id, target.id, slot, outcome.twirled),
            target.rotations[slot],
        )
        return api.Flow(flow_id, source.ends, source.node, target.node, "step", *terms, rotation)
    return api.Flow(
        flow_id_of(source.id, edge.request, outcome.twirled),
        source.ends,
        source.node,
        source.ends[1],
        "deliver",
        *terms,
        request=edge.request,
        protocol=source.id,
        fidelity=(state := evaluator.delivered(source))[0],
        bits_per_pair=bits_per_pair(state),
        owner=owners.get(edge.request, ""),
    )
