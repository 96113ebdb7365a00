"""The queueing model of a protocol with reserved qubits: how often it delivers, and how pairs wait.

It is a seeded simulation of times alone, by the rules that agents follow. States are worked out
from the waits afterwards, so they carry next to no sampling error.
"""

import math
from typing import Any

import numpy as np

from ebitflow.planner.search.kernels.arrays import compiled
from ebitflow.planner.search.kernels.queue_state import Model, draw, light, pop_event, push_event

# As plain integers, each of these would have numba compile its own copy of whatever takes it.
_WHOLE: Any = np.arange(-1, 9)
_NONE, _HERALD, _FREE, _SEEN, _ENTER, _TRACK, _DROP, _CUT, _REQUEST, _VERDICT = _WHOLE
_UNKNOWN, _DOOMED, _HELD, _UNJUDGED, _SWAPPED, _GONE, _DELIVERED = range(7)


@light
def _half(m: Model, key: int) -> Any:
    return m.halves[key & (len(m.halves) - 1)]


@light
def _new_pair(m: Model, stage: int) -> int:
    """Return its left half."""
    left = 2 * m.totals[0].pairs
    m.totals[0].pairs += 1
    m.stages[stage].made += 1
    for end in range(2):
        half = _half(m, left + end)
        half.id, half.side, half.status, half.wear = left + end, 2 * stage + end, _UNKNOWN, 0.0
        half.has_track, half.joined, half.request = 0, -1, -1
    return int(left)


@light
def _pace(m: Model, index: int, anew: bool) -> None:
    stage, left, right = m.stages[index], m.sides[2 * index], m.sides[2 * index + 1]
    free = max(0, min(left.limit - left.taken, right.limit - right.taken))
    pace_hz = min(stage.rate_hz, free * stage.each_hz)
    if anew or pace_hz != stage.pace_hz:
        now_s = m.totals[0].now_s
        if anew:
            stage.to_herald = -math.log(1 - draw(m, index))
        else:
            stage.to_herald = max(0.0, stage.to_herald - stage.pace_hz * (now_s - stage.paced_s))
        stage.pace_hz, stage.paced_s = pace_hz, now_s
        stage.ticket += 1
        if pace_hz > 0:
            push_event(m, now_s + stage.to_herald / pace_hz, _HERALD, index, stage.ticket)


@light
def _rebalance(m: Model, index: int) -> None:
    """Move qubits between the two links of a repeater, by how many pairs wait on each."""
    if m.sides[index].lean == 0:
        return
    one, other = m.sides[index], m.sides[m.sides[index].partner]
    moved = int(one.lean * (one.queued - other.queued))
    whole = one.qubits + other.qubits
    one.limit = min(max(one.qubits - moved, one.queued, 1), whole - max(other.queued, 1))
    other.limit = whole - one.limit
    _pace(m, index >> 1, False)
    _pace(m, one.partner >> 1, False)


@light
def _free(m: Model, slot: int) -> None:
    if slot >= 0:
        m.sides[slot].taken -= 1
        _pace(m, slot >> 1, False)


@light
def _tell_other_end(m: Model, key: int, after_s: float, kind: int, detail: int) -> None:
    delay_s = m.stages[_half(m, key).side >> 1].delay_s
    push_event(m, m.totals[0].now_s + after_s + delay_s, kind, key ^ 1, detail)


@light
def _release(m: Model, key: int) -> None:
    half = _half(m, key)
    side, queue = m.sides[half.side], m.queues[half.side]
    if half.status == _HELD and side.is_queued:
        kept = 0
        for place in range(side.queued):
            queue[kept] = queue[place]
            kept += queue[place] != key
        side.queued = kept
        _rebalance(m, half.side)
    half.status = _GONE
    _free(m, half.slot)


@light
def _take(m: Model, index: int) -> int:
    side, queue = m.sides[index], m.queues[index]
    side.queued -= 1
    chosen = 0
    if side.is_newest_first:
        chosen = side.queued
        for place in range(side.queued, -1, -1):
            if _half(m, queue[place]).has_track:
                chosen = place
                break
    key = queue[chosen]
    for place in range(chosen, side.queued):
        queue[place] = queue[place + 1]
    return int(key)


@light
def _wait(m: Model, key: int, from_s: float, cutoff_s: float) -> None:
    half = _half(m, key)
    half.due_s = from_s + cutoff_s
    if half.slot >= 0:
        half.due_s = min(half.due_s, half.born_s + m.nodes[m.sides[half.side].node].max_age_s)
    push_event(m, max(half.due_s, from_s), _CUT, key, half.status)


@light
def _count_wait(m: Model, key: int, until_s: float) -> None:
    half = _half(m, key)
    side = m.sides[half.side]
    # A purification's own gate counts for its inputs.
    gate_s = m.nodes[side.node].gate_s * m.stages[half.side >> 1].is_purification
    side.waited_s += until_s - half.since_s - gate_s
    side.waits += 1


@light
def _wear_now(m: Model, key: int) -> float:
    half = _half(m, key)
    wear_hz = (
        m.nodes[m.sides[half.side].node].wear_hz + m.nodes[m.sides[half.side ^ 1].node].wear_hz
    )
    return float(half.wear + wear_hz * (m.totals[0].now_s - half.since_s))


@light
def _start_gate(m: Model, key: int) -> float:
    node, now_s = m.nodes[m.sides[_half(m, key).side].node], m.totals[0].now_s
    node.busy_from_s, node.busy_until_s = now_s, now_s + node.gate_s
    return float(node.gate_s)


@light
def _swap(m: Model, one: int, other: int) -> None:
    now_s, gate_s = m.totals[0].now_s, _start_gate(m, one)
    success = m.nodes[m.sides[_half(m, one).side].node].swap_success
    has_failed = success < 1 and draw(m, m.stages[_half(m, one).side >> 1].parent) >= success
    push_event(m, now_s + gate_s, _FREE, _half(m, one).slot, _half(m, other).slot)
    for near, far in ((one, other), (other, one)):
        half = _half(m, near)
        half.status, half.mate, half.left_s = _GONE if has_failed else _SWAPPED, far, now_s
        if has_failed:
            _tell_other_end(m, near, gate_s, _DROP, _NONE)
        elif half.has_track or not m.sides[half.side ^ 1].is_queued:
            _tell_other_end(m, far, gate_s, _TRACK, _NONE)


@light
def _purify_half(m: Model, kept: int, spent: int, made: int) -> float:
    """One end's part. Returns how long it takes."""
    now_s, gate_s = m.totals[0].now_s, _start_gate(m, kept)
    new, old = _half(m, made), _half(m, kept)
    new.slot, new.born_s, new.since_s = old.slot, old.born_s, now_s
    new.wear = (_wear_now(m, kept) + _wear_now(m, spent)) / 2
    for key in (kept, spent):
        _count_wait(m, key, now_s + gate_s)
        _half(m, key).status = _GONE
    push_event(m, now_s + gate_s, _FREE, _half(m, spent).slot, _NONE)
    return gate_s


@light
def _lead(m: Model, stage: int) -> None:
    end = m.stages[stage].leader
    first, second = 2 * m.stages[stage].first + end, 2 * m.stages[stage].second + end
    if m.sides[first].queued < 1 + (first == second) or not m.sides[second].queued:
        return
    kept, spent, made = _take(m, first), _take(m, second), _new_pair(m, stage) + end
    gate_s = _purify_half(m, kept, spent, made)
    _half(m, made).status = _UNJUDGED
    _half(m, made ^ 1).mate, _half(m, made ^ 1).joined = kept ^ 1, spent ^ 1
    _tell_other_end(m, made, gate_s, _REQUEST, _NONE)
    _wait(m, made, m.totals[0].now_s, m.sides[first ^ 1].cutoff_s)


@light
def _answer(m: Model, made: int) -> None:
    new = _half(m, made)
    kept, spent = new.mate, new.joined
    for key in (kept, spent):
        if _half(m, key).id != key or _half(m, key).status != _HELD:
            _half(m, key).request = made
            return
    gate_s = _purify_half(m, kept, spent, made)
    done_s = m.totals[0].now_s + gate_s
    new.joined = -1
    has_passed = draw(m, new.side >> 1) < m.stages[new.side >> 1].success
    _tell_other_end(m, made, gate_s, _VERDICT, int(has_passed))
    if has_passed:
        push_event(m, done_s, _ENTER, made, _NONE)
    else:
        push_event(m, done_s, _FREE, new.slot, _NONE)


@light
def _enter(m: Model, key: int) -> None:
    half, totals = _half(m, key), m.totals[0]
    side, stage = m.sides[half.side], m.stages[half.side >> 1]
    if half.status == _DOOMED:
        _release(m, key)
        return
    if stage.parent < 0:
        _count_wait(m, key, totals.now_s)
        half.status, half.wear = _DELIVERED, _wear_now(m, key) if half.slot >= 0 else half.wear
        _free(m, half.slot)
        if _half(m, key ^ 1).status == _DELIVERED:
            m.wears[totals.delivered] = _half(m, (key & ~1) + stage.leader).wear
            totals.delivered += 1
        return
    half.status = _HELD
    if side.is_early:
        _count_wait(m, key, totals.now_s)
        _free(m, half.slot)
        half.slot = -1
    if side.is_queued:
        m.queues[half.side, side.queued] = key
        side.queued += 1
        if m.stages[stage.parent].is_purification:
            _lead(m, stage.parent)
        elif m.sides[side.partner].queued:
            _swap(m, _take(m, half.side), _take(m, side.partner))
        _rebalance(m, half.side)
    elif half.request >= 0:
        _answer(m, half.request)
    elif half.has_track:
        push_event(m, totals.now_s, _TRACK, key, _NONE)
    if half.status == _HELD:
        _wait(m, key, totals.now_s, side.cutoff_s)


@light
def _end_run(m: Model, key: int) -> None:
    own, now_s = _half(m, key), m.totals[0].now_s
    far, wear = key ^ 1, own.wear
    while m.sides[_half(m, far).side].is_queued:
        for swapped in (far, _half(m, far).mate):
            half = _half(m, swapped)
            node = m.nodes[m.sides[half.side].node]
            wear += node.wear_hz * (half.left_s - half.since_s)
            if key & 1:
                _count_wait(m, swapped, half.left_s + node.gate_s)
        wear += _half(m, _half(m, far).mate).wear
        far = _half(m, far).mate ^ 1
    if own.slot >= 0:
        _count_wait(m, key, now_s)
        wear += m.nodes[m.sides[own.side].node].wear_hz * (now_s - own.since_s)
        wear += m.nodes[m.sides[_half(m, far).side].node].wear_hz * (
            now_s - _half(m, far ^ 1).since_s
        )
    left = _half(m, far if key & 1 else key)
    if left.joined < 0:
        left.joined = _new_pair(m, m.stages[own.side >> 1].parent)
    made = left.joined + (key & 1)
    new, own.status = _half(m, made), _GONE
    new.slot, new.born_s, new.since_s, new.wear = own.slot, own.born_s, now_s, wear
    _enter(m, made)


@light
def _at_node(m: Model, kind: int, key: int, detail: int) -> None:
    half, now_s = _half(m, key), m.totals[0].now_s
    if half.id != key or (kind == _CUT and half.status != detail):
        return
    node = m.nodes[m.sides[half.side].node]
    if node.busy_from_s < now_s < node.busy_until_s:
        push_event(m, node.busy_until_s, kind, key, detail)
    elif kind == _ENTER:
        _enter(m, key)
    elif kind == _REQUEST:
        _answer(m, key)
    elif kind == _CUT:
        _release(m, key)
        _tell_other_end(m, key, 0.0, _DROP, _NONE)
    elif kind == _VERDICT:
        if half.status == _UNJUDGED and detail:
            _enter(m, key)
        elif half.status == _UNJUDGED:
            _release(m, key)
    elif half.status == _SWAPPED:
        _tell_other_end(m, half.mate, 0.0, kind, _NONE)
    elif kind == _DROP:
        if half.status == _UNKNOWN:
            half.status = _DOOMED
        elif half.status == _HELD or half.status == _UNJUDGED:
            _release(m, key)
    elif half.status == _HELD and not m.sides[half.side].is_queued:
        _end_run(m, key)
    else:
        half.has_track = 1


@light
def _herald(m: Model, stage: int) -> None:
    left, totals = _new_pair(m, stage), m.totals[0]
    for end in range(2):
        half = _half(m, left + end)
        half.slot, half.born_s, half.since_s = 2 * stage + end, totals.now_s, totals.now_s
        m.sides[half.slot].taken += 1
    push_event(m, totals.now_s + totals.reaction_s, _SEEN, left, _NONE)
    _pace(m, stage, True)


@light
def _advance(m: Model, deliveries: int, pairs: int) -> None:
    totals = m.totals[0]
    room = len(m.events) - 16
    while totals.delivered < deliveries and totals.pairs < pairs and 0 < totals.events < room:
        totals.now_s, kind, subject, detail = pop_event(m)
        if kind == _HERALD:
            if detail == m.stages[subject].ticket:
                _herald(m, subject)
        elif kind == _FREE:
            _free(m, subject)
            _free(m, detail)
        elif kind == _SEEN:
            _at_node(m, _ENTER, subject, _NONE)
            _at_node(m, _ENTER, subject + 1, _NONE)
        else:
            _at_node(m, kind, subject, detail)


@compiled
def run_model(m: Model, seed: int, most_pairs: int) -> float:
    """Run until `wears` is full or `most_pairs` of any stage are made, and return the seconds.

    The counts in `stages`, `sides` and `totals` leave out a warm-up of a sixteenth.
    """
    totals = m.totals[0]
    for stage in range(len(m.stages)):
        m.stages[stage].stream = (seed << 48) + (stage << 36)
        _pace(m, stage, True)
    _advance(m, len(m.wears) // 16, most_pairs // 16)
    totals.started_s, totals.delivered = totals.now_s, 0
    for index in range(len(m.sides)):
        m.stages[index >> 1].made, m.sides[index].waits, m.sides[index].waited_s = 0, 0, 0.0
    _advance(m, len(m.wears), most_pairs)
    return float(totals.now_s - totals.started_s)
