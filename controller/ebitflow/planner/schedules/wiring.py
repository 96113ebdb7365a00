"""Cuts a plan into one schedule for each node."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from ebitflow.planner.model.evaluate import Evaluator, Memory
from ebitflow.planner.model.resources import Mix, Share, reserved_qubits
from ebitflow.planner.schedules.batched import BatchedLayout, Deliveries, nodes_of
from ebitflow.planner.schedules.carriers import carrier_parts, delivery_from
from ebitflow.planner.schedules.flows import flow_id_of, hold_limit_s
from ebitflow.planner.schedules.probes import IDLE_TICKS, LinkProbe
from ebitflow.planner.schedules.reserved import Layout, Part
from ebitflow.topology.model import Topology
from ebitflow_api.messages import schedule as api

_PAIRS_PER_WINDOW = 10
"""Ends that measure at once take probes in windows, which must be long beside a pair's waits."""


def _batched_shares(mixes: Mapping[str, Mix]) -> list[tuple[str, Share]]:
    shares = [(key, s) for key, mix in mixes.items() for s in mix if not s.column.sizing]
    return sorted(shares, key=lambda entry: (entry[1].column.step.id, entry[1].rate_hz))


def batched_deliveries(mixes: Mapping[str, Mix]) -> Deliveries:
    return tuple((s.column.step, s.rate_hz) for _, s in _batched_shares(mixes))


def reserved_by_node(mixes: Mapping[str, Mix]) -> dict[str, int]:
    held = reserved_qubits(share for mix in mixes.values() for share in mix)
    return {r.node: round(count) for r, count in held.items() if isinstance(r, Memory)}


class Wiring:
    """The flows and steps that carry out some mixes, by node. Equal plans give equal schedules.

    `mixes` and `owners` go by request. Link rates do not enter into it. `batched` saves laying out
    their `batched_deliveries` again.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        mixes: Mapping[str, Mix],
        owners: Mapping[str, str],
        batched: BatchedLayout | None = None,
    ) -> None:
        batched = batched or BatchedLayout(
            evaluator, batched_deliveries(mixes), reserved_by_node(mixes)
        )
        self._flows = defaultdict(list, {node: own[:] for node, own in batched.flows.items()})
        self._led = defaultdict(dict, {node: dict(own) for node, own in batched.led.items()})
        self._partners = defaultdict(set, {n: set(own) for n, own in batched.partners.items()})
        self.requests: defaultdict[str, set[str]] = defaultdict(set)
        """By node: those whose finished pairs it makes or gets."""
        for (request, _), blank in zip(_batched_shares(mixes), batched.deliveries, strict=True):
            owner = owners.get(request, "")
            key = flow_id_of(blank.protocol, request, owner, blank.twirl)
            self._add(blank._replace(id=key, request=request, owner=owner))
            last = self._led[blank.maker][blank.protocol]
            self._led[blank.maker][last.id] = last._replace(
                outputs=tuple(sorted((*last.outputs, key)))
            )
        self._generated_links, self._batching_nodes = batched.links, set(self._flows)
        self._reserved_links: set[str] = set()
        carriers: dict[tuple[str, str], api.Flow] = {}
        for request, mix in sorted(mixes.items()):
            owner = owners.get(request, "")
            for share in mix:
                if not (turn := share.column.turn):
                    continue
                if not turn.carrier:
                    self._place(Layout(evaluator, request, owner, share).parts(), share)
                    continue
                if (name := (turn.carrier, share.column.step.id)) not in carriers:
                    carriers[name] = self._place(carrier_parts(evaluator, share), share)
                self._add(delivery_from(carriers[name], request, owner, share))

    def _place(self, parts: Sequence[Part], share: Share) -> api.Flow:
        """Add a sized protocol, and return its last flow."""
        self._reserved_links.update(share.column.raw_pairs)
        for flow, placed in parts:
            self._add(last := _with_probe_window(flow, share))
            for node, step in placed:
                self._led[node][step.id] = step
                if step.route:
                    self._partners[node].update(step.route if node in step.ends else step.ends)
        return last

    def _add(self, flow: api.Flow) -> None:
        for node in (nodes := nodes_of(flow)):
            bisect.insort(self._flows[node], flow)
            self._partners[node].update(nodes)
            if flow.request:
                self.requests[node].add(flow.request)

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
                rules_on_device=topology.runs_rules(node),
            )
        return schedules


def _with_probe_window(flow: api.Flow, share: Share) -> api.Flow:
    if not (flow.waiting and flow.waiting.measure_early and (sizing := share.column.sizing)):
        return flow
    window_s = max(_PAIRS_PER_WINDOW / sizing.rate_hz, 2 * sizing.settling_s)
    return flow._replace(waiting=flow.waiting._replace(probe_window_s=window_s))
