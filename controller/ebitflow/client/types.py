"""What the client returns. `controller.proto` explains every field."""

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

from ebitflow_api.v1 import controller_pb2 as pb

RequestState = Literal["planning", "active", "blocked", "closed", "completed", "expired"]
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
    unit: Literal["bits", "pairs"]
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


@dataclass(frozen=True)
class NodeStatus:
    name: str
    state: Literal["up", "down", "suspended", "drained"]
    address: str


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
    return typed(
        RequestStatus,
        message,
        message.terms,
        unit=pb.Unit.Name(message.terms.unit).removeprefix("UNIT_").lower(),
        state=pb.RequestState.Name(message.state).removeprefix("REQUEST_STATE_").lower(),
        protocols=tuple(typed(ProtocolStatus, protocol) for protocol in message.protocols),
    )


def network_status(message: pb.NetworkStatus) -> NetworkStatus:
    return typed(
        NetworkStatus,
        message,
        nodes=tuple(typed(NodeStatus, node) for node in message.nodes),
        links=tuple(typed(LinkStatus, link) for link in message.links),
    )
