"""The outer loop: which goal to search for next, and the search that a worker runs."""

import math
import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from ebitflow.daemon.core.network import UsableNetwork, View
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal, Search
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.steps import Step
from ebitflow.planner.sharing.allocation import best_mix
from ebitflow.planner.strategies import find_and_value, first_search, warm_up
from ebitflow.topology.model import Topology, with_rates

_CACHED_IDLE_GOALS = 256
_MAX_POOL = 400
_KEPT_DARK = 40
_URGENT_GAP_S = 0.5
_YIELDED = 0.7
"""A search sees this much of what others use as taken, so it also looks for ways around them."""
FIRST_LIMITS_S = (1.0, 8.0, 64.0, 512.0)
"""A first search that finds nothing in one of these moves on to the next. Each has a queue and a
worker of its own, so a near pair never waits for more than the first second of a far one."""
_FULL_LIMIT_S = 30.0
"""For each unit of effort, unless the config sets a limit."""


@dataclass(frozen=True)
class Job:
    goal: Goal
    search: Search
    is_first: bool
    """A quick search whose result is run while the full one goes on."""
    view: View
    start: Sequence[Step]
    others_hz: Mapping[str, float]
    is_whole: bool
    """It is the configured search, so none need follow unless this one is cut short."""


@dataclass(frozen=True, eq=False)
class SearchResult:
    protocols: tuple[Step, ...] = ()
    spares: tuple[Step, ...] = ()
    """Held back until links are shared with other requests, or one goes dark."""
    detours: tuple[Step, ...] = ()
    """Held back until a link of the protocols goes dark."""
    links: frozenset[str] = frozenset()
    is_first: bool = False
    search_s: float = 0.0
    error: str = ""
    ran_out: bool = False
    """Its time was up before it found anything."""
    goal: Goal | None = None
    """By which to value its protocols. For key, that depends on what they are pooled with."""


def has_scarce_qubits(topology: Topology) -> bool:
    """Whether searches will size protocols, which takes a kernel that others never compile."""
    return (
        topology.has_decay
        or any(node.hardware.memory_qubits for node in topology.nodes.values())
        or any(link.rate_per_qubit_hz for link in topology.links.values())
    )


def run_job(job: Job) -> SearchResult:
    # Only workers need this, and it loads numba.
    from ebitflow.planner.search.detours import detours

    warm_up(job.search, sized=has_scarce_qubits(job.view.topology))
    started_s = time.perf_counter()
    topology, _ = UsableNetwork().of(job.view)
    if not {job.goal.source, job.goal.destination} <= topology.nodes.keys():
        return SearchResult()
    left_hz = {
        key: link.rate_hz - _YIELDED * min(link.rate_hz, job.others_hz[key])
        for key, link in topology.links.items()
        if key in job.others_hz
    }
    search = job.search.started()
    evaluator = Evaluator(with_rates(topology, left_hz), job.search.state_model)
    # Protocols over dark links are kept, so that the plan can return the moment that they do.
    goal = job.goal.on(topology)
    old = Pool(evaluator, goal, job.start)
    alone = list(zip(old.columns, old.alone(evaluator.topology), strict=True))
    dark = [column.step for column, rate in alone if not rate][:_KEPT_DARK]
    start = [column.step for column, rate in alone if rate]
    goal, (protocols, spares) = find_and_value(evaluator, goal, search, start, topology)
    is_cut_short = time.perf_counter() - started_s >= job.search.time_limit_s
    if is_cut_short and not protocols:
        return SearchResult(search_s=time.perf_counter() - started_s, ran_out=True)
    if protocols:
        dark = [step for step in dark if type(step) is type(protocols[0])]
    pool = Pool(evaluator, goal, [*protocols, *dark])
    mix = best_mix(evaluator, pool)
    in_use = [share.column.step for share in mix]
    return SearchResult(
        tuple(dict.fromkeys([*in_use, *(column.step for column in pool.columns)]))[:_MAX_POOL],
        tuple(spares),
        tuple(detours(evaluator, goal, pool, mix, search)),
        pool.links,
        job.is_first and (is_cut_short or not job.is_whole),
        time.perf_counter() - started_s,
        goal=goal,
    )


@dataclass
class _Entry:
    found: SearchResult | None = None
    searching: bool = False
    searched_s: float = -math.inf
    stale: bool = True
    urgent: bool = False
    catching_up: bool = False
    """The running search began as an urgent one."""
    overruns: int = 0
    """How many of FIRST_LIMITS_S were too short."""


class Cache:
    """The last search's result for each goal, the longest unwanted first."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._entries: dict[Goal, _Entry] = {}
        self._wanted: Counter[Goal] = Counter()

    def found(self, goal: Goal) -> SearchResult | None:
        return self._entries[goal].found if goal in self._entries else None

    def was_tried(self, goal: Goal) -> bool:
        """Whether it has a pool, or has proved too far to be waited for."""
        entry = self._entries.get(goal)
        return entry is not None and bool(entry.found or entry.overruns)

    def search_for(self, goal: Goal, configured: Search, *, first: bool) -> Search:
        """With a time limit, which is also how a worker that never answers is found out."""
        first_s = FIRST_LIMITS_S[self._entries[goal].overruns]
        if first:
            return replace(first_search(configured), time_limit_s=first_s)
        if configured.time_limit_s < math.inf:
            return configured
        full_s = _FULL_LIMIT_S * max(1.0, configured.effort)
        return replace(configured, time_limit_s=max(full_s, 2 * first_s))

    def is_current(self, goal: Goal) -> bool:
        """Whether a full search has seen the last change that touches this goal."""
        entry = self._entries.get(goal)
        if entry is None or entry.found is None:
            return False
        return not (entry.found.is_first or entry.urgent or entry.catching_up)

    def note_change(
        self, links: Collection[str] | None = (), starved: Collection[Goal] = ()
    ) -> None:
        """Every goal is searched again in time. Soon, if starved or using `links` (None: all)."""
        for goal, entry in self._entries.items():
            entry.stale = True
            if links is None or goal in starved or not (entry.found and entry.found.links):
                entry.urgent |= links is None or bool(links)
            elif not entry.found.links.isdisjoint(links):
                entry.urgent = True

    def want(self, goal: Goal) -> None:
        self._wanted[goal] += 1
        self._entries.setdefault(goal, _Entry())

    def unwant(self, goal: Goal) -> None:
        self._wanted[goal] -= 1
        if self._wanted[goal]:
            return
        del self._wanted[goal]
        self._entries[goal] = self._entries.pop(goal)
        idle = [
            g for g, entry in self._entries.items() if g not in self._wanted and not entry.searching
        ]
        for forgotten in idle[:-_CACHED_IDLE_GOALS]:
            del self._entries[forgotten]

    def next_goal(self, now_s: float, *, first: bool, overruns: int = 0) -> Goal | None:
        """If `first`, one with no pool after `overruns` tries. Else the one most in need."""
        chosen, best = None, (math.inf, math.inf)
        for goal in self._wanted:
            entry = self._entries[goal]
            if entry.searching or first != (entry.found is None):
                continue
            if first and entry.overruns != overruns:
                continue
            if entry.found is None or entry.found.is_first:
                return goal
            gap_s = min(_URGENT_GAP_S, self._period_s) if entry.urgent else self._period_s
            rank = (gap_s, entry.searched_s)
            if entry.stale and entry.searched_s + gap_s <= now_s and rank < best:
                chosen, best = goal, rank
        return chosen

    def begin(self, goal: Goal) -> None:
        entry = self._entries[goal]
        entry.searching, entry.catching_up = True, entry.urgent
        entry.stale = entry.urgent = False

    def finish(self, goal: Goal, found: SearchResult, now_s: float) -> None:
        """A search that failed leaves the last pool in place, and is tried again a period later."""
        entry = self._entries[goal]
        if found.ran_out:
            if entry.found is None and entry.overruns + 1 < len(FIRST_LIMITS_S):
                entry.overruns += 1
                entry.searching = entry.catching_up = False
                return
            found = replace(found, error="it found nothing within its time limit")
        if found.error:
            found = replace(entry.found or found, is_first=False, error=found.error)
            entry.stale = True
        entry.found, entry.searched_s = found, now_s
        entry.searching = entry.catching_up = False
