"""Decides whether a node can run a schedule."""

import math

from ebitflow_agent.drivers._gates import ROTATIONS
from ebitflow_api.schedule import Flow, Schedule, ScheduleError, Step


def check(node: str, schedule: Schedule) -> None:
    if not (0 < schedule.tick_s <= 10 and 0 < schedule.t_cut_s < math.inf):
        raise ScheduleError("tick_s or t_cut_s is out of range")
    flows = {flow.id: flow for flow in schedule.flows}
    for flow in schedule.flows:
        if fault := _flow_fault(node, flow):
            raise ScheduleError(f"flow {flow.id}: {fault}")
    for step in schedule.steps:
        if fault := _step_fault(node, step, flows):
            raise ScheduleError(f"step {step.id}: {fault}")


def _flow_fault(node: str, flow: Flow) -> str | None:
    if not flow.ends[0] < flow.ends[1] or flow.taker not in flow.ends:
        return "it needs two ends in name order, one of them its taker"
    if node != flow.maker and node not in flow.ends:
        return f"{node} has no part in it"
    if flow.use not in ("step", "deliver", "probe"):
        return f"unknown use {flow.use!r}"
    if flow.rotation not in ROTATIONS:
        return f"unknown rotation {flow.rotation!r}"
    if not (0 < flow.rate_hz < math.inf and flow.credits > 0 and 0 < flow.max_age_s < math.inf):
        return "its rate, credits and age limit must be positive"
    return None


def _step_fault(node: str, step: Step, flows: dict[int, Flow]) -> str | None:
    if not step.outputs or not flows.keys() >= {*step.inputs, *step.outputs}:
        return "a flow is missing"
    inputs, outputs = [flows[i] for i in step.inputs], [flows[i] for i in step.outputs]
    ends = outputs[0].ends
    if {(flow.maker, flow.ends) for flow in outputs} != {(node, ends)}:
        return f"{node} does not make its outputs, or their ends differ"
    if step.op == "generate":
        return None if step.link and node in ends and not inputs else "it needs a link of this node"
    is_taken = [(flow.taker, flow.use) for flow in inputs] == [(node, "step")] * 2
    if not is_taken or inputs[0] is inputs[1]:
        return f"it needs two inputs that {node} takes"
    first, second = inputs[0].ends, inputs[1].ends
    if step.op == "swap":
        return None if {*first} ^ {*second} == {*ends} else "its inputs do not meet"
    if step.op == "purify":
        return None if first == second == ends else "its inputs have other ends"
    return f"unknown operation {step.op!r}"
