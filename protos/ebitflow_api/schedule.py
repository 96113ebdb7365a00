"""A node's schedule as typed data. `v1/control.proto` gives each field's meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self, cast

from ebitflow_api.v1 import control_pb2 as pb

Op = Literal["generate", "swap", "purify"]
Use = Literal["step", "deliver", "probe"]


@dataclass(frozen=True, slots=True)
class Flow:
    """Pairs on their way from the step that makes them to one use."""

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


@dataclass(frozen=True, slots=True)
class Step:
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
        message = pb.Schedule(
            epoch=self.epoch, tick_s=self.tick_s, t_cut_s=self.t_cut_s, peers=self.peers
        )
        for step in self.steps:
            message.steps.add(**{name: getattr(step, name) for name in Step.__slots__})
        for flow in self.flows:
            message.flows.add(**{name: getattr(flow, name) for name in Flow.__slots__})
        return message

    @classmethod
    def from_proto(cls, message: pb.Schedule) -> Self:
        """Convert without checking: the executor decides whether it can run a schedule."""
        steps = tuple(
            Step(s.id, cast(Op, s.op), tuple(s.inputs), tuple(s.outputs), s.link)
            for s in message.steps
        )
        flows = tuple(_flow(flow) for flow in message.flows)
        return cls(
            message.epoch, message.tick_s, message.t_cut_s, steps, flows, dict(message.peers)
        )


def _flow(message: pb.Flow) -> Flow:
    fields: dict[str, Any] = {name: getattr(message, name) for name in Flow.__slots__}
    fields["ends"] = tuple(message.ends)
    return Flow(**fields)
