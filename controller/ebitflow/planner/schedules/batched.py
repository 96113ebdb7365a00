"""Lays protocols that run in batches out as flows and steps, by node."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ebitflow.physics.states import bits_per_pair
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.steps import Step
from ebitflow.planner.schedules.flows import age_limits_s, credits_of, edges_of, flow_id_of
from ebitflow_api.messages import schedule as api

Deliveries = tuple[tuple[Step, float], ...]
"""Protocols, each with its pairs per second."""


def nodes_of(flow: api.Flow) -> Sequence[str]:
    """Those whose schedules hold it."""
    return flow.ends if flow.maker in flow.ends else (*flow.ends, flow.maker)


class BatchedLayout:
    """It names no request, so it serves whichever come to want the same deliveries."""

    def __init__(
        self, evaluator: Evaluator, deliveries: Deliveries, reserved: Mapping[str, int]
    ) -> None:
        """`reserved` has the qubits that are not its to use, by node."""
        edges = edges_of(evaluator, deliveries)
        self.size = len(edges)
        self.flows: defaultdict[str, list[api.Flow]] = defaultdict(list)
        """By node: those between steps."""
        self.deliveries: list[api.Flow] = []
        """In the order given. They lack their id and request, and no step has them as output."""
        steps: dict[str, Step] = {}
        inputs: defaultdict[str, list[int]] = defaultdict(list)
        outputs: defaultdict[str, list[int]] = defaultdict(list)
        for (source, outcome, target, slot, rate_hz, _), credits, oldest_s in zip(
            edges,
            credits_of(evaluator, edges, reserved),
            age_limits_s(evaluator, edges),
            strict=True,
        ):
            steps[source.id], ends = source, source.ends
            terms = (rate_hz, min(credits, 2**31), oldest_s, outcome.twirled)
            if target is None:
                state = evaluator.delivered(source)
                self.deliveries.append(
                    api.Flow(0, ends, source.node, ends[1], "deliver", *terms)._replace(
                        protocol=source.id, fidelity=state[0], bits_per_pair=bits_per_pair(state)
                    )
                )
                continue
            key, turn = (
                flow_id_of(source.id, target.id, slot, outcome.twirled),
                target.rotations[slot],
            )
            flow = api.Flow(key, ends, source.node, target.node, "step", *terms, turn)
            outputs[source.id].append(key)
            inputs[target.id].append(key)
            for node in nodes_of(flow):
                self.flows[node].append(flow)
        self.led: defaultdict[str, dict[str, api.Step]] = defaultdict(dict)
        """By node, and then by id."""
        for step_id, step in steps.items():
            self.led[step.node][step_id] = api.Step(
                step_id, step.op, tuple(inputs[step_id]), tuple(sorted(outputs[step_id])), step.link
            )
        self.links = {step.link for step in steps.values()}
        self.partners: dict[str, set[str]] = {}
        for node, flows in self.flows.items():
            flows.sort()
            self.partners[node] = {f.maker for f in flows}.union(*{f.ends for f in flows})
