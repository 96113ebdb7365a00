"""Decides whether a node can run a schedule."""

import math
import re
from itertools import pairwise

from ebitflow_agent.drivers._gates import ROTATIONS
from ebitflow_api.messages.schedule import (
    MAX_COUNT,
    MEASURES,
    Flow,
    Grade,
    Schedule,
    ScheduleError,
    Step,
    Terms,
    Waiting,
    is_promise,
)


def check(node: str, schedule: Schedule, *, can_reserve: bool, can_run_rules: bool) -> None:
    if schedule.rules_on_device and not can_run_rules:
        raise ScheduleError("this node's driver cannot run rules")
    if not can_reserve and any(flow.waiting for flow in schedule.flows):
        raise ScheduleError("this node's driver cannot reserve qubits")
    if not (0 < schedule.tick_s <= 10 and 0 < schedule.t_cut_s < math.inf):
        raise ScheduleError("tick_s or t_cut_s is out of range")
    if not all(0 <= share <= 1 for share in schedule.probe_shares.values()):
        raise ScheduleError("a share of probes is no fraction")
    flows = {flow.id: flow for flow in schedule.flows}
    for flow in schedule.flows:
        if fault := _flow_fault(node, flow) or _carrier_fault(flow, flows):
            raise ScheduleError(f"flow {flow.id}: {fault}")
    for step in schedule.steps:
        if fault := _step_fault(node, step, flows):
            raise ScheduleError(f"step {step.id}: {fault}")
    taken = [key for step in schedule.steps for key in {*step.inputs}]
    if len(taken) > len({*taken}):
        raise ScheduleError("two steps take the pairs of one flow")
    for terms in schedule.terms:
        if fault := _terms_fault(node, terms):
            raise ScheduleError(f"request {terms.request}: {fault}")


def _terms_fault(node: str, terms: Terms) -> str | None:
    if terms.partner in ("", node):
        return "it needs another node as its partner"
    if terms.measure not in ("", *MEASURES) or not 0 < terms.bias < 1:
        return "its basis is unknown, or its bias no fraction"
    if terms.measure and not terms.is_agreed:
        return "only ends that agree on their pairs can measure them"
    if not (
        0 <= terms.skipped <= terms.counted_pairs < MAX_COUNT
        and all(0 <= n < MAX_COUNT for n in (terms.counted_bits, terms.refuted_bits))
        and 0 <= terms.unused_index < MAX_COUNT
    ):
        return "a count is out of range"
    # Estimates divide by its square.
    if not abs(terms.contrast) <= 1 or 0 < terms.contrast < 1e-100:
        return "its contrast is out of range"
    is_positive = terms.target_pairs > 0 and terms.target_bits > 0 and terms.end_time_s >= 0
    return None if is_positive else "its target and end time must be positive"


def _flow_fault(node: str, flow: Flow) -> str | None:
    if not flow.ends[0] < flow.ends[1] or flow.taker not in flow.ends:
        return "it needs two ends in name order, one of them its taker"
    if node != flow.maker and node not in flow.ends:
        return f"{node} has no part in it"
    if flow.use not in ("step", "deliver", "probe", *(("run", "share") if flow.waiting else ())):
        return f"unknown use {flow.use!r}"
    if flow.rotation not in ROTATIONS:
        return f"unknown rotation {flow.rotation!r}"
    promises: list[Flow | Grade] = [flow, *(flow.waiting.grades if flow.waiting else ())]
    if not all(is_promise(each.fidelity, each.bits_per_pair) for each in promises):
        return "a fidelity or its bits are no fraction"
    is_bounded = flow.credits > 0 or flow.waiting
    if not (0 < flow.rate_hz < math.inf and is_bounded and 0 < flow.max_age_s < math.inf):
        return "its rate, credits and age limit must be positive"
    return _waiting_fault(flow.waiting) if flow.waiting else None


def _carrier_fault(flow: Flow, flows: dict[int, Flow]) -> str | None:
    if not (flow.waiting and flow.waiting.carrier):
        return None
    carrier = flows.get(flow.waiting.carrier)
    if carrier is None or (flow.use, carrier.use) != ("deliver", "share"):
        return "only a delivery can have a carrier, which must be a flow of use 'share'"
    return None if carrier.ends == flow.ends else "its carrier has other ends"


def _waiting_fault(waiting: Waiting) -> str | None:
    if {len(waiting.cutoff_s), len(waiting.wear_hz), len(waiting.newest_first)} != {2}:
        return "it needs a cut-off, a rate of wear and an order for each end"
    if not all(0 <= figure < 1e12 for figure in (*waiting.cutoff_s, *waiting.wear_hz)):
        return "a cut-off or a rate of wear is out of range"
    if not 0 <= waiting.probe_window_s < math.inf:
        return "its window for probes is out of range"
    if not (0 <= waiting.max_rate_hz < 1e12 and 0 <= waiting.burst < 1e12):
        return "its highest rate or its burst is out of range"
    return None if 0 <= waiting.share <= 1 else "its share is no fraction"


def _reserving_fault(node: str, step: Step, outputs: list[Flow]) -> str | None:
    if not (step.link and step.allotment and re.fullmatch("[0-9a-f]{16}", step.id)):
        return "it needs a link, an allotment and an id of 16 hex digits"
    if step.inputs or not outputs or not all(f.waiting and node in f.ends for f in outputs):
        return "it needs outputs that wait at this node, and no input"
    qubits, share, frame_s, windows, lean = step.allotment
    if not (qubits > 0 and 0 < share <= 1 and 0 <= frame_s < math.inf and abs(lean) < 1e6):
        return "its allotment is out of range"
    edges = [0, *windows, 1]
    if frame_s and not (windows and len(windows) % 2 == 0 and edges == sorted(edges)):
        return "its windows must be starts and ends that rise from 0 to 1"
    return None


def _run_fault(node: str, step: Step, inputs: list[Flow], outputs: list[Flow]) -> str | None:
    if len(step.ends) != 2 or not all(f.waiting and node in f.ends for f in inputs + outputs):
        return "it needs two ends, and flows that wait at this node"
    if (len(inputs), len(outputs)) != ((1, 1) if node in step.ends else (2, 0)):
        return "a repeater needs two inputs, and an end one input and one output"
    if route := step.route:
        if len({*route}) < max(3, len(route)) or (route[0], route[-1]) != step.ends:
            return "its route must join its ends through repeaters, each once"
        if not all({*flow.ends} in map(set, pairwise(route)) for flow in inputs):
            return "its inputs must lie along its route"
    if any(flow.use != "run" for flow in inputs):
        return "its inputs must be for a run"
    return "its inputs must differ" if len({*step.inputs}) < len(inputs) else None


def _step_fault(node: str, step: Step, flows: dict[int, Flow]) -> str | None:
    if not (step.outputs or step.op == "run") or not flows.keys() >= {*step.inputs, *step.outputs}:
        return "a flow is missing"
    inputs, outputs = [flows[i] for i in step.inputs], [flows[i] for i in step.outputs]
    if step.op == "reserve":
        return _reserving_fault(node, step, outputs)
    if step.op == "run":
        return _run_fault(node, step, inputs, outputs)
    is_reserved = {flow.waiting is not None for flow in inputs + outputs}
    if is_reserved != {False} and (step.op, is_reserved) != ("purify", {True}):
        return "it mixes flows with credits and flows on reserved qubits"
    ends = outputs[0].ends
    if {(flow.maker, flow.ends) for flow in outputs} != {(node, ends)}:
        return f"{node} does not make its outputs, or their ends differ"
    if step.op == "generate":
        return None if step.link and node in ends and not inputs else "it needs a link of this node"
    is_taken = [(flow.taker, flow.use) for flow in inputs] == [(node, "step")] * 2
    if not is_taken or (inputs[0] is inputs[1] and not inputs[0].waiting):
        return f"it needs two inputs that {node} takes"
    first, second = inputs[0].ends, inputs[1].ends
    if step.op == "swap":
        return None if {*first} ^ {*second} == {*ends} else "its inputs do not meet"
    if step.op == "purify":
        return None if first == second == ends else "its inputs have other ends"
    return f"unknown operation {step.op!r}"
