"""The strategies by name, and the checking of their options."""

import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import replace

from ebitflow.physics.states import STATE_MODELS, StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Candidates, Goal, Search
from ebitflow.planner.model.steps import Step
from ebitflow.planner.search.pooling import pool_for_key
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow.topology.draft import build
from ebitflow.topology.model import Topology
from ebitflow.topology.native import read_native
from ebitflow_api.errors import InputError

LIVE_STRATEGIES = ("optimal", "code")
"""Those that the controller can run. The first is the default."""
BASELINES = ("ec-lp", "rate-lp", "rate-dp")
STRATEGIES = LIVE_STRATEGIES + BASELINES

_warming = threading.Lock()
_WORTH_A_SEARCH = 0.99
"""If pooling leaves less of the key than this, other protocols may pool better."""

SEARCH_FIGURES = {
    "paths": Range(1, 1000, whole=True),
    "top": Range(1, 1000, whole=True),
    "resolution": Range(2, 10_000, whole=True),
    "fidelity_floor": Range(0.5, 1),
    "effort": Range(0.01, 1000),
    "time_limit_s": Range(0, math.inf, "a number of seconds"),
}


def make_search(
    strategy: str = LIVE_STRATEGIES[0], state_model: str | None = None, **figures: float | None
) -> Search:
    """`figures` are named as in SEARCH_FIGURES, and None stands for the default."""
    strategy = fields.choice(strategy, "strategy", STRATEGIES)
    usual = "bell-diagonal" if strategy == "optimal" else "werner"
    model = fields.choice(state_model or usual, "state model", STATE_MODELS)
    if strategy in BASELINES and model != "werner":
        raise InputError(f"{strategy} knows only the werner state model")
    return Search(strategy, model, **fields.numbers(figures, SEARCH_FIGURES, ""))


def first_search(search: Search) -> Search:
    """One that is quick enough for a request to wait for."""
    if search.strategy == "code":
        return search
    return replace(
        search, strategy="code", paths=min(search.paths, 3), effort=min(search.effort, 0.1)
    )


def find_protocols(
    evaluator: Evaluator,
    goal: Goal,
    search: Search,
    start: Sequence[Step] = (),
    whole: Topology | None = None,
) -> Candidates:
    """`start` is an earlier pool to build on. If the evaluator's network lacks the pairs that other
    requests use, `whole` has them."""
    # Importing this loads numba, which checking options should not have to wait for.
    from ebitflow.planner.search.hardware import search_for_hardware

    return search_for_hardware(
        evaluator, goal, search.started(), start, whole or evaluator.topology
    )


def find_and_value(
    evaluator: Evaluator,
    goal: Goal,
    search: Search,
    start: Sequence[Step] = (),
    whole: Topology | None = None,
) -> tuple[Goal, Candidates]:
    """`find_protocols`, with the goal by which to value them. Only one for key differs."""
    search = search.started()
    found = find_protocols(evaluator, goal, search, start, whole)
    if goal.key is None:
        return goal, found
    pooled = pool_for_key(evaluator, goal, found.protocols)
    if pooled.bps < _WORTH_A_SEARCH * pooled.apart_bps and not search.should_stop():
        again = find_protocols(evaluator, pooled.goal, search, found.protocols, whole)
        if (repooled := pool_for_key(evaluator, goal, again.protocols)).bps > pooled.bps:
            return repooled.goal, again
    return pooled.goal, found


@functools.cache
def _warm_up(strategy: str, state_model: StateModel, sized: bool) -> None:
    links = [{"a": a, "b": b, "length_km": 10} for a, b in ("AB", "BC")]
    evaluator = Evaluator(
        build(
            read_native({"links": links, "hardware": {"t2_s": 1} if sized else {}}, "warm-up"),
            None,
            None,
        ),
        state_model,
    )
    goal, search = Goal("A", "C"), Search(strategy, state_model, effort=0.01)
    if strategy in BASELINES:
        from ebitflow.planner.search.baselines.run import run_baseline

        next(run_baseline(evaluator.topology, goal, search, [0.5]))
    else:
        find_protocols(evaluator, goal, search)


def warm_up(search: Search, *, sized: bool = False) -> None:
    """Load the compiled kernels, or compile them the first time after installing."""
    with _warming:
        _warm_up(search.strategy, search.state_model, False)
        if sized and search.strategy in LIVE_STRATEGIES:
            _warm_up(search.strategy, search.state_model, True)


def is_warming_up() -> bool:
    return _warming.locked()
