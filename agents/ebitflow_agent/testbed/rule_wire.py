"""Converts rules and their events to and from the testbed's messages."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from itertools import pairwise

from ebitflow_agent.drivers import (
    Action,
    Attempted,
    Basis,
    Born,
    CutOff,
    Event,
    Gate,
    LinkRule,
    Measurement,
    Queue,
    Reservation,
    Rules,
    Swapped,
    SwapRule,
)
from ebitflow_api.messages.rows import flatten, unflatten
from ebitflow_api.v1 import testbed_pb2 as pb

_BORN, _SWAPPED, _CUT_OFF, _ATTEMPTED = range(4)
_ACTIONS, _BASES = tuple(Action), tuple(Basis)


def rules_to_proto(rules: Rules) -> pb.DeviceRules:
    message = pb.DeviceRules(version=rules.version, t_cut_s=rules.t_cut_s)
    for link in rules.links:
        gates = flatten((draw, gate) for draw, own in enumerate(link.gates) for gate in own)
        message.links.add(
            **asdict(link) | {"reservation": link.reservation._asdict(), "gates": gates}
        )
    for swap in rules.swaps:
        message.swaps.add(**asdict(swap))
    return message


def rules_from_proto(message: pb.DeviceRules) -> Rules:
    """Raises ValueError on rules that would stop the testbed, which serves other nodes too."""
    swaps = tuple(SwapRule(_queue(s.left), _queue(s.right), s.moved_qubits) for s in message.swaps)
    queues = [queue.id for swap in swaps for queue in (swap.left, swap.right)]
    if len({*queues}) < len(queues) or not all(abs(swap.moved_qubits) < 1e6 for swap in swaps):
        raise ValueError("a queue is in two places, or too many qubits move")
    return Rules(message.version, message.t_cut_s, tuple(map(_link_rule, message.links)), swaps)


def _queue(queue: pb.DeviceQueue) -> Queue:
    if not (queue.cutoff_s >= 0 and queue.max_age_s >= 0):
        raise ValueError("a cut-off is below zero")
    return Queue(queue.id, queue.cutoff_s, queue.max_age_s, queue.is_newest_first)


def _link_rule(rule: pb.DeviceLinkRule) -> LinkRule:
    reserved, how, gates = rule.reservation, rule.measurement, unflatten(rule.gates, 2)
    edges = [0, *rule.turns, 1]
    do_rise = all(start <= end for start, end in pairwise(edges))
    has_turns = 1e-6 < rule.frame_s < math.inf and len(edges) > 2 and do_rise
    if not (0 < reserved.share <= 1 and (has_turns or rule.frame_s == 0)):
        raise ValueError("a share is no fraction, or turns do not rise")
    basis = Basis(how.basis) if how.HasField("basis") else None
    measurement = Measurement(basis, how.bias, how.probe_share, how.probe_window_s)
    return LinkRule(
        rule.id,
        Reservation(reserved.id, reserved.link, reserved.qubits, reserved.share),
        rule.id_base,
        rule.probe_share,
        tuple(tuple(Gate(gate) for own, gate in gates if own == draw) for draw in range(3)),
        rule.queue if rule.HasField("queue") else None,
        measurement if rule.HasField("measurement") else None,
        rule.frame_s,
        tuple(rule.turns),
    )


def events_to_proto(events: Iterable[Event]) -> pb.RuleEvents:
    rows: list[int] = []
    seconds: list[float] = []
    links: list[str] = []
    for e in events:
        if isinstance(e, Born):
            rows += (_BORN, e.rule, e.serial, e.qubit, e.action, e.basis, e.outcome)
            seconds.append(e.time_s)
        elif isinstance(e, Swapped):
            rows += (_SWAPPED, e.left, e.right, e.correction, 0, 0, 0)
            seconds.append(e.time_s)
        elif isinstance(e, CutOff):
            rows += (_CUT_OFF, e.qubit, 0, 0, 0, 0, 0)
            seconds.append(0.0)
        else:
            rows += (_ATTEMPTED, len(links), e.pairs, 0, 0, 0, 0)
            seconds.append(e.seconds)
            links.append(e.link)
    return pb.RuleEvents(rows=rows, seconds=seconds, links=links)


def events_from_proto(message: pb.RuleEvents) -> list[Event]:
    events: list[Event] = []
    for (kind, *row), seconds in zip(unflatten(message.rows, 7), message.seconds[:], strict=True):
        if kind == _BORN:
            rule, serial, qubit, action, basis, outcome = row
            events.append(
                Born(rule, serial, qubit, seconds, _ACTIONS[action], _BASES[basis], outcome)
            )
        elif kind == _SWAPPED:
            events.append(Swapped(row[0], row[1], row[2], seconds))
        elif kind == _CUT_OFF:
            events.append(CutOff(row[0]))
        else:
            events.append(Attempted(message.links[row[0]], row[1], seconds))
    return events
