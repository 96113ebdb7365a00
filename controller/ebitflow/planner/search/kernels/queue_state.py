"""The queueing model's tables, its heap of events and its random streams.

A stage makes pairs: a link, a run of swaps or a purification. Stage s has the sides 2s and 2s + 1,
left and right along the route, and pair p the qubits 2p and 2p + 1. The last stage delivers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ebitflow.planner.search.kernels.arrays import Floats, Ints, compiled

Records = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _record(whole: str, real: str) -> np.dtype[Any]:
    return np.dtype([(n, np.int64) for n in whole.split()] + [(n, float) for n in real.split()])


NODE = _record("", "gate_s swap_success decay_hz busy_from_s busy_until_s")
STAGE = _record(
    "parent is_run is_purification first second leader ticket made stream",
    "delay_s success rate_hz each_hz pace_hz paced_s to_herald",
)
"""`delay_s` is a message's between its ends, reaction included. `leader` is 0 or 1.

`to_herald` is how many heralds' worth of attempts were left until the next one, at `paced_s`.
"""
SIDE = _record(
    "node partner is_queued is_newest_first is_early qubits limit taken queued waits",
    "reaction_s to_end_s max_age_s cutoff_s lent_qubits waited_s",
)
"""`partner` is the side whose pairs it is joined with, if they queue here.

`reaction_s` is from a link's herald until this side acts on it: a rule's time or the agent's. At a
repeater, `to_end_s` is until the end of the run that lies beyond this side's pairs knows of a swap.
"""
_QUBIT = _record(
    "id side status slot mate has_all_swaps joined request", "born_s since_s left_s decay"
)
"""`slot` is the link's side that its qubit is reserved for, and `mate` what it was joined with."""
_EVENT = _record("kind subject detail", "time_s")
_TOTALS = _record("events pairs delivered", "now_s started_s")


class Model(NamedTuple):
    nodes: Records
    stages: Records
    sides: Records
    queues: Ints
    qubits: Records
    """A ring. An event about a qubit that has been overwritten is ignored."""
    events: Records
    """A binary heap."""
    totals: Records
    decays: Floats
    """Of each delivered pair. The run ends when this is full."""


def new_model(nodes: Records, stages: Records, sides: Records, pairs: int) -> Model:
    totals = np.zeros(1, _TOTALS)
    queues = np.empty((len(sides), 2 + sides["qubits"].sum()), np.int64)
    # A small ring stays in the processor's cache. It must hold all that is made while one waits.
    busiest_hz = np.minimum(stages["rate_hz"], stages["each_hz"] * sides["qubits"][::2]).sum()
    made = min(busiest_hz * sides["cutoff_s"].max(), 64 * sides["qubits"].sum())
    size = 1 << min(17, math.ceil(math.log2(1024 + 16 * made)))
    qubits, events = np.empty(size, _QUBIT), np.empty(4 * size, _EVENT)
    return Model(
        nodes.copy(), stages.copy(), sides.copy(), queues, qubits, events, totals, np.empty(pairs)
    )


def light(function: _Function) -> _Function:
    """Counting references to the model's arrays at each call would take most of the time."""
    return compiled(function, allocates=False)


@light
def push_event(m: Model, time_s: float, kind: int, subject: int, detail: int) -> None:
    events, place = m.events, m.totals[0].events
    m.totals[0].events += 1
    while place > 0 and events[(place - 1) >> 1].time_s > time_s:
        events[place] = events[(place - 1) >> 1]
        place = (place - 1) >> 1
    event = events[place]
    event.time_s, event.kind, event.subject, event.detail = time_s, kind, subject, detail


@light
def pop_event(m: Model) -> tuple[float, int, int, int]:
    events, top = m.events, m.events[0]
    popped = top.time_s, top.kind, top.subject, top.detail
    m.totals[0].events -= 1
    last, place = m.totals[0].events, 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        if child + 1 < last and events[child + 1].time_s < events[child].time_s:
            child += 1
        if events[child].time_s >= events[last].time_s:
            break
        events[place] = events[child]
        place = child
    events[place] = events[last]
    return popped


@light
def draw(m: Model, index: int) -> float:
    """Uniform in [0, 1), by SplitMix64.

    Each stage has its own stream. So its luck is the same whatever the others do, and two runs
    with one seed differ by little but their settings.
    """
    stage = m.stages[index]
    stage.stream += 1
    bits = np.uint64(stage.stream) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ bits >> np.uint64(31)) >> np.uint64(11)) / 2.0**53
