"""Lays a sized protocol out as flows and steps, on qubits that its links reserve."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ebitflow.physics.states import NO_ROTATION, bits_per_pair
from ebitflow.planner.model.evaluate import Evaluator, rotates_late
from ebitflow.planner.model.resources import Share
from ebitflow.planner.model.steps import SizedStep, Step, content_id, walk
from ebitflow.planner.schedules.flows import flow_id_of, hold_limit_s
from ebitflow.topology.model import Ends, Topology
from ebitflow_api.messages import schedule as api


class Part(NamedTuple):
    """One step, at the nodes that have a part in it."""

    flow: api.Flow
    """Its output."""
    steps: list[tuple[str, api.Step]]


def max_age_s(topology: Topology, ends: Ends, by_rule: Sequence[bool] = (False, False)) -> float:
    """No operation on a pair starts later, so that it is done before t_cut at both ends."""
    ages_s = []
    for node, is_by_rule in zip(ends, by_rule, strict=True):
        limit_s, gate_s = hold_limit_s(topology, node), topology.nodes[node].hardware.gate_s
        reaction_s = topology.rule_reaction_s(node) if is_by_rule else topology.timing.reaction_s
        ages_s.append(max(0.5 * limit_s, min(0.98 * limit_s, limit_s - 2 * gate_s - reaction_s)))
    return min(ages_s)


def _stretches(run: Step) -> Iterator[tuple[Step, str]]:
    """The inputs of a whole run with their rotations, in their order along it."""
    for source, rotation in zip(run.inputs, run.rotations, strict=True):
        if isinstance(source, SizedStep) and source.is_inside_run:
            yield from _stretches(source)
        else:
            yield source, rotation


def _route(topology: Topology, run: Step) -> tuple[str, ...]:
    """A run's nodes from its first end, if all can tell the ends of their swaps directly."""
    ahead, nodes = [source.ends for source, _ in _stretches(run)], [run.ends[0]]
    while ahead:
        ahead.remove(ends := next(ends for ends in ahead if nodes[-1] in ends))
        nodes.append(ends[ends[0] == nodes[-1]])
    return tuple(nodes) if topology.are_direct(nodes) else ()


def _conduct(flow: api.Flow) -> tuple[object, ...]:
    """What a flow does to its pairs, without the figures that may change while they wait."""
    assert flow.waiting is not None
    places = (flow.ends, flow.maker, flow.taker, flow.use, flow.request, flow.protocol, flow.owner)
    return (
        *places,
        flow.twirl,
        flow.rotation,
        flow.waiting.rotate_late,
        flow.waiting.measure_early,
    )


class Layout:
    def __init__(self, evaluator: Evaluator, request: str, owner: str, share: Share) -> None:
        self._evaluator, self._request, self._owner, self._share = evaluator, request, owner, share

    def parts(self) -> list[Part]:
        root = self._share.column.step
        steps = [s for s in walk([root]) if isinstance(s, SizedStep) and not s.is_inside_run]
        takers = {
            source.id: (step, turn)
            for step in steps
            if step.inputs
            for source, turn in _stretches(step)
        }
        flows = [self._flow(step, *takers.get(step.id, (None, NO_ROTATION))) for step in steps]
        # A node acts on a pair by the flows before and after it too, as when it measures early or
        # picks a reservation's output. So every id covers what the whole protocol does.
        routes = {s.id: _route(self._evaluator.topology, s) for s in steps if s.op == "swap"}
        whole = content_id(root.id, str(routes), *(str(_conduct(flow)) for flow in flows))
        return [
            Part(
                flow._replace(id=flow_id_of(whole, step.id)),
                self._steps(whole, step, routes.get(step.id, ())),
            )
            for step, flow in zip(steps, flows, strict=True)
        ]

    def _flow(self, step: SizedStep, taker: SizedStep | None, rotation: str) -> api.Flow:
        """It lacks its id."""
        topology, (column, _, rate_hz) = self._evaluator.topology, self._share
        a, b = (topology.nodes[end].hardware.dephasing_hz for end in step.ends)
        flow = api.Flow(
            id=0,
            ends=step.ends,
            maker=step.ends[0],
            taker=step.ends[0],
            use="step" if taker and taker.op == "purify" else "run",
            rate_hz=max(rate_hz * step.queueing.made, 1e-12),
            credits=0,
            max_age_s=max_age_s(topology, step.ends, step.queueing.by_rule),
            twirl=self._evaluator.known(step).twirled,
            rotation=rotation,
            waiting=api.Waiting(
                step.queueing.cutoff_s,
                (a, b),
                rotate_late=bool(taker and rotates_late(taker)),
                newest_first=step.queueing.newest_first,
            ),
        )
        if taker is not None:
            return flow
        assert column.turn is not None and step.sizing is not None
        grades = tuple(
            api.Grade(grade.max_wear, state[0], bits_per_pair(state))
            for grade, (_, state) in zip(step.sizing.grades, column.grades, strict=True)
        )
        is_early = step.sizing.measures_early
        kept = min(1.0, rate_hz / column.turn.rate_hz)
        return flow._replace(
            use="deliver",
            request=self._request,
            protocol=step.id,
            fidelity=column.state[0],
            bits_per_pair=column.bits,
            owner=self._owner,
            waiting=api.Waiting(
                (0.0, 0.0), (0.0, 0.0) if is_early else (a, b), kept, False, is_early, grades
            ),
        )

    def _steps(
        self, whole: str, step: SizedStep, route: tuple[str, ...]
    ) -> list[tuple[str, api.Step]]:
        key, output = content_id(whole, step.id, "step"), (flow_id_of(whole, step.id),)
        turn = self._share.column.turn
        assert turn is not None
        if step.op == "purify":
            inputs = tuple(flow_id_of(whole, source.id) for source in step.inputs)
            return [(step.node, api.Step(key, "purify", inputs, output))]
        if step.op == "generate":
            allotments = (
                api.Allotment(qubits, step.queueing.share, turn.frame_s, turn.windows, lent)
                for qubits, lent in zip(
                    step.queueing.qubits, step.queueing.lent_qubits, strict=True
                )
            )
            return [
                (end, api.Step(key, "reserve", (), output, step.link, allotment=allotment))
                for end, allotment in zip(step.ends, allotments, strict=True)
            ]
        stretches = [source for source, _ in _stretches(step)]
        steps = []
        for node in dict.fromkeys(end for source in stretches for end in source.ends):
            inputs = tuple(
                flow_id_of(whole, source.id) for source in stretches if node in source.ends
            )
            outputs = output * (node in step.ends)
            steps.append((node, api.Step(key, "run", inputs, outputs, ends=step.ends, route=route)))
        return steps
