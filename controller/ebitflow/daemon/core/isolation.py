"""Keeps an exception that one request causes in the inner loop from stopping the others."""

from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import structlog

from ebitflow.daemon.core.inner import Allocation, Decision, SearchedRequest, SolverInput
from ebitflow.daemon.core.scheduler import Scheduler
from ebitflow.daemon.core.solver import Solver
from ebitflow.physics.states import StateModel
from ebitflow.planner.model.goal import Policy

_Result = TypeVar("_Result")

_log = structlog.get_logger()


class _Part(NamedTuple):
    """Something that can be left out of the inputs."""

    kind: Literal["terms", "protocols", "trial"]
    name: str
    """Of its request, or for a trial of its node."""


def _leaving_out_failures(
    attempt: Callable[[Set[_Part]], _Result], parts: Sequence[_Part]
) -> tuple[_Result, dict[_Part, Exception]]:
    """Find by halving the parts that make `attempt` raise. It takes those to leave out.

    Of two that fail only together, the later is left out. This raises if no part is to blame.
    """
    left_out, errors, groups = set(parts), {}, [parts] if parts else []
    result = attempt(left_out)
    while groups:
        group = groups.pop()
        try:
            result = attempt(left_out.difference(group))
            left_out.difference_update(group)
        except Exception as error:
            if half := len(group) // 2:
                groups += [group[half:], group[:half]]
            else:
                errors[group[0]] = error
    return result, errors


def _blocking(
    allocation: Allocation, inputs: SolverInput, errors: dict[_Part, Exception], what: str
) -> Allocation:
    """Give nothing to the requests that failed, and say why."""
    goals = {request.id: request.terms.goal for request in inputs.requests}
    failed = {part.name: error for part, error in errors.items() if part.kind != "trial"}
    if len(set(goals.values())) > 1 and failed.keys() >= goals.keys():
        # What fails for every kind of request is the fault of none, so the last plan should stay.
        raise next(iter(failed.values()))
    for (kind, name), error in errors.items():
        _log.error(f"{what} failed", part=kind, of=name, exc_info=error)
    causes = {
        key: f"{what} failed for it: {type(error).__name__}: {str(error)[:200]}"
        for key, error in failed.items()
    }
    return replace(
        allocation,
        mixes={**allocation.mixes, **{key: [] for key in causes}},
        reasons={**allocation.reasons, **causes},
        failures={**allocation.failures, **causes},
    )


class IsolatingSolver:
    """A solver that has raised may be half updated, so a new one takes its place."""

    def __init__(self, state_model: StateModel, policy: Policy) -> None:
        self._new = partial(Solver, state_model, policy)
        self._solver = self._new()

    def _use(self, call: Callable[[Solver], _Result]) -> _Result:
        try:
            return call(self._solver)
        except Exception:
            self._solver = self._new()
            raise

    def available(self, inputs: SolverInput, newcomer: SearchedRequest) -> float:
        return self._use(lambda solver: solver.available(inputs, newcomer))

    def solve(self, inputs: SolverInput) -> Allocation:
        def attempt(left_out: Set[_Part]) -> Allocation:
            kept = [r for r in inputs.requests if ("protocols", r.id) not in left_out]
            return self._use(lambda solver: solver.solve(replace(inputs, requests=kept)))

        try:
            return attempt(set())
        except Exception as error:
            _log.warning("a solve failed, and is tried in parts", cause=repr(error))
        parts = [_Part("protocols", request.id) for request in inputs.requests]
        allocation, errors = _leaving_out_failures(attempt, parts)
        return _blocking(allocation, inputs, errors, "the solver")


class IsolatingScheduler:
    """A scheduler that has raised may be half updated, so a new one takes its place."""

    def __init__(self, state_model: StateModel) -> None:
        self._state_model = state_model
        self._scheduler = Scheduler(state_model)

    def cut(self, inputs: SolverInput, allocation: Allocation, *, outdated: bool) -> Decision:
        def attempt(left_out: Set[_Part]) -> Decision:
            try:
                given = _without(inputs, allocation, left_out) if left_out else (inputs, allocation)
                return self._scheduler.cut(*given, outdated=outdated)
            except Exception:
                self._scheduler = Scheduler(self._state_model)
                raise

        try:
            return attempt(set())
        except Exception as error:
            _log.warning("making schedules failed, and is tried in parts", cause=repr(error))
        # Ends stop a request for good once its terms are gone, so those stay wherever they can.
        listed = dict.fromkeys(terms.request for own in inputs.terms.values() for terms in own)
        parts = [_Part("terms", key) for key in listed]
        parts += [_Part("protocols", key) for key in allocation.mixes]
        parts += [_Part("trial", node) for node in inputs.probes.trials]
        decision, errors = _leaving_out_failures(attempt, parts)
        blocked = _blocking(decision.allocation, inputs, errors, "making schedules")
        return replace(decision, allocation=blocked)


def _without(
    inputs: SolverInput, allocation: Allocation, left_out: Set[_Part]
) -> tuple[SolverInput, Allocation]:
    unserved = {part.name for part in left_out if part.kind != "trial"}
    mixes = {key: mix for key, mix in allocation.mixes.items() if key not in unserved}
    trials = {n: trial for n, trial in inputs.probes.trials.items() if ("trial", n) not in left_out}
    terms = {
        node: [entry for entry in own if ("terms", entry.request) not in left_out]
        for node, own in inputs.terms.items()
    }
    inputs = replace(inputs, terms=terms, probes=inputs.probes._replace(trials=trials))
    return inputs, replace(allocation, mixes=mixes)
