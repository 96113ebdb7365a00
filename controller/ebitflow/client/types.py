"""What the client returns. `controller.proto` explains every field."""

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from ebitflow.keyrate.outlook import KeyForecast
from ebitflow_api.v1 import controller_pb2 as pb
from ebitflow_api.v1.pairs_pb2 import PairBatch

RequestState = Literal["planning", "active", "blocked", "closed", "completed", "expired"]
Unit = Literal["bits", "pairs", "key"]
Measure = Literal["X", "Y", "Z", "random"]
_Typed = TypeVar("_Typed")


@dataclass(frozen=True)
class ProtocolStatus:
    id: str
    rate_hz: float
    fidelity: float
    bits_per_pair: float
    route: tuple[str, ...]
    links: tuple[str, ...]
    purifications: int


@dataclass(frozen=True)
class RequestStatus:
    id: str
    source: str
    destination: str
    unit: Unit
    min_fidelity: float
    guaranteed_rate: float
    max_rate: float | None
    weight: float
    end_time_s: float | None
    target: float | None
    idempotency_key: str
    owner: str
    state: RequestState
    reason: str
    epoch: int
    improving: bool
    guarantee_broken: bool
    guarantee_breaks: int
    planned_bps: float
    planned_rate_hz: float
    planned_fidelity: float | None
    protocols: tuple[ProtocolStatus, ...]
    delivered_pairs: int
    promised_bits: float
    delivered_bps: float | None
    delivered_fidelity: float | None
    opened_time_s: float
    measure: Measure | None
    bias: float | None
    count_is_final: bool
    measured_fidelity: float | None
    measured_fidelity_error: float | None
    measured_bps: float | None
    measured_bps_error: float | None
    promise_refuted: bool
    refuted_bits: float
    count_in_doubt: bool
    block_pairs: int | None
    epsilon: float | None
    key: KeyForecast | None


@dataclass(frozen=True)
class NodeStatus:
    name: str
    state: Literal["up", "down", "suspended", "drained"]
    address: str
    features: tuple[str, ...]
    p2: float
    excess_noise: float
    device_fault: str
    failed_calls: int | None
    clock_steps: int | None
    clock_skew_s: float | None
    lacks_rules: bool


@dataclass(frozen=True)
class LinkStatus:
    id: str
    a: str
    b: str
    state: Literal["up", "down", "unreachable", "drained"]
    rate_hz: float
    fidelity: float
    errors: tuple[float, float, float]
    used_hz: float


@dataclass(frozen=True)
class NetworkStatus:
    epoch: int
    strategy: str
    state_model: str
    policy: str
    broker_connected: bool
    dropped_telemetry: int
    nodes: tuple[NodeStatus, ...]
    links: tuple[LinkStatus, ...]


@dataclass(frozen=True)
class Pair:
    id: int
    """The same at both ends."""
    fidelity: float
    """As promised by the plan."""
    partner: str
    index: int | None = None
    """Its place among the request's pairs, from 0. None from an agent that is too old to count."""
    basis: Literal["X", "Y", "Z"] | None = None
    outcome: int | None = None
    """0 or 1. The ends of a perfect pair agree in X and Z, and differ in Y."""
    qubit: int | None = None
    """The driver's handle, if the pair was not measured."""
    age_s: float | None = None
    """Of that qubit when the agent sent this."""
    measure: Measure | None = None
    """The rule by which this end's agent chose `basis`. None also if it is too old to say."""
    bias: float | None = None
    """Its chance of Z, if that rule is "random"."""
    driver_revision: int | None = None
    """Of the driver that measured it, if its agent says. At 1, a lost qubit may pass unnoticed."""


def pairs_of(batch: PairBatch) -> list[Pair]:
    if not batch.record:
        return [Pair(p.id, p.fidelity, p.partner) for p in batch.pairs]
    measure = batch.terms.measure or None
    bias = batch.terms.bias if measure == "random" else None
    terms = (measure, bias, batch.terms.driver_revision or None)
    return [
        Pair(p.id, p.fidelity, p.partner, p.index, p.basis, p.outcome, None, None, *terms)  # type: ignore[arg-type]
        if p.basis
        else Pair(p.id, p.fidelity, p.partner, p.index, qubit=p.qubit, age_s=p.age_s)
        for p in batch.pairs
    ]


def typed(kind: type[_Typed], *messages: Any, **given: Any) -> _Typed:
    """Fill the fields that are not given from those of the same name in `messages`."""
    values = {}
    for message in messages:
        for field in message.DESCRIPTOR.fields:
            value = getattr(message, field.name)
            if field.is_repeated:
                value = tuple(value)
            elif field.has_presence and not message.HasField(field.name):
                value = None
            values[field.name] = value
    values |= given
    return kind(**{field.name: values[field.name] for field in fields(kind)})  # type: ignore[arg-type]


def request_status(message: pb.RequestStatus) -> RequestStatus:
    unit = pb.Unit.Name(message.terms.unit).removeprefix("UNIT_").lower()
    return typed(
        RequestStatus,
        message,
        message.terms,
        unit="key" if message.HasField("key") else unit,
        state=pb.RequestState.Name(message.state).removeprefix("REQUEST_STATE_").lower(),
        measure=message.terms.measure or None,
        key=typed(KeyForecast, message.key) if message.HasField("key") else None,
        protocols=tuple(typed(ProtocolStatus, protocol) for protocol in message.protocols),
    )


def network_status(message: pb.NetworkStatus) -> NetworkStatus:
    return typed(
        NetworkStatus,
        message,
        nodes=tuple(typed(NodeStatus, node) for node in message.nodes),
        links=tuple(typed(LinkStatus, link) for link in message.links),
    )
