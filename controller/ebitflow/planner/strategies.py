"""The strategies by name, and the checking of their options."""

import functools
from collections.abc import Sequence

from ebitflow.physics.states import STATE_MODELS, StateModel
from ebitflow.planner.goal import Goal, Search
from ebitflow.planner.steps import Step
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow.topology.draft import build
from ebitflow.topology.model import Topology
from ebitflow.topology.native import read_native

STRATEGIES = LIVE_STRATEGIES = ("code",)
SEARCH_FIGURES = {
    "paths": Range(1, 1000, whole=True),
    "top": Range(1, 1000, whole=True),
    "resolution": Range(2, 10_000, whole=True),
}


def make_search(
    strategy: str = "code",
    state_model: str | None = None,
    paths: int = 10,
    top: int = 3,
    resolution: int = 100,
) -> Search:
    return Search(
        fields.choice(strategy, "strategy", STRATEGIES),
        fields.choice(state_model or "werner", "state model", STATE_MODELS),
        int(fields.number(paths, "paths", SEARCH_FIGURES["paths"])),
        int(fields.number(top, "top", SEARCH_FIGURES["top"])),
        int(fields.number(resolution, "resolution", SEARCH_FIGURES["resolution"])),
    )


def first_search(search: Search) -> Search:
    return search


def find_protocols(
    topology: Topology, goal: Goal, search: Search, start: Sequence[Step] = ()
) -> list[Step]:
    from ebitflow.planner.code import search_code

    return search_code(topology, goal, search)


@functools.cache
def _warm_up(strategy: str, state_model: StateModel) -> None:
    links = [{"a": a, "b": b, "length_km": 10} for a, b in ("AB", "BC")]
    topology = build(read_native({"links": links}, "warm-up"), None, None)
    find_protocols(topology, Goal("A", "C"), Search(strategy, state_model, resolution=20))


def warm_up(search: Search) -> None:
    """Load the compiled kernels, or compile them the first time after installing."""
    _warm_up(search.strategy, search.state_model)
