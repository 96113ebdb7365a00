"""What passes through the inner loop: from its inputs, by an allocation, to a decision."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ebitflow.daemon.core.network import UsableNetwork, View
from ebitflow.daemon.core.outer import SearchResult
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.core.trials import Trial
from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.resources import Mix, Share, capped, within_limits
from ebitflow.planner.sharing.packing import within_memories
from ebitflow_api.messages import schedule as api
from ebitflow_api.v1 import control_pb2 as pb


@dataclass(frozen=True)
class SearchedRequest:
    id: str
    owner: str
    terms: Terms
    found: SearchResult
    improving: bool = False
    """Its pool is a first one or predates a change, so a better one is on its way."""

    @property
    def goal(self) -> Goal:
        return self.found.goal or self.terms.goal


class ExtraProbes(NamedTuple):
    """Probes for which plans leave no room. They take what is spare, or a turn with the rest."""

    shares: Mapping[str, float]
    """By request: of its finished pairs."""
    doubts: Mapping[str, int]
    """By link."""
    trials: Mapping[str, Trial]
    """By node."""


@dataclass(frozen=True)
class SolverInput:
    view: View
    requests: Sequence[SearchedRequest]
    """The open requests that have a pool, oldest first."""
    running: Mapping[str, Mix]
    terms: Mapping[str, Sequence[api.Terms]] = field(default_factory=dict)
    """By node: of the requests that end there."""
    barred: Mapping[str, str] = field(default_factory=dict)
    """Why some other requests can get nothing."""
    probes: ExtraProbes = field(default_factory=lambda: ExtraProbes({}, {}, {}))


@dataclass(frozen=True)
class Allocation:
    mixes: Mapping[str, Mix]
    reasons: Mapping[str, str]
    improving: frozenset[str] = frozenset()
    solve_s: float = 0.0
    failures: Mapping[str, str] = field(default_factory=dict)
    """The reasons of those requests that get nothing because they caused an exception."""


@dataclass(frozen=True)
class Decision:
    view: View
    allocation: Allocation
    used: Mapping[str, float]
    schedules: Mapping[str, pb.Schedule]


class Evaluations:
    """Keeps an evaluator, and with it all results, for as long as no link's errors change."""

    def __init__(self, state_model: StateModel) -> None:
        self._state_model = state_model
        self._usable = UsableNetwork()
        self._evaluator: Evaluator | None = None

    def update(self, view: View) -> tuple[Evaluator, dict[str, float], set[str] | None]:
        """Return the evaluator, the probe rates and the links with new errors (None: all)."""
        topology, probes_hz = self._usable.of(view)
        old = self._evaluator.topology if self._evaluator else None
        changed = None
        if (
            old is not None
            and old.nodes is topology.nodes
            and old.missing_features == topology.missing_features
        ):
            links = () if old is topology else topology.links.items()
            changed = {key for key, link in links if link.state != old.links[key].state}
        if self._evaluator is None or changed != set():
            self._evaluator = Evaluator(topology, self._state_model)
        else:
            self._evaluator = self._evaluator.on(topology)
        return self._evaluator, probes_hz, changed


def carried_over(
    evaluator: Evaluator, requests: Sequence[SearchedRequest], mixes: Mapping[str, Mix]
) -> dict[str, Mix]:
    """Earlier mixes as they work out now, slowed where links or memories no longer suffice."""

    def again(request: SearchedRequest) -> Mix:
        shares = []
        for old, _, rate_hz in mixes[request.id]:
            if old.turn and old.turn.carrier and not evaluator.topology.are_direct(old.step.ends):
                continue
            if column := evaluator.column(old.step):
                column = replace(column, turn=old.turn) if old.turn else column
                shares.append(Share(column, request.goal.worth(column), rate_hz))
        return capped([s for s in shares if s.value > 0], request.terms.max_rate or math.inf)

    kept = {request.id: again(request) for request in requests if request.id in mixes}
    return within_memories(evaluator, within_limits(evaluator.topology, kept))
