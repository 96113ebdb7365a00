"""Values protocols by what they add to one block of key.

A block is distilled at its mean errors, so a mix gives less key than its protocols would apart.
That key is convex in the mix. The LP therefore climbs it by tangents, each taken at the last mix.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import Mix, Share, mean_state, total
from ebitflow.planner.model.steps import Step
from ebitflow.planner.sharing.allocation import best_mix

_MOST_STEPS = 5
_SETTLED = 1.001


class Pooled(NamedTuple):
    goal: Goal
    """With the tangent at its best mix."""
    bps: float
    apart_bps: float
    """The most that the protocols would give, if each had blocks of its own."""


def pool_for_key(evaluator: Evaluator, goal: Goal, protocols: Sequence[Step]) -> Pooled:
    """Climbs from the mix that is best apart, and from the best single protocol."""
    key, pool = goal.key, Pool(evaluator, goal, protocols)
    assert key is not None
    apart = best_mix(evaluator, pool)
    best = Pooled(goal, 0.0, total(apart))
    if not apart:
        return best
    alone = pool.alone(evaluator.topology)
    single = pool.columns[alone.index(max(alone))]
    starts: list[Mix] = [apart]
    if len(apart) > 1:
        starts.append([Share(single, goal.worth(single), 1.0)])
    for mix in starts:
        last_bps = 0.0
        for _ in range(_MOST_STEPS):
            if (state := mean_state(mix)) is None:
                break
            around = replace(goal, key=key.around(state))
            mix = best_mix(evaluator, Pool(evaluator, around, protocols))
            if (bps := total(mix)) > best.bps:
                best = best._replace(goal=around, bps=bps)
            if bps <= last_bps * _SETTLED:
                break
            last_bps = bps
    return best
