"""Chooses how fast the testbed's time may run on this machine."""

import os
from collections.abc import Iterable

from ebitflow.planner.result import Plan
from ebitflow.topology.model import Topology

# Rough CPU costs, from profiles of the demo. Too slow a pace costs only waiting.
_CALL_S = 3e-4
_PAIR_S = 2.5e-5
_IDLE_TICKS = 8
_USABLE_CORES = 0.6
_MOST_CORES = 2.5
"""The testbed is one process and does about a third of the work, so more cores do not help."""


def sustainable_speed(topology: Topology, plans: Iterable[Plan]) -> float:
    """Device seconds per wall-clock second, at most 1."""
    talkers: set[tuple[str, str]] = set()
    used_hz: dict[str, float] = {}
    for plan in plans:
        for step in plan.steps:
            for end in set(step.ends) - {step.node}:
                talkers |= {(step.node, end), (end, step.node)}
        for link in plan.links:
            used_hz[link.link] = min(link.rate_hz, used_hz.get(link.link, 0.0) + link.used_hz)
    calls = len({node for node, _ in talkers}) + 0.6 * len(talkers)
    calls += (len(topology.nodes) + 2 * len(topology.links)) / _IDLE_TICKS
    cores = calls * _CALL_S / topology.timing.tick_s + sum(used_hz.values()) * _PAIR_S
    have = min(_USABLE_CORES * (os.cpu_count() or 1), _MOST_CORES)
    return max(1e-4, min(1.0, float(f"{have / cores:.2g}")))
