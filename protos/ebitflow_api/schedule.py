"""A node's schedule as typed data. `v1/control.proto` gives each field's meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self, cast

from ebitflow_api.rows import flatten, unflatten
from ebitflow_api.v1 import control_pb2 as pb

Op = Literal["generate", "swap", "purify"]
Use = Literal["step", "deliver", "probe"]


class ScheduleError(Exception):
    """Why a node rejects a schedule."""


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


class Step(NamedTuple):
    """A step that the node leads, with its input and output flows by id."""

    id: str
    op: Op
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    link: str = ""


@dataclass(frozen=True, slots=True)
class Schedule:
    """One node's part of the plan."""

    epoch: int
    tick_s: float
    t_cut_s: float
    steps: tuple[Step, ...] = ()
    flows: tuple[Flow, ...] = ()
    peers: Mapping[str, str] = field(default_factory=dict)

    def to_proto(self) -> pb.Schedule:
        columns: dict[str, Any] = dict(
            zip(Flow._fields, zip(*self.flows, strict=True), strict=False)
        )
        columns["ends"] = flatten(columns.get("ends", ()))
        message = pb.Schedule(
            epoch=self.epoch,
            tick_s=self.tick_s,
            t_cut_s=self.t_cut_s,
            flows=pb.Flows(**columns),
            peers=self.peers,
        )
        for key, op, inputs, outputs, link in self.steps:
            message.steps.add(id=key, op=op, inputs=inputs, outputs=outputs, link=link)
        return message

    @classmethod
    def from_proto(cls, message: pb.Schedule) -> Self:
        """Raises ScheduleError on uneven columns. The executor checks all the rest."""
        steps = tuple(
            Step(s.id, cast(Op, s.op), tuple(s.inputs[:]), tuple(s.outputs[:]), s.link)
            for s in message.steps
        )
        columns = {name: getattr(message.flows, name)[:] for name in Flow._fields}
        try:
            columns["ends"] = unflatten(columns["ends"], 2)
            flows = tuple(map(Flow._make, zip(*columns.values(), strict=True)))
        except ValueError:
            raise ScheduleError("the columns of its flows differ in length") from None
        return cls(
            message.epoch, message.tick_s, message.t_cut_s, steps, flows, dict(message.peers)
        )
