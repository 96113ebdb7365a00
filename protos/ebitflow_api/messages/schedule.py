"""A node's schedule as typed data. `v1/control.proto` gives each field's meaning."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self, cast

from ebitflow_api.messages.rows import flatten, unflatten
from ebitflow_api.v1 import control_pb2 as pb

Op = Literal["generate", "swap", "purify"]
NodeOp = Literal[Op, "reserve", "run"]
Use = Literal["step", "run", "deliver", "probe", "share"]

RESERVATIONS = "reservations"
"""The feature of an agent that can run the steps "reserve" and "run"."""
TERMS = "terms"
"""The feature of an agent that keeps to `Schedule.terms`, and replays pairs."""
DIRECT = "direct"
"""The feature of an agent that keeps to `Step.route` and `Waiting.carrier`, and measures a link's
pairs at birth."""
RULES = "rules"
"""The feature of an agent whose device can run rules."""
MEASURES = ("X", "Y", "Z", "random")


class ScheduleError(Exception):
    """Why a node rejects a schedule."""


class Grade(NamedTuple):
    max_wear: float
    fidelity: float
    bits_per_pair: float


class Waiting(NamedTuple):
    cutoff_s: tuple[float, ...]
    wear_hz: tuple[float, ...] = (0.0, 0.0)
    share: float = 1.0
    rotate_late: bool = False
    measure_early: bool = False
    grades: tuple[Grade, ...] = ()
    newest_first: tuple[bool, ...] = (False, False)
    probe_window_s: float = 0.0
    carrier: int = 0
    max_rate_hz: float = 0.0
    burst: float = 0.0


class Allotment(NamedTuple):
    qubits: int
    share: float
    frame_s: float = 0.0
    windows: tuple[float, ...] = ()
    lean: float = 0.0


class Flow(NamedTuple):
    """Pairs on their way from the step that makes them to one use.

    A tuple, because a plan has thousands and they are made while a request waits.
    """

    id: int
    ends: tuple[str, str]
    maker: str
    taker: str
    use: Use
    rate_hz: float
    credits: int
    max_age_s: float
    twirl: bool = False
    rotation: str = "XYZ"
    request: str = ""
    protocol: str = ""
    fidelity: float = 0.0
    bits_per_pair: float = 0.0
    owner: str = ""
    waiting: Waiting | None = None
    """Only where qubits are reserved."""


_COLUMNS = Flow._fields[:-1]


class Step(NamedTuple):
    """A step that the node leads or has a part in, with its input and output flows by id."""

    id: str
    op: NodeOp
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    link: str = ""
    ends: tuple[str, ...] = ()
    allotment: Allotment | None = None
    route: tuple[str, ...] = ()


MAX_COUNT = 2**62
"""No index, or sum of bits, is as large."""


def is_promise(fidelity: float, bits: float) -> bool:
    """Whether a pair can have these. Rounding may take a perfect one just past 1."""
    return 0 <= fidelity < 1 + 1e-9 and 0 <= bits < 1 + 1e-9


class Terms(NamedTuple):
    """What the two ends of a request keep to."""

    request: str
    partner: str
    owner: str = ""
    is_agreed: bool = True
    measure: str = ""
    bias: float = 0.5
    target_pairs: float = math.inf
    target_bits: float = math.inf
    end_time_s: float = math.inf
    counted_pairs: int = 0
    counted_bits: float = 0.0
    refuted_bits: float = 0.0
    contrast: float = 1.0
    unused_index: int = 0
    skipped: int = 0

    @property
    def frozen(self) -> tuple[str, str, str, float]:
        """What decides who may know its outcomes. An agent keeps to the first that it learns."""
        return self.partner, self.owner, self.measure, self.bias


@dataclass(frozen=True, slots=True)
class Schedule:
    """One node's part of the plan."""

    epoch: int
    tick_s: float
    t_cut_s: float
    steps: tuple[Step, ...] = ()
    flows: tuple[Flow, ...] = ()
    peers: Mapping[str, str] = field(default_factory=dict)
    terms: tuple[Terms, ...] = ()
    probe_shares: Mapping[str, float] = field(default_factory=dict)
    rules_on_device: bool = False

    def to_proto(self) -> pb.Schedule:
        columns: dict[str, Any] = dict(zip(_COLUMNS, zip(*self.flows, strict=True), strict=False))
        columns["ends"] = flatten(columns.get("ends", ()))
        message = pb.Schedule(
            epoch=self.epoch,
            tick_s=self.tick_s,
            t_cut_s=self.t_cut_s,
            # A message in place of the dictionary would be built and then copied.
            flows=cast(pb.Flows, columns),
            peers=self.peers,
            probe_shares=self.probe_shares,
            rules_on_device=self.rules_on_device,
            terms=[pb.EndTerms(**terms._asdict()) for terms in self.terms],
        )
        for key, op, inputs, outputs, link, ends, allotment, route in self.steps:
            step = message.steps.add(id=key, op=op, inputs=inputs, outputs=outputs, link=link)
            if ends:
                step.ends.extend(ends)
                step.route.extend(route)
            if allotment:
                step.allotment.CopyFrom(pb.Allotment(**allotment._asdict()))
        for flow in self.flows:
            if flow.waiting:
                grades = [pb.Grade(**grade._asdict()) for grade in flow.waiting.grades]
                message.waiting.add(flow=flow.id, **flow.waiting._asdict() | {"grades": grades})
        return message

    @classmethod
    def from_proto(cls, message: pb.Schedule) -> Self:
        """Raises ScheduleError on uneven columns. The executor checks all the rest."""
        steps = tuple(map(_step, message.steps))
        columns = {name: getattr(message.flows, name)[:] for name in _COLUMNS}
        waiting = {entry.flow: _waiting(entry) for entry in message.waiting}
        columns["waiting"] = [waiting.get(key) for key in columns["id"]]
        try:
            columns["ends"] = unflatten(columns["ends"], 2)
            flows = tuple(map(Flow._make, zip(*columns.values(), strict=True)))
        except ValueError:
            raise ScheduleError("the columns of its flows differ in length") from None
        terms = tuple(Terms(*(getattr(t, name) for name in Terms._fields)) for t in message.terms)
        peers, shares = dict(message.peers), dict(message.probe_shares)
        return cls(
            message.epoch,
            message.tick_s,
            message.t_cut_s,
            steps,
            flows,
            peers,
            terms,
            shares,
            message.rules_on_device,
        )


def _step(step: pb.Step) -> Step:
    allotment = None
    if step.HasField("allotment"):
        given = step.allotment
        allotment = Allotment(
            given.qubits, given.share, given.frame_s, tuple(given.windows), given.lean
        )
    inputs, outputs, ends = tuple(step.inputs[:]), tuple(step.outputs[:]), tuple(step.ends[:])
    return Step(
        step.id,
        cast(NodeOp, step.op),
        inputs,
        outputs,
        step.link,
        ends,
        allotment,
        tuple(step.route[:]),
    )


def _waiting(entry: pb.Waiting) -> Waiting:
    return Waiting(
        tuple(entry.cutoff_s),
        tuple(entry.wear_hz),
        entry.share,
        entry.rotate_late,
        entry.measure_early,
        tuple(Grade(g.max_wear, g.fidelity, g.bits_per_pair) for g in entry.grades),
        tuple(entry.newest_first),
        entry.probe_window_s,
        entry.carrier,
        entry.max_rate_hz,
        entry.burst,
    )
