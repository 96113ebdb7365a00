"""Plans, and then measures what the agents' own executors deliver in virtual time."""

import json
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.resources import Mix
from ebitflow.planner.planning import make_goal, make_plan, read_measure
from ebitflow.planner.result import Plan
from ebitflow.planner.schedules.flows import hold_limit_s
from ebitflow.planner.schedules.wiring import Wiring
from ebitflow.planner.strategies import make_search
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow.simulation.hardware import physical_layer
from ebitflow.simulation.network import VirtualNetwork
from ebitflow.topology.model import Topology
from ebitflow_agent.testbed.ledger import Tallies, since
from ebitflow_api.errors import InputError
from ebitflow_api.messages.audit import bits_error, delivered

REQUEST = "plan"
DEFAULT_PAIRS = 5000

_BLOCKS = 20
_SLICES_PER_BLOCK = 5
_WARM_UP_PERIODS = 250
_WARM_UP_SETTLINGS = 10
_PATIENCE = 20
"""A run for a number of pairs ends at this many times its planned length, whatever has come."""


class Measurement(NamedTuple):
    """Errors are one standard error."""

    bps: float
    bps_error: float
    rate_hz: float
    rate_hz_error: float
    fidelity: float
    fidelity_error: float
    pairs: int


@dataclass(frozen=True)
class Simulation:
    """Planned figures, and those of the pairs that were delivered. Errors are one standard error.

    Without any pairs, a fidelity is 0.
    """

    planned_bps: float
    planned_rate_hz: float
    planned_fidelity: float
    delivered_bps: float
    delivered_rate_hz: float
    delivered_fidelity: float
    delivered_bps_error: float
    delivered_rate_hz_error: float
    delivered_fidelity_error: float
    delivered_pairs: int
    raw_pairs: int
    """How many the links stored, after warm-up."""
    seconds: float
    """Of virtual time, after warm-up."""
    plan: Plan

    def to_json(self) -> str:
        figures = {key: value for key, value in vars(self).items() if key != "plan"}
        return json.dumps(figures | {"reason": self.plan.reason}, indent=1)


def network_running(
    topology: Topology, state_model: StateModel, mixes: Mapping[str, Mix], seed: int, **options: Any
) -> VirtualNetwork:
    """`mixes` go by request, and `options` to `VirtualNetwork`. No pairs are spent on probes."""
    network = VirtualNetwork(topology, seed, **options)
    wiring = Wiring(Evaluator(topology, state_model), mixes, {})
    network.install(wiring.schedules(topology, (), dict.fromkeys(topology.nodes, "")))
    return network


def warm_up_s(topology: Topology, mix: Mix) -> float:
    """The time in which queues fill."""
    if sizings := [sizing for share in mix if (sizing := share.column.sizing)]:
        return _WARM_UP_SETTLINGS * max(sizing.settling_s for sizing in sizings)
    hold_s = max(hold_limit_s(topology, node) for node in topology.nodes)
    return min(_WARM_UP_PERIODS * topology.period_s, 4 * hold_s)


def measurement_of(blocks: list[Tallies], seconds: float, request: str = REQUEST) -> Measurement:
    """From the tallies of equally long blocks of time."""
    own = [{key: c for key, c in block.items() if key[0] == request} for block in blocks]
    totals: Tallies = {}
    for key, counts in (entry for block in own for entry in block.items()):
        totals[key] = [a + b for a, b in zip(totals.get(key, [0.0] * 4), counts, strict=True)]
    got = delivered(totals.values())
    if got.fidelity is None:
        return Measurement(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0)
    pairs = [sum(map(sum, block.values())) for block in own]
    clean = [sum(counts[0] for counts in block.values()) for block in own]
    scale = len(own) / max(1, len(own) - 1)
    pairs_error = math.sqrt(scale * sum((count - got.pairs / len(own)) ** 2 for count in pairs))
    clean_error = math.sqrt(
        scale * sum((c - got.fidelity * n) ** 2 for c, n in zip(clean, pairs, strict=True))
    )
    return Measurement(
        got.bits / seconds,
        bits_error(own) / seconds,
        got.pairs / seconds,
        pairs_error / seconds,
        got.fidelity,
        clean_error / max(1, got.pairs),
        got.pairs,
    )


def _run(
    network: VirtualNetwork,
    planned_s: float,
    pairs: int | None,
    stop: threading.Event,
    progress: Callable[[float], None],
) -> tuple[Measurement, float]:
    """Run for `planned_s`, or until there are `pairs`. Return what came, and the seconds."""
    slice_s = planned_s / (_BLOCKS * _SLICES_PER_BLOCK)
    marks, done = [network.run(0.0).tallies], 0.0
    while done < 1 and not stop.is_set() and len(marks) <= _PATIENCE * _BLOCKS * _SLICES_PER_BLOCK:
        marks.append(network.run(slice_s).tallies)
        if pairs is None:
            done = (len(marks) - 1) / (_BLOCKS * _SLICES_PER_BLOCK)
        else:
            done = delivered(since(marks[0], marks[-1]).values()).pairs / pairs
        progress(min(1.0, done))
    return _measurement_between(marks, slice_s), (len(marks) - 1) * slice_s


def _measurement_between(marks: list[Tallies], slice_s: float) -> Measurement:
    """Uneven blocks would pass for chance, so slices left over count for the figures alone."""
    slices = len(marks) - 1
    size = max(1, slices // _BLOCKS)
    blocks = [since(a, b) for a, b in pairwise(marks[::size])]
    even = measurement_of(blocks, len(blocks) * size * slice_s)
    scale = math.sqrt(len(blocks) * size / max(1, slices))
    return measurement_of([since(marks[0], marks[-1])], slices * slice_s)._replace(
        bps_error=scale * even.bps_error,
        rate_hz_error=scale * even.rate_hz_error,
        fidelity_error=scale * even.fidelity_error,
    )


def simulate(
    topology: Topology,
    source: str,
    destination: str,
    *,
    pairs: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
    backend: str = "builtin",
    strategy: str = "optimal",
    state_model: str | None = None,
    paths: int = 10,
    top: int = 3,
    resolution: int = 100,
    fidelity_floor: float = 0.87,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    unit: str = "bits",
    min_fidelity: float = 0.0,
    measure: str | None = None,
    block_pairs: int | str | None = None,
    stop: threading.Event | None = None,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Plan, and run the plan until `pairs` are delivered after warm-up, or for `seconds`.

    The default is 5,000 pairs. `backend` is "builtin" or "sequence". `progress` is called with the
    part that is done, and `stop` ends the run with what it has. The other options are `plan`'s.
    """
    if pairs is not None and seconds is not None:
        raise InputError("give a number of pairs or of seconds, and not both")
    if seconds is None:
        count = DEFAULT_PAIRS if pairs is None else pairs
        pairs = int(fields.number(count, "pairs", Range(1, 1e12, whole=True)))
    else:
        seconds = fields.number(seconds, "seconds", Range(1e-9, 1e12))
    seed = int(fields.number(seed, "seed", Range(0, 2**53, whole=True)))
    search = make_search(
        strategy,
        state_model,
        paths=paths,
        top=top,
        resolution=resolution,
        fidelity_floor=fidelity_floor,
        effort=effort,
        time_limit_s=time_limit_s,
    )
    measure, stop = read_measure(measure), stop or threading.Event()
    goal = make_goal(topology, source, destination, unit, min_fidelity, measure, block_pairs)
    # A backend that is missing should not keep the user waiting for a plan first.
    physical_layer(topology, backend, seed)
    plan, mix = make_plan(topology, goal, replace(search, should_stop=stop.is_set))
    got, raw_pairs, elapsed_s = measurement_of([], 1.0), 0, 0.0
    if mix:
        network = network_running(
            topology, search.state_model, {REQUEST: mix}, seed, backend=backend
        )
        network.run(warm_up_s(topology, mix))
        before = network.world.raw_pairs
        planned_s = seconds or (pairs or 0) / plan.rate_hz
        got, elapsed_s = _run(network, planned_s, pairs, stop, progress or (lambda done: None))
        raw_pairs = network.world.raw_pairs - before
    return Simulation(
        planned_bps=plan.capacity_bps,
        planned_rate_hz=plan.rate_hz,
        planned_fidelity=plan.fidelity or 0.0,
        delivered_bps=got.bps,
        delivered_rate_hz=got.rate_hz,
        delivered_fidelity=got.fidelity,
        delivered_bps_error=got.bps_error,
        delivered_rate_hz_error=got.rate_hz_error,
        delivered_fidelity_error=got.fidelity_error,
        delivered_pairs=got.pairs,
        raw_pairs=raw_pairs,
        seconds=elapsed_s,
        plan=replace(plan, measure=plan.measure or measure),
    )
