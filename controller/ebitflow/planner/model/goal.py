"""What a pair of users wants, and how hard to search for it."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

from ebitflow.physics.operations import sharpness
from ebitflow.physics.states import State, StateModel, bits_per_pair
from ebitflow.planner.model.evaluate import Column
from ebitflow.planner.model.key import KeyGoal
from ebitflow.planner.model.steps import Step
from ebitflow.topology.model import Topology

Unit = Literal["bits", "pairs", "key"]
UNITS: tuple[Unit, ...] = get_args(Unit)
Policy = Literal["proportional", "max-min", "total"]
"""How demands share the network."""
POLICIES: tuple[Policy, ...] = get_args(Policy)
MAX_SIZED_LINKS = 40
"""The longest route for which protocols are sized."""
_GRACE_S = 0.75


@dataclass(frozen=True, slots=True)
class Goal:
    source: str
    destination: str
    unit: Unit = "bits"
    min_fidelity: float = 0.0
    is_measured: bool = False
    """The ends measure their qubits, which on a link or a run of swaps they do at birth."""
    key: KeyGoal | None = None
    """If the unit is "key"."""

    def on(self, topology: Topology) -> "Goal":
        """With the readout errors of its ends there, which count against key."""
        if self.key is None:
            return self
        etas = (topology.nodes[end].hardware.eta for end in (self.source, self.destination))
        return replace(self, key=replace(self.key, contrast=sharpness(*etas)))

    def worth(self, column: Column) -> float:
        """What one of a protocol's pairs is worth on average."""
        if self.unit == "bits" and column.state[0] >= self.min_fidelity:
            return column.bits
        return self.value(column.state)

    def value(self, state: State) -> float:
        """What one delivered pair is worth."""
        if state[0] < self.min_fidelity:
            return 0.0
        if self.key:
            return self.key.value(state)
        return bits_per_pair(state) if self.unit == "bits" else float(state[0] > 0.5)


@dataclass(frozen=True, slots=True)
class Search:
    strategy: str
    state_model: StateModel
    paths: int = 10
    """The paper's N."""
    top: int = 3
    """The paper's K."""
    resolution: int = 100
    """The number of fidelity buckets on [0.5, 1]."""
    fidelity_floor: float = 0.87
    """The paper's f_LB, for the two baselines that maximise the rate."""
    effort: float = 1.0
    """Scales the work that `optimal` may do."""
    time_limit_s: float = math.inf
    should_stop: Callable[[], bool] = bool
    """Asked often during a search. The default never says yes."""

    def started(self) -> "Search":
        """The same, with its time limit running from now as a part of `should_stop`."""
        if self.time_limit_s == math.inf:
            return self
        due_s, is_stopped = time.monotonic() + self.time_limit_s, self.should_stop
        return replace(
            self,
            time_limit_s=math.inf,
            should_stop=lambda: time.monotonic() >= due_s or is_stopped(),
        )


def with_grace(should_stop: Callable[[], bool]) -> Callable[[], bool]:
    """For work without which there is no plan at all: it says yes a little later."""
    due_s = math.inf

    def is_overdue() -> bool:
        nonlocal due_s
        if due_s == math.inf and should_stop():
            due_s = time.monotonic() + _GRACE_S
        return time.monotonic() >= due_s

    return is_overdue


class Candidates(NamedTuple):
    """What a search found."""

    protocols: Sequence[Step]
    spares: Sequence[Step] = ()
    """They add next to nothing now, but may once links are shared or lost."""
