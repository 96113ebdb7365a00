"""The flows that measure a link: how many pairs they take, and how they get them."""

import math
from functools import cached_property

from ebitflow.planner.model.steps import content_id, generate
from ebitflow.planner.schedules.flows import flow_id_of, hold_limit_s
from ebitflow.planner.schedules.reserved import max_age_s
from ebitflow.topology.model import Link, Topology
from ebitflow_api.messages import schedule as api

IDLE_TICKS = 8
"""A node that only probes has a round once in this many periods."""
USUAL_PROBE_SHARE = 0.02
_MAX_PROBE_HZ = 200.0
_IN_DOUBT = ((0.0, 0.0), (0.2, 50.0), (0.6, 150.0))
"""By the degree of doubt: the part of a link's pairs that probes ask for, and the most a second."""
_SCARCE_PROBE_HZ = 2.0
"""Where memory is limited, a probe borrows a qubit that a flow is not using just then."""
_IDLE_PROBE_HZ = 3.5
"""A reservation measures the rate by its own heralds, so an idle link gets at least these."""
_DOWN_PROBE_DIVISOR = 20
"""A link that is down for its fidelity gives about this part of its attempts to probes."""


def _is_scarce(topology: Topology, link: Link) -> bool:
    return any(topology.nodes[end].hardware.memory_qubits is not None for end in (link.a, link.b))


def probes_at_once(topology: Topology, link: Link) -> bool:
    """Whether its probes go through a reservation, so that they neither block qubits nor decay."""
    if not topology.batched_nodes.isdisjoint(link.ends):
        return False
    return _is_scarce(topology, link) or any(topology.nodes[e].hardware.decays for e in link.ends)


def probe_rate_hz(topology: Topology, link: Link, share: float, doubt: int = 0) -> float:
    """How many of a link's pairs are measured instead of used."""
    is_batched = _is_scarce(topology, link) and not probes_at_once(topology, link)
    if is_batched:
        return min(link.rate_hz * share, _SCARCE_PROBE_HZ)
    more, most_hz = _IN_DOUBT[doubt]
    return max(min(link.rate_hz * share, _MAX_PROBE_HZ), min(link.rate_hz * more, most_hz))


class LinkProbe:
    """It does not depend on the plan, so it can be kept until its link or rate changes."""

    def __init__(self, topology: Topology, link: Link, rate_hz: float) -> None:
        self._topology, self.link, self.rate_hz = topology, link, rate_hz
        self.ends, self._step_id = link.ends, generate(link).id
        self.is_scarce = _is_scarce(topology, link)
        self._is_at_once = probes_at_once(topology, link)

    def flow(self, *, is_generated: bool, is_reserved: bool) -> api.Flow:
        """The arguments say how the plan's protocols get pairs from the link, if they do."""
        if is_generated or not (is_reserved or self._is_at_once):
            return self._in_batches
        return self._reserved(self.rate_hz if is_reserved else max(self.rate_hz, _IDLE_PROBE_HZ))

    @cached_property
    def _in_batches(self) -> api.Flow:
        cycle_s = 4 * IDLE_TICKS * self._topology.period_s
        return api.Flow(
            id=flow_id_of(self._step_id, "probe"),
            ends=self.ends,
            maker=self.ends[0],
            taker=self.ends[1],
            use="probe",
            # A dark link keeps its probe, which is how its return is noticed.
            rate_hz=max(self.rate_hz, 1e-3),
            credits=1 if self.is_scarce else 1 + math.ceil(self.rate_hz * cycle_s),
            max_age_s=0.75 * min(hold_limit_s(self._topology, end) for end in self.ends),
        )

    def _reserved(self, wanted_hz: float) -> api.Flow:
        """Its share is of the pairs that are reserved for protocols, or else of the attempts."""
        link, rate_hz = self.link, self.rate_hz
        # Plans see a link's rate net of its probes, and one that is down as having none.
        whole_hz = link.rate_hz + rate_hz if link.rate_hz else rate_hz * _DOWN_PROBE_DIVISOR
        share = min(1.0, wanted_hz / whole_hz) if whole_hz else 1.0
        return api.Flow(
            id=flow_id_of(link.id, *self.ends, "reserved probe"),
            ends=self.ends,
            maker=self.ends[0],
            taker=self.ends[1],
            use="probe",
            rate_hz=max(rate_hz, 1e-3),
            credits=0,
            max_age_s=max_age_s(self._topology, self.ends),
            waiting=api.Waiting((0.0, 0.0), share=share),
        )

    def feed(self, flow: api.Flow, steps: dict[str, api.Step], node: str) -> None:
        """Have a node's steps on the link feed this flow, and add a step where there is none."""
        key, link = self._step_id, self.link.id
        if flow.waiting is None:
            if node == self.ends[0]:
                others = steps[key].outputs if key in steps else ()
                steps[key] = api.Step(key, "generate", (), (*others, flow.id), link)
        elif reserving := [step for step in steps.values() if step.link == link]:
            steps |= {s.id: s._replace(outputs=(*s.outputs, flow.id)) for s in reserving}
        else:
            key, allotment = content_id(key, "reserve"), api.Allotment(1, flow.waiting.share)
            steps[key] = api.Step(key, "reserve", (), (flow.id,), link, allotment=allotment)
