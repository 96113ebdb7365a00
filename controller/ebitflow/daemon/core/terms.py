"""What a request asks for, checked once at the edge."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Self

from ebitflow.planner.model.goal import Goal, Unit
from ebitflow.planner.model.key import read_key_goal
from ebitflow.reading import fields
from ebitflow.reading.fields import FRACTION, Range
from ebitflow.topology.model import Topology
from ebitflow_api.errors import InputError
from ebitflow_api.messages import schedule as api
from ebitflow_api.v1 import controller_pb2 as pb

_UNITS: dict[int, Unit] = {pb.UNIT_BITS: "bits", pb.UNIT_PAIRS: "pairs", pb.UNIT_KEY: "key"}
_OPTIONAL = {
    "max_rate": Range(1e-9, 1e15),
    "weight": Range(1e-3, 1e3),
    "end_time_s": Range(0, 1e12),
    "target": Range(1e-9, 1e18),
}


@dataclass(frozen=True)
class Terms:
    """`controller.proto` gives each field's meaning."""

    source: str
    destination: str
    unit: Unit = "bits"
    min_fidelity: float = 0.0
    guaranteed_rate: float = 0.0
    max_rate: float | None = None
    weight: float = 1.0
    end_time_s: float | None = None
    target: float | None = None
    idempotency_key: str = ""
    measure: str = ""
    bias: float | None = None
    block_pairs: int | None = None
    epsilon: float | None = None

    @cached_property
    def goal(self) -> Goal:
        """The same in both directions, so that they share one pool."""
        a, b = sorted((self.source, self.destination))
        key = read_key_goal(self.unit, self.measure, self.block_pairs, self.epsilon)
        return Goal(a, b, self.unit, self.min_fidelity, bool(self.measure), key)

    @classmethod
    def from_proto(cls, message: pb.Terms, topology: Topology) -> Self:
        source, destination = topology.end_nodes(
            fields.name(message.source, "source"), fields.name(message.destination, "destination")
        )
        if message.unit not in _UNITS:
            raise InputError(f"unit is {message.unit}; write UNIT_BITS, UNIT_PAIRS or UNIT_KEY")
        key = message.idempotency_key
        terms = cls(
            source,
            destination,
            _UNITS[message.unit],
            fields.number(message.min_fidelity, "min_fidelity", FRACTION),
            fields.number(message.guaranteed_rate, "guaranteed_rate", Range(0, 1e15)),
            idempotency_key=key and fields.name(key, "idempotency_key"),
            measure=message.measure or ("random" if message.unit == pb.UNIT_KEY else ""),
            bias=message.bias if message.HasField("bias") else None,
            block_pairs=message.block_pairs if message.HasField("block_pairs") else None,
            epsilon=message.epsilon if message.HasField("epsilon") else None,
            **{
                field.name: fields.number(value, field.name, _OPTIONAL[field.name])
                for field, value in message.ListFields()
                if field.name in _OPTIONAL
            },
        )
        if terms.unit == "pairs" and terms.min_fidelity <= 0.5:
            raise InputError("a request for pairs needs a min_fidelity above 0.5, such as 0.9")
        if terms.max_rate is not None and terms.guaranteed_rate > terms.max_rate:
            raise InputError("guaranteed_rate is above max_rate")
        if terms.measure not in ("", *api.MEASURES):
            raise InputError(f"measure is {terms.measure[:40]!r}; write X, Y, Z or random")
        if terms.bias is not None and terms.measure != "random":
            raise InputError("a bias needs measure to be random")
        if terms.bias is not None and not 0 < terms.bias < 1:
            raise InputError(f"bias is {terms.bias:g}; write the chance of Z, above 0 and below 1")
        read_key_goal(terms.unit, terms.measure, terms.block_pairs, terms.epsilon)
        return terms

    def for_end(
        self, node: str, request: str, owner: str, contrast: float, *, is_agreed: bool
    ) -> api.Terms:
        partner = self.destination if node == self.source else self.source
        if not is_agreed:
            return api.Terms(request, partner, owner, is_agreed=False)
        target = self.target or math.inf
        return api.Terms(
            request,
            partner,
            owner,
            measure=self.measure,
            bias=self.bias or 0.5,
            target_pairs=target if self.unit != "bits" else math.inf,
            target_bits=target if self.unit == "bits" else math.inf,
            end_time_s=self.end_time_s or math.inf,
            contrast=contrast,
        )

    def to_proto(self) -> pb.Terms:
        values = asdict(self)
        values["unit"] = pb.Unit.Value(f"UNIT_{self.unit.upper()}")
        return pb.Terms(**values)
