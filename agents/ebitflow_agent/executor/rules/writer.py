"""Turns a schedule's steps on reserved qubits into rules."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from ebitflow_agent.drivers import (
    Action,
    Basis,
    LinkRule,
    Measurement,
    Queue,
    Reservation,
    Rules,
    SwapRule,
)
from ebitflow_agent.executor.device.results import raw_id_base
from ebitflow_agent.executor.state.flows import LiveFlow, LiveStep, Purpose
from ebitflow_agent.executor.state.node import Node


class Source(NamedTuple):
    """What the pairs of one link rule are for."""

    link: str
    id_base: int
    flow: LiveFlow
    probes: LiveFlow | None
    purpose: Purpose | None
    """If they are measured at birth."""
    allowed: frozenset[tuple[Action, Basis]]
    """What the rule can do with one."""


class RuleWriter:
    """Events lag, so a rule's id stands for one `Source` for good, and outlives its rule."""

    def __init__(
        self, node: Node, measurement_for: Callable[[LiveFlow], tuple[Measurement, Purpose]]
    ) -> None:
        self._node, self._measurement_for = node, measurement_for
        self.sources: dict[int, Source] = {}
        """By the id of their rule."""
        self.led_links: set[str] = set()
        """Those that are measured here, by their reservations."""
        # A random start keeps an earlier agent's events and rules from passing for this one's.
        self._last_id = node.last_id >> 31
        self.rules = Rules()

    def rewrite(self) -> bool:
        """Follow the running schedule, and return whether the rules have changed."""
        program, old = self._node.program, self.rules
        self.sources = {
            key: source
            for key, source in self.sources.items()
            if program.flows.get(source.flow.id) is source.flow
        }
        ids = {source: key for key, source in self.sources.items()}
        links = tuple(self._link_rule(step, ids) for step in program.reserving)
        moved = {
            step.outputs[0].id: step.spec.allotment.lean
            for step in program.reserving
            if step.spec.allotment
        }
        swaps = tuple(_swap_rule(step, moved) for step in program.repeating)
        self.led_links = {
            step.spec.link for step in program.reserving if step.outputs[0].is_first_end
        } - program.generators.keys()
        t_cut_s = program.running.t_cut_s if links else old.t_cut_s
        if (links, swaps, t_cut_s) == (old.links, old.swaps, old.t_cut_s):
            return False
        self.rules = Rules(self._new_id(), t_cut_s, links, swaps)
        return True

    def _new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def _link_rule(self, step: LiveStep, ids: dict[Source, int]) -> LinkRule:
        spec, flow = step.spec, step.outputs[0]
        assert spec.allotment is not None
        probes, probe_share = None, 0.0
        if flow.spec.use == "probe":
            probes, probe_share = flow, 1.0
        elif len(step.outputs) > 1:
            probes, probe_share = step.outputs[1], step.outputs[1].share
        measurement = purpose = None
        if flow.measured_for is not None:
            measurement, purpose = self._measurement_for(flow.measured_for)
        allowed = _allowed(flow, probes, measurement)
        source = Source(spec.link, raw_id_base(spec.link), flow, probes, purpose, allowed)
        if (key := ids.get(source)) is None:
            self.sources[key := self._new_id()] = source
        qubits, share, frame_s, turns, _ = spec.allotment
        return LinkRule(
            id=key,
            reservation=Reservation(int(spec.id, 16) >> 1, spec.link, qubits, share),
            id_base=source.id_base,
            probe_share=probe_share,
            gates=tuple(map(tuple, flow.gates)),
            queue=flow.id if flow.is_swapped_by_rule else None,
            measurement=measurement,
            frame_s=frame_s,
            turns=turns,
        )


def _allowed(
    flow: LiveFlow, probes: LiveFlow | None, measurement: Measurement | None
) -> frozenset[tuple[Action, Basis]]:
    actions = [] if probes is None else [Action.LINK_PROBE, Action.LOST]
    if measurement is not None:
        actions += [Action.END_PROBE, Action.LOST]
    elif flow is not probes:
        actions.append(Action.QUEUED if flow.is_swapped_by_rule else Action.KEPT)
    allowed = set(product(actions, Basis))
    if measurement is not None:
        bases = (Basis.X, Basis.Z) if measurement.basis is None else (measurement.basis,)
        allowed.update((Action.MEASURED, basis) for basis in bases)
    return frozenset(allowed)


def _swap_rule(step: LiveStep, moved: dict[int, float]) -> SwapRule:
    left, right = (
        Queue(flow.id, flow.cutoff_s, flow.spec.max_age_s, flow.is_newest_first)
        for flow in step.inputs
    )
    return SwapRule(left, right, moved.get(left.id, 0.0) if moved.get(right.id) else 0.0)
