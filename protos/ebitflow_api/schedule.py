"""A node's schedule as typed data. `v1/control.proto` gives each field's meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal, NamedTuple, Self, cast

from ebitflow_api.v1 import control_pb2 as pb

Op = Literal["generate", "swap", "purify"]
Use = Literal["step", "deliver", "probe"]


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
        message = pb.Schedule(
            epoch=self.epoch, tick_s=self.tick_s, t_cut_s=self.t_cut_s, peers=self.peers
        )
        for step in self.steps:
            message.steps.add(**step._asdict())
        for flow in self.flows:
            # Most flows feed a step, and leave the fields of a delivery empty.
            fields = Flow._fields if flow.use == "deliver" else _BEFORE_DELIVERY
            message.flows.add(**dict(zip(fields, flow, strict=False)))
        return message

    @classmethod
    def from_proto(cls, message: pb.Schedule) -> Self:
        """Convert without checking: the executor decides whether it can run a schedule."""
        steps = tuple(
            Step(s.id, cast(Op, s.op), tuple(s.inputs), tuple(s.outputs), s.link)
            for s in message.steps
        )
        flows = tuple(Flow._make((f.id, tuple(f.ends), *_AFTER_ENDS(f))) for f in message.flows)
        return cls(
            message.epoch, message.tick_s, message.t_cut_s, steps, flows, dict(message.peers)
        )


_BEFORE_DELIVERY = Flow._fields[: Flow._fields.index("request")]
_AFTER_ENDS = attrgetter(*Flow._fields[2:])
