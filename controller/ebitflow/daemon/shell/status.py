"""The core's state as the API's messages."""

from dataclasses import asdict
from functools import lru_cache

from ebitflow.daemon.core.requests import Request
from ebitflow.daemon.core.state import Core
from ebitflow.planner.model.steps import Step, routes, walk
from ebitflow_api.v1 import controller_pb2 as pb


@lru_cache(maxsize=2048)
def _shape(step: Step, source: str) -> tuple[tuple[str, ...], int]:
    return routes(step, source)[0], sum(part.op == "purify" for part in walk([step]))


def planned_bps(request: Request) -> float:
    return sum((s.rate_hz * s.column.bits for s in request.mix or ()), 0.0)


def _reason(request: Request) -> str:
    if request.has_lost_target and request.state == "closed":
        return "its ends restarted and lost count, so its target could not be kept to"
    if request.reason or not (refuted := request.probing.refuted):
        return request.reason
    return f"probes refute the planned fidelity of {max(refuted.values()):.3f}"


def request_status(request: Request, *, with_protocols: bool = True) -> pb.RequestStatus:
    stored, mix = request.stored, request.mix or ()
    rate_hz = sum(share.rate_hz for share in mix)
    status = pb.RequestStatus(
        id=request.id,
        terms=stored.terms.to_proto(),
        owner=stored.owner,
        state=pb.RequestState.Value(f"REQUEST_STATE_{request.state.upper()}"),
        reason=_reason(request),
        epoch=request.epoch,
        improving=request.improving,
        guarantee_broken=request.guarantee_broken,
        guarantee_breaks=request.guarantee_breaks,
        planned_bps=planned_bps(request),
        planned_rate_hz=rate_hz,
        delivered_pairs=stored.progress.pairs,
        promised_bits=stored.progress.promised_bits,
        opened_time_s=stored.opened_time_s,
        count_is_final=stored.progress.is_final,
        count_in_doubt=stored.progress.is_in_doubt or bool(stored.progress.skipped),
        promise_refuted=bool(request.probing.refuted),
        refuted_bits=stored.progress.refuted_bits,
    )
    if rate_hz:
        status.planned_fidelity = sum(s.rate_hz * s.column.state[0] for s in mix) / rate_hz
    if key := request.key_forecast():
        status.key.CopyFrom(pb.KeyForecast(**asdict(key)))
        # Released clients fail on a unit that they do not know.
        status.terms.unit = pb.UNIT_PAIRS
    if measured := request.probing.measured():
        found = measured.estimate
        status.measured_fidelity = found.fidelity
        status.measured_fidelity_error = found.fidelity_error
    if probed := request.probed_bps():
        status.measured_bps, status.measured_bps_error = probed
    if audited := request.audited():
        status.delivered_bps = audited[0]
        if audited[1] is not None:
            status.delivered_fidelity = audited[1]
    for column, _, share_hz in sorted(mix, key=lambda s: -s.value * s.rate_hz) * with_protocols:
        route, purifications = _shape(column.step, stored.terms.source)
        status.protocols.add(
            id=column.step.id,
            rate_hz=share_hz,
            fidelity=column.state[0],
            bits_per_pair=column.bits,
            route=route,
            links=sorted(column.raw_pairs),
            purifications=purifications,
        )
    return status


def network_status(core: Core, broker_connected: bool, dropped_telemetry: int) -> pb.NetworkStatus:
    view, used = core.view(), core.running.used if core.running else {}
    status = pb.NetworkStatus(
        epoch=core.rollout.committed,
        strategy=core.config.search.strategy,
        state_model=core.config.search.state_model,
        policy=core.config.policy,
        broker_connected=broker_connected,
        dropped_telemetry=dropped_telemetry,
    )
    for name, node in view.topology.nodes.items():
        agent, device = core.roster.attached.get(name), core.devices.by_node.get(name)
        state = "down" if agent is None else "up" if name in view.addresses else "suspended"
        status.nodes.add(
            name=name,
            state="drained" if ("node", name) in view.drained else state,
            address=agent.address if agent else "",
            features=agent.features if agent else (),
            lacks_rules=name in view.missing_features.rules,
            p2=node.hardware.p2,
            excess_noise=view.noisy.get(name, node.hardware.p2) - node.hardware.p2,
            device_fault=device.fault if device else "",
            failed_calls=device.failed_calls if device else None,
            clock_steps=device.clock_steps if device else None,
            clock_skew_s=core.devices.skews_s.get(name),
        )
    for link in map(view.link, view.topology.links):
        status.links.add(
            id=link.id,
            a=link.a,
            b=link.b,
            state=view.state_of(link),
            rate_hz=link.rate_hz,
            fidelity=link.fidelity,
            errors=link.state[1:],
            used_hz=used.get(link.id, 0.0),
        )
    return status
