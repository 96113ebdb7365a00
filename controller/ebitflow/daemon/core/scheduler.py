"""The inner loop's second half: from mixes to the nodes' schedules."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from ebitflow.daemon.core import trials
from ebitflow.daemon.core.inner import Allocation, Decision, Evaluations, SolverInput, carried_over
from ebitflow.daemon.core.network import View
from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.resources import Mix, raw_rates_hz
from ebitflow.planner.schedules.batched import BatchedLayout
from ebitflow.planner.schedules.probes import LinkProbe, probe_rate_hz
from ebitflow.planner.schedules.wiring import Wiring, batched_deliveries, reserved_by_node
from ebitflow.topology.model import Topology
from ebitflow_api.messages.schedule import Schedule
from ebitflow_api.v1 import control_pb2 as pb

_KEPT_PLANS, _KEPT_FLOWS = 32, 20_000

_Encoded = dict[str, tuple[Schedule, pb.Schedule]]
"""By node."""


class _KnownPlan(NamedTuple):
    layout: BatchedLayout
    encoded: _Encoded
    """The schedules that it last had."""


class _KnownPlans:
    """Plans come back: when a request ends, and when another asks for the same two nodes."""

    def __init__(self) -> None:
        self._plans: dict[tuple[str, ...], _KnownPlan] = {}

    def get(self, evaluator: Evaluator, mixes: Mapping[str, Mix]) -> _KnownPlan:
        deliveries, reserved = batched_deliveries(mixes), reserved_by_node(mixes)
        # The solver's last digits depend on what it solved before.
        rates = (f"{step.id} {hz:.10g}" for step, hz in deliveries)
        plans, key = self._plans, (*rates, str(sorted(reserved.items())))
        plan = plans.pop(key, None) or _KnownPlan(
            BatchedLayout(evaluator, deliveries, reserved), {}
        )
        while len(plans) >= _KEPT_PLANS or sum(p.layout.size for p in plans.values()) > _KEPT_FLOWS:
            del plans[next(iter(plans))]
        plans[key] = plan
        return plan


class Scheduler:
    """Turns allocations into schedules. It is apart from the solver, which may be stuck."""

    def __init__(self, state_model: StateModel) -> None:
        self._evaluations = Evaluations(state_model)
        self._wiring: Wiring | None = None
        self._wired_on: View | None = None
        self._wired_mixes: object = None
        self._probes: dict[str, LinkProbe] = {}
        self._known = _KnownPlans()
        self._last: _Encoded = {}

    def _probes_at(self, topology: Topology, rates_hz: Mapping[str, float]) -> Iterable[LinkProbe]:
        """A usable link is a new object whenever it or anything about its nodes has changed."""
        old, self._probes = self._probes, {}
        for key, rate_hz in rates_hz.items():
            link, probe = topology.links[key], old.get(key)
            if probe is None or probe.link is not link or probe.rate_hz != rate_hz:
                probe = LinkProbe(topology, link, rate_hz)
            self._probes[key] = probe
        return self._probes.values()

    def cut(self, inputs: SolverInput, allocation: Allocation, *, outdated: bool) -> Decision:
        """If `outdated`, the allocation was made for earlier inputs and is fitted to these."""
        view, requests = inputs.view, inputs.requests
        evaluator, probes_hz, changed = self._evaluations.update(view)
        if changed != set():
            self._known = _KnownPlans()
        if outdated:
            kept = carried_over(evaluator, requests, allocation.mixes)
            lost = "its links have failed, and a new plan is being worked out"
            reasons = {key: allocation.reasons.get(key, lost) for key in kept if not kept[key]}
            allocation = replace(allocation, mixes=kept, reasons=reasons)
        shares, mixes = dict(inputs.probes.shares), dict(allocation.mixes)
        for node, trial in inputs.probes.trials.items():
            if all(
                view.state_of(view.link(key)) == "up"
                for key in trial.links
                if key in view.topology.links
            ) and (share := trial.share(evaluator)):
                shares[key := trials.request_of(node)], mixes[key] = 1.0, [share]
        for key in inputs.probes.doubts.keys() & probes_hz.keys():
            doubt = inputs.probes.doubts[key]
            probes_hz[key] = probe_rate_hz(
                evaluator.topology, view.link(key), view.probe_share, doubt
            )
        plan = self._known.get(evaluator, mixes)
        # Most changes of a link's rate move its probes and nothing else.
        if (
            self._wiring is None
            or self._wired_on is None
            or not (
                view.topology is self._wired_on.topology
                and view.missing_features == self._wired_on.missing_features
                and mixes == self._wired_mixes
            )
        ):
            owners = {request.id: request.owner for request in requests}
            self._wiring = Wiring(evaluator, mixes, owners, plan.layout)
            self._wired_on, self._wired_mixes = view, mixes
        probes = self._probes_at(evaluator.topology, probes_hz)
        schedules = self._wiring.schedules(evaluator.topology, probes, view.addresses)
        last, self._last = self._last, {}
        for node, schedule in schedules.items():
            if terms := tuple(inputs.terms.get(node, ())):
                partners = {t.partner for t in terms} & view.addresses.keys()
                peers = {**schedule.peers, **{name: view.addresses[name] for name in partners}}
                schedule = replace(schedule, terms=terms, peers=peers)
            if probed := self._wiring.requests[node] & shares.keys():
                schedule = replace(schedule, probe_shares={key: shares[key] for key in probed})
            for known in (last.get(node), plan.encoded.get(node)):
                if known and known[0] == schedule:
                    break
            else:
                known = (schedule, schedule.to_proto())
            self._last[node] = plan.encoded[node] = known
        used = raw_rates_hz(share for mix in allocation.mixes.values() for share in mix)
        if barred := inputs.barred:
            allocation = replace(
                allocation,
                mixes={**allocation.mixes, **{key: [] for key in barred}},
                reasons={**allocation.reasons, **barred},
            )
        return Decision(
            view, allocation, used, {node: pair[1] for node, pair in self._last.items()}
        )
