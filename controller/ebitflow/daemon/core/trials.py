"""The smallest protocol that shows how well one node works. All its pairs are probes.

It is one swap at that node, of raw pairs from two neighbours, or at a node with one neighbour a
purification. It needs the help of no other repeater, so its errors are the node's and its links'.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Evaluator, Turn
from ebitflow.planner.model.resources import Share
from ebitflow.planner.model.steps import (
    Queueing,
    SizedStep,
    Sizing,
    Step,
    content_id,
    generate,
    join,
)
from ebitflow.planner.schedules.probes import probes_at_once
from ebitflow.topology.model import Link, Topology

_SHARE, _MOST_HZ = 0.15, 50.0
"""Of its slower link, while an answer is needed."""
_LONGEST_WAIT = 0.1
"""As a part of the node's T2."""
_PREFIX = "trial of "


class Trial(NamedTuple):
    step: Step
    links: tuple[str, ...]
    rate_hz: float

    def share(self, evaluator: Evaluator) -> Share | None:
        if (column := evaluator.column(self.step)) is None:
            return None
        if column.sizing:
            column = replace(column, turn=Turn(self.rate_hz))
        return Share(column, 1.0, self.rate_hz)


def request_of(node: str) -> str:
    """Agents run a trial as if it were a request of this id."""
    return _PREFIX + node


def node_of(request: str) -> str | None:
    return request.removeprefix(_PREFIX) if request.startswith(_PREFIX) else None


def trial_of(topology: Topology, node: str, links: Sequence[Link], share: float = _SHARE) -> Trial:
    """`links` are two of the node's to different neighbours, or its only one."""
    rate_hz = min(_MOST_HZ, min(share, _SHARE) * min(link.rate_hz for link in links))
    keys = tuple(link.id for link in links)
    one, other = links[0], links[-1]
    if one is other:
        return Trial(join("purify", generate(one), generate(one)), keys, rate_hz / 2)
    if not all(probes_at_once(topology, link) for link in links):
        return Trial(join("swap", generate(one), generate(other)), keys, rate_hz)
    left, right = (_reserved(topology, node, link, rate_hz) for link in links)
    swap, sizing = join("swap", left, right), Sizing(rate_hz, (), 1 / rate_hz, measures_early=True)
    step = SizedStep(
        swap.id, "swap", swap.ends, node, swap.inputs, queueing=Queueing(made=1.0), sizing=sizing
    )
    return Trial(step, keys, rate_hz)


def _reserved(topology: Topology, node: str, link: Link, rate_hz: float) -> SizedStep:
    """On one qubit. The neighbour measures its half at once, so only the node's half waits."""
    hardware, reaction_s = topology.nodes[node].hardware, topology.rule_reaction_s(node)
    far_s = topology.rule_reaction_s(link.b if link.a == node else link.a)
    herald_hz = min(rate_hz, link.rate_per_qubit_hz or math.inf)
    cutoff_s = min(3 / herald_hz, _LONGEST_WAIT / (hardware.dephasing_hz or 1e-9))
    cutoff_s = max(2 * reaction_s, min(cutoff_s, hardware.t_cut_s / 2))
    # Of two pairs that meet, one has waited for the other, and for less than the cut-off.
    waited_s = 1 / herald_hz - cutoff_s / math.expm1(min(50.0, herald_hz * cutoff_s))
    own_s = waited_s / 2 + reaction_s + hardware.gate_s
    waits_s = (own_s, far_s) if link.ends[0] == node else (far_s, own_s)
    queueing = Queueing(
        wait_s=waits_s,
        cutoff_s=(cutoff_s, cutoff_s),
        made=1.0,
        qubits=(1, 1),
        share=rate_hz / link.rate_hz,
        link_hz=link.rate_hz,
    )
    key = content_id("trial", link.id, repr(queueing))
    return SizedStep(key, "generate", link.ends, link.ends[0], link=link.id, queueing=queueing)
