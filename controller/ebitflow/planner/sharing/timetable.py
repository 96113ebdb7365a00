"""Fits sized protocols into the network, side by side or in turns.

A sized protocol needs all its qubits or none, while the LP may give it any part of its rate. So
demands that cannot run side by side take turns, in a frame of device time that all nodes share.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Column, Memory, Turn
from ebitflow.planner.model.resources import Mix, Share, qubits_of, total
from ebitflow.planner.model.steps import SizedStep, walk
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.sharing.turns import (
    SLACK,
    Amounts,
    Bid,
    fits,
    make_timetable,
    side_by_side,
    take,
    useful_part,
)
from ebitflow.topology.model import Topology

_LOST_SETTLINGS = 0.5
"""For each turn. Pairs that are under way when it ends make up for the rest."""
_LOST_CUTOFFS = 0.25
"""Agents without DIRECT keep a waiting pair beyond its turn, and so hold up the next one."""
_GUARANTEE_TRIES = 8
_MARGIN = 1.01
_MOST_FOR_A_CAP = 2.0
"""A demand gets up to this multiple of the LP's time, to reach the cap that the LP gave it."""


class _Claim(NamedTuple):
    demand: str
    share: Share
    """At all that it yields while it runs."""
    bid: Bid
    carrier: str
    overstay_s: float
    """What the turn after its own loses to it."""


def _start_s(topology: Topology, steps: Sequence[SizedStep], settling_s: float) -> float:
    """What a turn loses by starting from empty memories.

    Heralds have no memory. So it loses little if nearly all its waiting is for one link, and
    never more than the time for which its pairs are kept.
    """
    uses = [source.id for step in steps for source in step.inputs]
    heralds_s = [
        1 / (step.queueing.share * step.queueing.link_hz)
        for step in steps
        if step.link
        for _ in range(max(1, uses.count(step.id)))
    ]
    evenness = min(1.0, 2 * (1 - max(heralds_s) / sum(heralds_s)))
    kept_s = sum(max(step.queueing.cutoff_s) for step in steps[:-1])
    return min(_LOST_SETTLINGS * settling_s * evenness, kept_s) + topology.timing.reaction_s


def _claims(
    topology: Topology, demand: Demand, column: Column, value: float, rate_hz: float
) -> list[_Claim]:
    """One, or for a carrier as many copies of the protocol as `rate_hz` takes.

    A link that has slowed since the sizing slows the whole protocol, until it is sized anew.
    """
    assert column.sizing is not None
    steps = [step for step in walk([column.step]) if isinstance(step, SizedStep)]
    needs: Amounts = defaultdict(float)
    pace = 1.0
    for step in steps:
        if step.link:
            needs[step.link] += step.queueing.share
            pace = min(pace, topology.links[step.link].rate_hz / step.queueing.link_hz)
    if not pace:
        return []
    copies = max(1, math.ceil(rate_hz / column.max_rate_hz - SLACK)) if demand.carrier else 1
    share, settling_s = Share(column, value, column.max_rate_hz * pace), column.sizing.settling_s
    bid = Bid(
        needs=qubits_of(column) | needs,
        time=min(1.0, rate_hz / copies / share.rate_hz),
        settling_s=settling_s,
        start_s=_start_s(topology, steps, settling_s),
        is_urgent=demand.is_urgent,
    )
    overstay_s = 0.0
    if not topology.are_direct(end for step in steps for end in step.ends):
        cutoffs_s = (cutoff_s for step in steps[:-1] for cutoff_s in step.queueing.cutoff_s)
        overstay_s = _LOST_CUTOFFS * max(cutoffs_s, default=0.0)
    return [
        _Claim(demand.id, share, bid, demand.carrier and f"{demand.carrier} {copy}", overstay_s)
        for copy in range(copies)
    ]


def _worth(claims: Iterable[_Claim]) -> float:
    return total([claim.share for claim in claims])


def _given(
    claim: _Claim, part: float = 1.0, frame_s: float = 0.0, windows: Sequence[float] = ()
) -> Share:
    column, value, rate_hz = claim.share
    if part == 1:
        frame_s, windows = 0.0, ()
    turn = Turn(rate_hz * part, frame_s, tuple(windows), claim.carrier)
    return Share(replace(column, turn=turn), value, turn.rate_hz)


def _alone(topology: Topology, demand: Demand, mix: Mix, room: Amounts) -> list[_Claim]:
    """The best of a few greedy choices, for a demand that needs no turns."""
    used_hz = {share.column.step.id: share.rate_hz for share in mix}
    claims = [
        claim
        for column, value in zip(demand.pool.columns, demand.pool.values, strict=True)
        for claim in _claims(topology, demand, column, value, used_hz.get(column.step.id, 0.0))
    ]
    claims.sort(key=lambda claim: -_worth([claim]))
    places, bids = list(range(len(claims))), [claim.bid for claim in claims]
    orders = [sorted(places, key=lambda index: -bids[index].time)]
    orders += [places[first:] + places[:first] for first in places[:3]]
    choices = ([claims[index] for index in side_by_side(bids, order, room)] for order in orders)
    chosen = max(choices, key=_worth)
    while len(chosen) > 1 and _worth(chosen[:-1]) >= demand.cap:
        chosen.pop()
    return chosen


def _timed(
    claims: Sequence[_Claim], factors: Mapping[str, float], room: Amounts
) -> dict[str, list[Share]]:
    """By demand, when each gets its factor times the time that it claims."""
    bids = [c.bid._replace(time=max(SLACK, c.bid.time * factors[c.demand])) for c in claims]
    frame_s, windows = make_timetable(bids, room)
    given: dict[str, list[Share]] = {key: [] for key in factors}
    for claim, edges in zip(claims, windows, strict=True):
        if (part := useful_part(claim.bid, frame_s, edges)) > 0:
            given[claim.demand].append(_given(claim, part, frame_s, edges))
    return given


def _held_up(bid: Bid, overstay_s: float) -> Bid:
    """Turns then cost too much to be short."""
    settling_s = max(bid.settling_s, overstay_s)
    return bid._replace(settling_s=settling_s, start_s=bid.start_s + overstay_s, is_urgent=False)


def _in_turns(
    claims: Sequence[_Claim],
    room: Amounts,
    caps: Mapping[str, float],
    guarantees: Mapping[str, float],
) -> dict[str, list[Share]]:
    """Turns fit less than the LP hopes for. The caps and guarantees that it met get more time."""
    if overstay_s := max(claim.overstay_s for claim in claims):
        claims = [claim._replace(bid=_held_up(claim.bid, overstay_s)) for claim in claims]
    factors = dict.fromkeys((claim.demand for claim in claims), 1.0)
    given = _timed(claims, factors, room)

    def shortfalls(wanted: Mapping[str, float]) -> dict[str, float]:
        return {key: wanted[key] / (total(given[key]) or math.inf) for key in factors}

    if max((short := shortfalls(caps)).values()) > _MARGIN:
        # More time for one lengthens the frame, which takes a part of that back.
        factors = {key: min(max(1.0, short[key]) ** 1.5, _MOST_FOR_A_CAP) for key in factors}
        given = _timed(claims, factors, room)
    for tries in range(_GUARANTEE_TRIES):
        if (worst := max((short := shortfalls(guarantees)).values())) <= 1 + SLACK:
            break
        giving_way = max(0.1, (_MARGIN * worst) ** -(2**tries))
        factors = {key: factors[key] * max(giving_way, _MARGIN * short[key]) for key in factors}
        given = _timed(claims, factors, room)
    return given


def _groups(claims: Iterable[_Claim]) -> list[list[_Claim]]:
    """Those that are joined by a demand or by something that they need."""
    groups: list[tuple[set[object], list[_Claim]]] = []
    for claim in claims:
        marks: set[object] = {frozenset([claim.demand]), *claim.bid.needs}
        joined = [group for group in groups if not marks.isdisjoint(group[0])]
        groups = [group for group in groups if marks.isdisjoint(group[0])]
        groups.append(
            (marks.union(*(g[0] for g in joined)), [c for g in joined for c in g[1]] + [claim])
        )
    return [members for _, members in groups]


def _room(topology: Topology, demands: Sequence[Demand], taken: Amounts) -> Amounts:
    room: Amounts = {}
    for resource in {resource for demand in demands for resource in demand.pool.resources}:
        if isinstance(resource, Memory):
            whole = topology.nodes[resource.node].hardware.memory_qubits or 0
            room[resource] = whole - taken.get(resource, 0.0)
        else:
            whole_hz = topology.links[resource].rate_hz or 1.0
            room[resource] = 1 - taken.get(resource, 0.0) / whole_hz
    return room


def fit_timetable(
    topology: Topology, demands: Sequence[Demand], mixes: Mapping[str, Mix], taken: Amounts
) -> dict[str, Mix]:
    """For demands with sized protocols, given the LP's mixes. `taken` is what flows have.

    Each mix has all that its turns yield, which may be more than its demand's cap.
    """
    room = _room(topology, demands, taken)
    claims = [
        claim
        for demand in demands
        for share in mixes[demand.id]
        for claim in _claims(topology, demand, *share)
        if fits(claim.bid.needs, room)
    ]
    hoped = {demand.id: total(mixes[demand.id]) for demand in demands}
    caps = {d.id: d.cap if hoped[d.id] * _MARGIN >= d.cap else 0.0 for d in demands}
    guarantees = {d.id: min(d.guarantee, hoped[d.id]) for d in demands}
    fitted: dict[str, list[Share]] = {demand.id: [] for demand in demands}
    lone: dict[str, Amounts] = {demand.id: {} for demand in demands}
    for group in _groups(claims):
        claimed = {resource: room[resource] for claim in group for resource in claim.bid.needs}
        if len(members := {claim.demand for claim in group}) == 1:
            lone[group[0].demand] = claimed
        else:
            fitted |= _in_turns(group, room, caps, guarantees)
            lone = {key: own for key, own in lone.items() if key not in members}
        take(claimed, room)
    for demand in demands:
        if demand.id in lone:
            take({resource: -amount for resource, amount in lone[demand.id].items()}, room)
            for claim in _alone(topology, demand, mixes[demand.id], room):
                take(claim.bid.needs, room)
                fitted[demand.id].append(_given(claim))
    return {key: sorted(mix, key=lambda s: s.column.step.id) for key, mix in fitted.items()}
