"""Cuts device time into turns, for protocols that cannot run side by side.

A frame is a row of rounds. Most protocols have a turn in each round. One whose turn would be too
short to get going has a longer one in every second round, or every fourth, and so on.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ebitflow.planner.model.evaluate import Resource

Amounts = dict[Resource, float]
"""Qubits of memories, and shares of links."""

SLACK = 1e-6
_SHORTEST_ROUND_S, _USUAL_ROUND_S = 0.5, 6.0
_MOST_SETTLINGS, _FEWEST_SETTLINGS, _URGENT_SETTLINGS = 40, 20, 8
"""For each turn of a round: of the slowest protocol, of the fastest, and of an urgent one."""
_SHORTEST_TURN = 3
"""As a multiple of what starting it costs."""
_MOST_ROUNDS = 32


class Bid(NamedTuple):
    """What one protocol asks of the timetable."""

    needs: Amounts
    time: float
    """The part of the time that it should run."""
    settling_s: float
    """About how long its first pair takes."""
    start_s: float
    """The running time that each of its turns loses."""
    is_urgent: bool


class Timetable(NamedTuple):
    frame_s: float
    windows: list[list[float]]
    """For each bid: the starts and ends of its turns, as fractions of a frame."""


def fits(needs: Amounts, room: Amounts) -> bool:
    return all(amount <= room[resource] + SLACK for resource, amount in needs.items())


def take(needs: Amounts, room: Amounts) -> None:
    for resource, amount in needs.items():
        room[resource] -= amount


def side_by_side(bids: Sequence[Bid], order: Iterable[int], room: Amounts) -> list[int]:
    """Each in that order that still fits."""
    left, chosen = dict(room), []
    for index in order:
        if fits(bids[index].needs, left):
            take(bids[index].needs, left)
            chosen.append(index)
    return chosen


def _turns(
    bids: Sequence[Bid], owed: Mapping[int, float], room: Amounts
) -> list[tuple[float, list[int]]]:
    """Lengths of time, each with the bids that run then. The one that is owed most goes first."""
    turns = []
    while owed:
        order = sorted(range(len(bids)), key=lambda index: -owed.get(index, 0.0))
        running = side_by_side(bids, order, room)
        length = min(owed[index] for index in running if index in owed)
        turns.append((length, running))
        owed = {
            i: rest for i, time in owed.items() if (rest := time - length * (i in running)) > 1e-9
        }
    return turns


def _round_lengths_s(bids: Sequence[Bid], turns: int) -> tuple[float, float]:
    """Without urgent bids, and with them. A slow protocol lengthens a round only so far."""
    settlings_s = [bid.settling_s for bid in bids]
    longest_s = max(_USUAL_ROUND_S, _FEWEST_SETTLINGS * turns * min(settlings_s))
    usual_s = max(_SHORTEST_ROUND_S, min(longest_s, _MOST_SETTLINGS * turns * max(settlings_s)))
    urgent_s = [bid.settling_s for bid in bids if bid.is_urgent]
    hurried_s = _URGENT_SETTLINGS * len(urgent_s) * min(urgent_s) if urgent_s else math.inf
    return usual_s, min(usual_s, max(_SHORTEST_ROUND_S, hurried_s))


def _pace(bid: Bid, time: float, usual_s: float, round_s: float) -> tuple[int, float]:
    """Once in how many rounds it has a turn, and for how long."""
    shortest_s = min(_SHORTEST_TURN * bid.start_s, usual_s)
    # Rounds that are short for an urgent bid need not cut up the small turns of all the others.
    unhurried = 1.0 if bid.is_urgent else min(usual_s / round_s, 0.5 / time)
    every = 1
    while every < _MOST_ROUNDS and (
        2 * every <= unhurried or time * every * round_s + bid.start_s < shortest_s
    ):
        every *= 2
    return every, max(shortest_s, time * every * round_s + bid.start_s * (time < 1 - SLACK))


def _rounds(paces: Sequence[tuple[int, float]]) -> list[dict[int, float]]:
    """For each round, the length of each bid's turn. Rare turns go where there are fewest."""
    rounds: list[dict[int, float]] = [{} for _ in range(max(every for every, _ in paces))]
    lengths_s = [0.0] * len(rounds)
    for index, (every, turn_s) in sorted(enumerate(paces), key=lambda entry: -entry[1][1]):
        _, first = min((max(lengths_s[first::every]), first) for first in range(every))
        for number in range(first, len(rounds), every):
            rounds[number][index] = turn_s
            lengths_s[number] += turn_s
    return rounds


def make_timetable(bids: Sequence[Bid], room: Amounts) -> Timetable:
    """If the bids ask for more time than there is, or for less, all get theirs in proportion."""
    plain = _turns(bids, {index: bid.time for index, bid in enumerate(bids)}, room)
    if len(plain[0][1]) == len(bids):
        return Timetable(_SHORTEST_ROUND_S, [[0.0, 1.0] for _ in bids])
    asked = sum(length for length, _ in plain)
    usual_s, round_s = _round_lengths_s(bids, len(plain))
    paces = [_pace(bid, bid.time / asked, usual_s, round_s) for bid in bids]
    windows_s: list[list[float]] = [[] for _ in bids]
    known: dict[tuple[int, ...], list[tuple[float, list[int]]]] = {}
    start_s = 0.0
    for owed_s in _rounds(paces):
        if (key := tuple(owed_s)) not in known:
            known[key] = _turns(bids, owed_s, room)
        for length_s, running in known[key]:
            for edges in (windows_s[index] for index in running):
                if edges and edges[-1] == start_s:
                    edges[-1] = start_s + length_s
                else:
                    edges += [start_s, start_s + length_s]
            start_s += length_s
    return Timetable(start_s, [[edge / start_s for edge in edges] for edges in windows_s])


def useful_part(bid: Bid, frame_s: float, windows: Sequence[float]) -> float:
    """The part of its whole rate that a protocol delivers in these turns."""
    lengths = [end - start for start, end in zip(windows[::2], windows[1::2], strict=True)]
    if sum(lengths) > 1 - SLACK:
        return 1.0
    lost = bid.start_s / frame_s
    return sum(length + lost * math.expm1(-length / lost) for length in lengths)
