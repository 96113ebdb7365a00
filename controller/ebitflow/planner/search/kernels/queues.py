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
_NONE, _HERALD, _FREE, _SEEN, _ENTER, _ALL_SWAPS, _DROP, _CUT, _REQUEST, _VERDICT = _WHOLE
_FAILED = _WHOLE[1]
"""As the detail of a verdict."""
_UNKNOWN, _DOOMED, _HELD, _UNJUDGED, _SWAPPED, _GONE, _DELIVERED = range(7)


@light
def _qubit(m: Model, key: int) -> Any:
    return m.qubits[key & (len(m.qubits) - 1)]


@light
def _new_pair(m: Model, stage: int) -> int:
    """Return its left qubit."""
    left = 2 * m.totals[0].pairs
    m.totals[0].pairs += 1
    m.stages[stage].made += 1
    for end in range(2):
        qubit = _qubit(m, left + end)
        qubit.id, qubit.side, qubit.status, qubit.decay = left + end, 2 * stage + end, _UNKNOWN, 0.0
        qubit.has_all_swaps, qubit.joined, qubit.request = 0, -1, -1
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
    if m.sides[index].lent_qubits == 0:
        return
    one, other = m.sides[index], m.sides[m.sides[index].partner]
    moved = int(one.lent_qubits * (one.queued - other.queued))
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
    delay_s = m.stages[_qubit(m, key).side >> 1].delay_s
    push_event(m, m.totals[0].now_s + after_s + delay_s, kind, key ^ 1, detail)


@light
def _release(m: Model, key: int) -> None:
    qubit = _qubit(m, key)
    side, queue = m.sides[qubit.side], m.queues[qubit.side]
    if qubit.status == _HELD and side.is_queued:
        kept = 0
        for place in range(side.queued):
            queue[kept] = queue[place]
            kept += queue[place] != key
        side.queued = kept
        _rebalance(m, qubit.side)
    qubit.status = _GONE
    _free(m, qubit.slot)


@light
def _drop(m: Model, key: int) -> None:
    """Release a qubit now, or as soon as it is seen."""
    qubit = _qubit(m, key)
    if qubit.id == key and qubit.status == _UNKNOWN:
        qubit.status = _DOOMED
    elif qubit.id == key and (qubit.status == _HELD or qubit.status == _UNJUDGED):
        _release(m, key)


@light
def _take(m: Model, index: int) -> int:
    side, queue = m.sides[index], m.queues[index]
    side.queued -= 1
    chosen = side.queued if side.is_newest_first else 0
    key = queue[chosen]
    for place in range(chosen, side.queued):
        queue[place] = queue[place + 1]
    return int(key)


@light
def _wait(m: Model, key: int, from_s: float, cutoff_s: float) -> None:
    qubit = _qubit(m, key)
    due_s = min(from_s + cutoff_s, qubit.born_s + m.sides[qubit.side].max_age_s)
    push_event(m, max(due_s, from_s), _CUT, key, qubit.status)


@light
def _count_wait(m: Model, key: int, until_s: float) -> None:
    qubit = _qubit(m, key)
    side = m.sides[qubit.side]
    # A purification's own gate counts for its inputs.
    gate_s = m.nodes[side.node].gate_s * m.stages[qubit.side >> 1].is_purification
    side.waited_s += until_s - qubit.since_s - gate_s
    side.waits += 1


@light
def _decay_now(m: Model, key: int) -> float:
    qubit = _qubit(m, key)
    decay_hz = (
        m.nodes[m.sides[qubit.side].node].decay_hz + m.nodes[m.sides[qubit.side ^ 1].node].decay_hz
    )
    return float(qubit.decay + decay_hz * (m.totals[0].now_s - qubit.since_s))


@light
def _start_gate(m: Model, key: int) -> float:
    node, now_s = m.nodes[m.sides[_qubit(m, key).side].node], m.totals[0].now_s
    node.busy_from_s, node.busy_until_s = now_s, now_s + node.gate_s
    return float(node.gate_s)


@light
def _end_beyond(m: Model, key: int) -> int:
    """The qubit at the run's end that this one is entangled with, or -1 if a swap is missing."""
    far = key ^ 1
    while _qubit(m, far).id == far:
        qubit = _qubit(m, far)
        if not m.sides[qubit.side].is_queued:
            return far
        if qubit.status != _SWAPPED:
            break
        far = qubit.mate ^ 1
    return -1


@light
def _tell_end(m: Model, end: int, other_end: int) -> None:
    """Once a run's last swap is made. The news that comes last may be of an earlier one."""
    known_s, near = m.totals[0].now_s, end ^ 1
    while near != other_end:
        qubit = _qubit(m, near)
        side = m.sides[qubit.side]
        known_s = max(known_s, qubit.left_s + m.nodes[side.node].gate_s + side.to_end_s)
        near = qubit.mate ^ 1
    push_event(m, known_s, _ALL_SWAPS, end, _NONE)


@light
def _swap(m: Model, one: int, other: int) -> None:
    now_s, gate_s = m.totals[0].now_s, _start_gate(m, one)
    success = m.nodes[m.sides[_qubit(m, one).side].node].swap_success
    has_failed = success < 1 and draw(m, m.stages[_qubit(m, one).side >> 1].parent) >= success
    push_event(m, now_s + gate_s, _FREE, _qubit(m, one).slot, _qubit(m, other).slot)
    for near, far in ((one, other), (other, one)):
        qubit = _qubit(m, near)
        qubit.status, qubit.mate, qubit.left_s = _GONE if has_failed else _SWAPPED, far, now_s
        if has_failed:
            _tell_other_end(m, near, gate_s, _DROP, _NONE)
    left, right = _end_beyond(m, one), _end_beyond(m, other)
    if not has_failed and left >= 0 and right >= 0:
        _tell_end(m, left, right)
        _tell_end(m, right, left)


@light
def _purify_here(m: Model, kept: int, spent: int, made: int) -> float:
    """One end's part. Returns how long it takes."""
    now_s, gate_s = m.totals[0].now_s, _start_gate(m, kept)
    new, old = _qubit(m, made), _qubit(m, kept)
    new.slot, new.born_s, new.since_s = old.slot, old.born_s, now_s
    new.decay = (_decay_now(m, kept) + _decay_now(m, spent)) / 2
    for key in (kept, spent):
        _count_wait(m, key, now_s + gate_s)
        _qubit(m, key).status = _GONE
    push_event(m, now_s + gate_s, _FREE, _qubit(m, spent).slot, _NONE)
    return gate_s


@light
def _lead(m: Model, stage: int) -> None:
    end = m.stages[stage].leader
    first, second = 2 * m.stages[stage].first + end, 2 * m.stages[stage].second + end
    if m.sides[first].queued < 1 + (first == second) or not m.sides[second].queued:
        return
    kept, spent, made = _take(m, first), _take(m, second), _new_pair(m, stage) + end
    gate_s = _purify_here(m, kept, spent, made)
    _qubit(m, made).status = _UNJUDGED
    _qubit(m, made ^ 1).mate, _qubit(m, made ^ 1).joined = kept ^ 1, spent ^ 1
    _tell_other_end(m, made, gate_s, _REQUEST, _NONE)
    _wait(m, made, m.totals[0].now_s, m.sides[first ^ 1].cutoff_s)


@light
def _answer(m: Model, made: int) -> None:
    new = _qubit(m, made)
    kept, spent = new.mate, new.joined
    if _qubit(m, kept).status == _GONE or _qubit(m, spent).status == _GONE:
        _tell_other_end(m, made, 0.0, _VERDICT, _FAILED)
        _drop(m, kept)
        _drop(m, spent)
        return
    for key in (kept, spent):
        if _qubit(m, key).id != key or _qubit(m, key).status != _HELD:
            _qubit(m, key).request = made
            return
    gate_s = _purify_here(m, kept, spent, made)
    done_s = m.totals[0].now_s + gate_s
    new.joined, new.status = -1, _UNJUDGED
    has_passed = draw(m, new.side >> 1) < m.stages[new.side >> 1].success
    _tell_other_end(m, made, gate_s, _VERDICT, int(has_passed))
    push_event(m, done_s, _VERDICT, made, int(has_passed))


@light
def _enter(m: Model, key: int) -> None:
    qubit, totals = _qubit(m, key), m.totals[0]
    side, stage = m.sides[qubit.side], m.stages[qubit.side >> 1]
    if qubit.status == _DOOMED or (
        stage.parent < 0 and qubit.slot >= 0 and totals.now_s > qubit.born_s + side.max_age_s
    ):
        _release(m, key)
        return
    if stage.parent < 0:
        _count_wait(m, key, totals.now_s)
        qubit.status, qubit.decay = (
            _DELIVERED,
            _decay_now(m, key) if qubit.slot >= 0 else qubit.decay,
        )
        _free(m, qubit.slot)
        if _qubit(m, key ^ 1).status == _DELIVERED:
            m.decays[totals.delivered] = _qubit(m, (key & ~1) + stage.leader).decay
            totals.delivered += 1
        return
    qubit.status = _HELD
    if side.is_early:
        _count_wait(m, key, totals.now_s)
        _free(m, qubit.slot)
        qubit.slot = -1
    if side.is_queued:
        m.queues[qubit.side, side.queued] = key
        side.queued += 1
        if m.stages[stage.parent].is_purification:
            _lead(m, stage.parent)
        elif m.sides[side.partner].queued:
            _swap(m, _take(m, qubit.side), _take(m, side.partner))
        _rebalance(m, qubit.side)
    elif qubit.request >= 0:
        _answer(m, qubit.request)
    elif qubit.has_all_swaps:
        push_event(m, totals.now_s, _ALL_SWAPS, key, _NONE)
    if qubit.status == _HELD and not side.is_early:
        _wait(m, key, totals.now_s, side.cutoff_s)


@light
def _end_run(m: Model, key: int) -> None:
    own, now_s = _qubit(m, key), m.totals[0].now_s
    far, decay = key ^ 1, own.decay
    while m.sides[_qubit(m, far).side].is_queued:
        for swapped in (far, _qubit(m, far).mate):
            qubit = _qubit(m, swapped)
            node = m.nodes[m.sides[qubit.side].node]
            decay += node.decay_hz * (qubit.left_s - qubit.since_s)
            if key & 1:
                _count_wait(m, swapped, qubit.left_s + node.gate_s)
        decay += _qubit(m, _qubit(m, far).mate).decay
        far = _qubit(m, far).mate ^ 1
    if own.slot >= 0:
        _count_wait(m, key, now_s)
        decay += m.nodes[m.sides[own.side].node].decay_hz * (now_s - own.since_s)
        decay += m.nodes[m.sides[_qubit(m, far).side].node].decay_hz * (
            now_s - _qubit(m, far ^ 1).since_s
        )
    left = _qubit(m, far if key & 1 else key)
    if left.joined < 0:
        left.joined = _new_pair(m, m.stages[own.side >> 1].parent)
    made = left.joined + (key & 1)
    new, own.status = _qubit(m, made), _GONE
    new.slot, new.born_s, new.since_s, new.decay = own.slot, own.born_s, now_s, decay
    _enter(m, made)


@light
def _at_node(m: Model, kind: int, key: int, detail: int) -> None:
    qubit, now_s = _qubit(m, key), m.totals[0].now_s
    if qubit.id != key or (kind == _CUT and qubit.status != detail):
        return
    node = m.nodes[m.sides[qubit.side].node]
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
        if qubit.status == _UNJUDGED and detail:
            _enter(m, key)
        elif qubit.status == _UNJUDGED:
            _release(m, key)
    elif qubit.status == _SWAPPED:
        _tell_other_end(m, qubit.mate, 0.0, _DROP, _NONE)
    elif kind == _DROP:
        _drop(m, key)
    elif qubit.status == _HELD:
        _end_run(m, key)
    else:
        qubit.has_all_swaps = 1


@light
def _herald(m: Model, stage: int) -> None:
    left, totals = _new_pair(m, stage), m.totals[0]
    for end in range(2):
        qubit = _qubit(m, left + end)
        qubit.slot, qubit.born_s, qubit.since_s = 2 * stage + end, totals.now_s, totals.now_s
        m.sides[qubit.slot].taken += 1
    left_s, right_s = m.sides[2 * stage].reaction_s, m.sides[2 * stage + 1].reaction_s
    # One event for both ends, where it will do, keeps the heap small.
    if left_s == right_s:
        push_event(m, totals.now_s + left_s, _SEEN, left, _NONE)
    else:
        push_event(m, totals.now_s + left_s, _ENTER, left, _NONE)
        push_event(m, totals.now_s + right_s, _ENTER, left + 1, _NONE)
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
    """Run until `decays` is full or `most_pairs` of any stage are made, and return the seconds.

    The counts in `stages`, `sides` and `totals` leave out a warm-up of a sixteenth.
    """
    totals = m.totals[0]
    for stage in range(len(m.stages)):
        m.stages[stage].stream = (seed << 48) + (stage << 36)
        _pace(m, stage, True)
    _advance(m, len(m.decays) // 16, most_pairs // 16)
    totals.started_s, totals.delivered = totals.now_s, 0
    for index in range(len(m.sides)):
        m.stages[index >> 1].made, m.sides[index].waits, m.sides[index].waited_s = 0, 0, 0.0
    _advance(m, len(m.decays), most_pairs)
    return float(totals.now_s - totals.started_s)
