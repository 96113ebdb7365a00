"""The arrays that kernels take and return, and the physics compiled for them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from ebitflow.physics import operations, states
from ebitflow.planner.search.kernels.cache import enable_cache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

GENERATE, SWAP, PURIFY = range(3)


def compiled(function: _Function, *, allocates: bool = True) -> _Function:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": allocates}
    kernel = numba.njit(**options)(function)
    enable_cache(kernel, function)
    return cast(_Function, kernel)


swap = compiled(operations.swap)
purify = compiled(operations.purify)
sharpness = compiled(operations.sharpness)
werner = compiled(states.werner)
depolarize = compiled(states.depolarize)
bits_per_pair = compiled(states.bits_per_pair)


class Line(NamedTuple):
    """Nodes in a row, and links from an earlier one to a later one. A path is the simplest."""

    swap_clean: Floats
    swap_success: Floats
    p2: Floats
    eta: Floats
    p_rotation: Floats
    gate_s: Floats
    deadline_s: Floats
    link_ends: Ints
    link_state: Floats
    link_rate_hz: Floats
    link_delay_s: Floats
    stop: Ints
    """One entry. A kernel that finds it set gives up and returns nothing."""


# A kernel returns its steps as rows of (op, first input, second input, and their rotations).
# Inputs are earlier rows. A generate step has its link's index in place of the first input.
RECIPE_WIDTH = 5

Clock = tuple[float, float, float]
"""A step's duration, a signal's time along its pair, and the duration that it must stay under."""


@compiled
def link_clock(line: Line, link: int) -> Clock:
    a, b = line.link_ends[link, 0], line.link_ends[link, 1]
    delay_s = line.link_delay_s[link]
    return delay_s, delay_s, min(line.deadline_s[a], line.deadline_s[b])


@compiled
def joined_clock(op: int, a: Clock, b: Clock, gate_s: float) -> Clock:
    span_s = a[1] + b[1] if op == SWAP else min(a[1], b[1])
    signal_s = max(a[1], b[1]) if op == SWAP else span_s
    return max(a[0], b[0]) + gate_s + signal_s, span_s, min(a[2], b[2])


@compiled
def clock_at(clocks: Floats, row: int) -> Clock:
    return clocks[row, 0], clocks[row, 1], clocks[row, 2]


@compiled
def twirled(fidelity: float, p_rotation: float) -> float:
    return depolarize(werner(fidelity), p_rotation)[0]
