"""What a mix of protocols takes of links and memories, and what those can give."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ebitflow.physics.states import State
from ebitflow.planner.model.evaluate import Column, Memory, Resource
from ebitflow.topology.model import MIN_RATE_HZ, Topology


class Share(NamedTuple):
    """A protocol at a rate."""

    column: Column
    value: float
    """What one of its pairs is worth."""
    rate_hz: float


Mix = Sequence[Share]


def total(mix: Mix) -> float:
    return sum((share.value * share.rate_hz for share in mix), 0.0)


def mean_state(mix: Mix) -> State | None:
    """Of all its pairs taken together."""
    if not (rate_hz := sum(share.rate_hz for share in mix)):
        return None
    i, x, y, z = (sum(s.rate_hz * s.column.state[p] for s in mix) / rate_hz for p in range(4))
    return i, x, y, z


def scaled(mix: Mix, factor: float) -> Mix:
    return [Share(column, value, rate * factor) for column, value, rate in mix if factor > 0]


def capped(mix: Mix, cap: float) -> Mix:
    return scaled(mix, cap / rate) if (rate := total(mix)) > cap else mix


def limit_of(topology: Topology, resource: Resource) -> float:
    """Pairs per second for a link, and qubits for a memory."""
    if isinstance(resource, Memory):
        return float(topology.nodes[resource.node].hardware.memory_qubits or math.inf)
    link = topology.links[resource]
    return link.rate_hz if link.rate_hz > MIN_RATE_HZ else 0.0


def loads(shares: Iterable[Share]) -> dict[Resource, float]:
    taken: defaultdict[Resource, float] = defaultdict(float)
    for column, _, rate_hz in shares:
        for resource, amount in column.use.items():
            taken[resource] += amount * rate_hz
    return dict(taken)


def qubits_of(column: Column) -> dict[Resource, float]:
    """What a sized protocol holds of each memory while it runs."""
    return {
        r: round(s * column.max_rate_hz) for r, s in column.use.items() if isinstance(r, Memory)
    }


def reserved_qubits(shares: Iterable[Share]) -> dict[Resource, float]:
    """The most that a plan's sized protocols hold of each memory at one time."""
    # A carrier counts once, however many requests share it.
    running = {
        (turn.carrier or number, column.step.id): (column, turn.windows)
        for number, (column, _, _) in enumerate(shares)
        if (turn := column.turn)
    }
    turns = [(qubits_of(column), windows) for column, windows in running.values()]
    most: dict[Resource, float] = {}
    for start in {0.0}.union(*(windows[::2] for _, windows in turns)):
        held: dict[Resource, float] = defaultdict(float)
        for qubits, windows in turns:
            if not windows or bisect.bisect_right(windows, start) % 2:
                for memory, count in qubits.items():
                    held[memory] += count
        most |= {memory: count for memory, count in held.items() if count > most.get(memory, 0)}
    return most


def raw_rates_hz(shares: Iterable[Share]) -> dict[str, float]:
    """The pairs that are really taken from each link, which `loads` may overstate."""
    taken: defaultdict[str, float] = defaultdict(float)
    for column, _, rate_hz in shares:
        for link, pairs in column.raw_pairs.items():
            taken[link] += pairs * rate_hz
    return dict(taken)


def overdrawn(topology: Topology, shares: Iterable[Share]) -> dict[Resource, float]:
    """For each resource that is asked for too much, the part of that which it can give."""
    return {
        resource: limit / load
        for resource, load in loads(shares).items()
        if load > (limit := limit_of(topology, resource))
    }


def within_limits(topology: Topology, mixes: dict[str, Mix]) -> dict[str, Mix]:
    """Slow down the protocols that use an overdrawn resource, and no others."""
    over = overdrawn(topology, (share for mix in mixes.values() for share in mix))
    if not over:
        return mixes

    def slowed(share: Share) -> Mix:
        if over.keys().isdisjoint(share.column.use):
            return [share]
        return scaled([share], min(over.get(r, 1.0) for r in share.column.use) * (1 - 1e-12))

    return {key: [s for share in mix for s in slowed(share)] for key, mix in mixes.items()}
