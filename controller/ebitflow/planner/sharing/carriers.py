"""Demands that can use the same pairs run their protocols together, and share them pair by pair.

A protocol that runs for such demands is a carrier. The LP sees each demand, the timetable sees
them as one, and what that one gets is then divided among them.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ebitflow.planner.model.goal import Policy
from ebitflow.planner.model.resources import Mix, Share, capped, scaled, total
from ebitflow.planner.sharing.fairness import Demand


def by_carrier(demands: Sequence[Demand]) -> list[list[Demand]]:
    """A demand with no carrier stays by itself."""
    groups: defaultdict[tuple[str, str], list[Demand]] = defaultdict(list)
    for demand in demands:
        groups[demand.carrier, "" if demand.carrier else demand.id].append(demand)
    return list(groups.values())


def _valued_by(demand: Demand, mix: Mix) -> Mix:
    return [share._replace(value=demand.pool.value_of(share.column)) for share in mix]


def joined(members: Sequence[Demand], mixes: Mapping[str, Mix]) -> tuple[Demand, Mix]:
    """As one demand, with the id and the unit of the first."""
    first, shares = members[0], dict[str, Share]()
    if len(members) == 1:
        return first, mixes[first.id]
    for share in (share for member in members for share in mixes[member.id]):
        key = share.column.step.id
        earlier_hz = shares[key].rate_hz if key in shares else 0.0
        shares[key] = share._replace(rate_hz=earlier_hz + share.rate_hz)
    mix = _valued_by(first, list(shares.values()))
    if not mix:
        return first, mix
    units = [(member, total(mix) / total(_valued_by(member, mix))) for member in members]
    whole = replace(
        first,
        guarantee=sum(min(m.guarantee, total(mixes[m.id])) * unit for m, unit in units),
        cap=sum(member.cap * unit for member, unit in units),
        is_urgent=any(member.is_urgent for member in members),
    )
    return whole, mix


def _parts(floors: Sequence[float], caps: Sequence[float], weights: Sequence[float]) -> list[float]:
    """Parts of 1 that go by the weights, as far as floors and caps allow. Earlier floors hold."""
    left, kept = 1.0, []
    for floor in floors:
        kept.append(min(floor, left))
        left -= kept[-1]
    # The sum of the parts rises with the level, at a slope that changes at each floor and cap.
    bends = [(floor / weight, weight) for floor, weight in zip(kept, weights, strict=True)]
    bends += [(cap / weight, -weight) for cap, weight in zip(caps, weights, strict=True)]
    level = slope = 0.0
    for at, change in sorted(bends):
        if slope > 0 and slope * (at - level) >= left:
            level += left / slope
            break
        left, level, slope = left - slope * (at - level), at, slope + change
    return [
        min(max(level * weight, floor), cap)
        for floor, cap, weight in zip(kept, caps, weights, strict=True)
    ]


def divided(members: Sequence[Demand], mix: Mix, policy: Policy) -> dict[str, Mix]:
    """Each member gets one part of every protocol's pairs."""
    if len(members) == 1 or not mix:
        return {member.id: capped(_valued_by(member, mix), member.cap) for member in members}
    wholes = [(member, _valued_by(member, mix)) for member in members]
    parts = _parts(
        [min(member.guarantee, member.cap) / total(own) for member, own in wholes],
        [min(1.0, member.cap / total(own)) for member, own in wholes],
        [m.weight / (1.0 if policy == "proportional" else total(own)) for m, own in wholes],
    )
    return {m.id: scaled(own, part) for (m, own), part in zip(wholes, parts, strict=True)}
