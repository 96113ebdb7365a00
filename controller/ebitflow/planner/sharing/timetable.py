"""Fits sized protocols into the network, side by side or in turns.

A sized protocol needs all its qubits or none, while the LP may give it any part of its rate. So
requests that cannot run side by side take turns, in a frame of device time that all nodes share.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Column, Memory, Resource, Turn
from ebitflow.planner.model.resources import Mix, Share, capped, qubits_of, total
from ebitflow.planner.model.steps import SizedStep, walk
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.topology.model import Topology

Amounts = dict[Resource, float]
"""Qubits of memories, and shares of links."""

_SLACK = 1e-6
_SHORTEST_FRAME_S = 0.5
_SETTLINGS_PER_TURN = 40
"""The mean turn is this many times as long as a protocol takes to get going."""
_LOST_SETTLINGS = 0.5
"""For each turn. Pairs that are under way when it ends make up for the rest."""
_GUARANTEE_MARGIN = 1.04
"""A guarantee gets this multiple of its time, for what changing turns costs."""


class _Claim(NamedTuple):
    demand: str
    share: Share
    """At all that it yields while it runs."""
    needs: Amounts
    time: float = 1.0
    """The part of the time that it should run."""


def _claim(topology: Topology, demand: str, column: Column, value: float) -> _Claim:
    """A link that has slowed since the sizing slows the whole protocol, until it is sized anew."""
    needs: Amounts = defaultdict(float)
    pace = 1.0
    for step in walk([column.step]):
        if step.link and isinstance(step, SizedStep):
            needs[step.link] += step.queueing.share
            pace = min(pace, topology.links[step.link].rate_hz / step.queueing.link_hz)
    return _Claim(
        demand, Share(column, value, column.max_rate_hz * pace), qubits_of(column) | needs
    )


def _fits(needs: Amounts, room: Amounts) -> bool:
    return all(amount <= room[resource] + _SLACK for resource, amount in needs.items())


def _take(needs: Amounts, room: Amounts) -> None:
    for resource, amount in needs.items():
        room[resource] -= amount


def _side_by_side(claims: Sequence[_Claim], order: Iterable[int], room: Amounts) -> list[int]:
    """Each in that order that still fits."""
    left, chosen = dict(room), []
    for index in order:
        if _fits(claims[index].needs, left):
            _take(claims[index].needs, left)
            chosen.append(index)
    return chosen


def _worth(claims: Iterable[_Claim]) -> float:
    return total([claim.share for claim in claims])


def _given(
    claim: _Claim, part: float = 1.0, frame_s: float = 0.0, windows: Sequence[float] = ()
) -> Share:
    column, value, rate_hz = claim.share
    turn = Turn(rate_hz * part, frame_s, tuple(windows))
    return Share(replace(column, turn=turn), value, turn.rate_hz)


def _alone(topology: Topology, demand: Demand, mix: Mix, room: Amounts) -> list[_Claim]:
    """The best of a few greedy choices, for a demand that needs no turns."""
    entries = zip(demand.pool.columns, demand.pool.values, strict=True)
    claims = [_claim(topology, demand.id, column, value) for column, value in entries]
    claims = sorted((c for c in claims if c.share.rate_hz > 0), key=lambda c: -_worth([c]))
    used = {s.column.step.id: s.rate_hz / s.column.max_rate_hz for s in mix}
    places = list(range(len(claims)))
    orders = [sorted(places, key=lambda index: -used.get(claims[index].share.column.step.id, 0.0))]
    orders += [places[first:] + places[:first] for first in places[:3]]
    choices = ([claims[index] for index in _side_by_side(claims, order, room)] for order in orders)
    chosen = max(choices, key=_worth)
    while len(chosen) > 1 and _worth(chosen[:-1]) >= demand.cap:
        chosen.pop()
    return chosen


def _turns(claims: Sequence[_Claim], room: Amounts) -> list[tuple[float, list[int]]]:
    """Lengths of time, each with the claims that run then. The one that is owed most goes first."""
    owed, turns = {index: claim.time for index, claim in enumerate(claims)}, []
    while owed:
        running = _side_by_side(
            claims, sorted(range(len(claims)), key=lambda i: -owed.get(i, 0.0)), room
        )
        length = min(owed[index] for index in running if index in owed)
        turns.append((length, running))
        owed = {
            i: rest for i, time in owed.items() if (rest := time - length * (i in running)) > 1e-9
        }
    return turns


def _in_turns(
    claims: list[_Claim], room: Amounts, owed: Mapping[str, float]
) -> list[tuple[str, Share]]:
    """`owed` is the part of each demand's rate that is guaranteed, and so must not be cut."""
    if any(owed.values()):
        claims = [
            c._replace(time=c.time * max(1.0, _GUARANTEE_MARGIN * owed[c.demand])) for c in claims
        ]
    floors = [c.time * min(1.0, _GUARANTEE_MARGIN * owed[c.demand]) for c in claims]
    turns = _turns(claims, room)
    for _ in range(8 * any(floors)):
        if (length := sum(length for length, _ in turns)) <= 1 + _SLACK:
            break
        claims = [
            c._replace(time=max(c.time / length**2, floor))
            for c, floor in zip(claims, floors, strict=True)
        ]
        turns = _turns(claims, room)
    length = sum(length for length, _ in turns)
    settlings_s = [sizing.settling_s for claim in claims if (sizing := claim.share.column.sizing)]
    frame_s = max(_SHORTEST_FRAME_S, _SETTLINGS_PER_TURN * len(turns) * max(settlings_s))
    windows: list[list[float]] = [[] for _ in claims]
    start = 0.0
    for own, running in turns:
        end = min(1.0, start + own / length)
        for edges in (windows[index] for index in running):
            if edges and edges[-1] == start:
                edges[-1] = end
            else:
                edges += [start, end]
        start = end
    given = []
    for claim, edges, settling_s in zip(claims, windows, settlings_s, strict=True):
        part = sum(edges[1::2]) - sum(edges[::2])
        if part > 1 - _SLACK:
            given.append((claim.demand, _given(claim)))
        elif (part := part - _LOST_SETTLINGS * settling_s / frame_s * len(edges) / 2) > 0:
            given.append((claim.demand, _given(claim, part, frame_s, edges)))
    return given


def _groups(claims: Iterable[_Claim]) -> list[list[_Claim]]:
    """Those that are joined by a demand or by something that they need."""
    groups: list[tuple[set[object], list[_Claim]]] = []
    for claim in claims:
        marks: set[object] = {frozenset([claim.demand]), *claim.needs}
        joined = [group for group in groups if not marks.isdisjoint(group[0])]
        groups = [group for group in groups if marks.isdisjoint(group[0])]
        groups.append(
            (marks.union(*(g[0] for g in joined)), [c for g in joined for c in g[1]] + [claim])
        )
    return [members for _, members in groups]


def fit_timetable(
    topology: Topology, demands: Sequence[Demand], mixes: Mapping[str, Mix], taken: Amounts
) -> dict[str, Mix]:
    """For demands with sized protocols, given the LP's mixes. `taken` is what flows have."""
    room: Amounts = {}
    for resource in (resource for demand in demands for resource in demand.pool.resources):
        if isinstance(resource, Memory):
            whole = topology.nodes[resource.node].hardware.memory_qubits or 0
            room[resource] = whole - taken.get(resource, 0.0)
        else:
            room[resource] = 1 - taken.get(resource, 0.0) / (
                topology.links[resource].rate_hz or 1.0
            )
    claims = []
    for demand in demands:
        for column, value, rate_hz in mixes[demand.id]:
            claim = _claim(topology, demand.id, column, value)
            if claim.share.rate_hz and _fits(claim.needs, room):
                claims.append(claim._replace(time=min(1.0, rate_hz / claim.share.rate_hz)))
    owed = {d.id: min(1.0, d.guarantee / (total(mixes[d.id]) or 1.0)) for d in demands}
    fitted: dict[str, list[Share]] = {demand.id: [] for demand in demands}
    lone: dict[str, Amounts] = {demand.id: {} for demand in demands}
    for group in _groups(claims):
        claimed = {resource: room[resource] for claim in group for resource in claim.needs}
        if len(members := {claim.demand for claim in group}) == 1:
            lone[group[0].demand] = claimed
        else:
            for key, share in _in_turns(group, room, {key: owed[key] for key in members}):
                fitted[key].append(share)
            lone = {key: own for key, own in lone.items() if key not in members}
        _take(claimed, room)
    for demand in demands:
        if demand.id in lone:
            _take({resource: -amount for resource, amount in lone[demand.id].items()}, room)
            for claim in _alone(topology, demand, mixes[demand.id], room):
                _take(claim.needs, room)
                fitted[demand.id].append(_given(claim))
    return {
        d.id: capped(sorted(fitted[d.id], key=lambda s: s.column.step.id), d.cap) for d in demands
    }
