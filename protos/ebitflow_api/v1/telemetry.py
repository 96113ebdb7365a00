"""The MQTT topics and their JSON messages."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ebitflow_api.names import token

NODES = "ebitflow/v1/nodes"
AUDIT_TOPIC = "ebitflow/v1/audit"

Count = Annotated[int, Field(ge=0, le=10**15)]
Seconds = Annotated[float, Field(ge=1e-6, le=1e6)]


def report_topic(node: str) -> str:
    return f"{NODES}/{token(node)}/telemetry"


def status_topic(node: str) -> str:
    return f"{NODES}/{token(node)}/status"


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)


class LinkReport(_Message):
    """What a link's first end, by name order, measured since its last report."""

    link: str
    interval_s: Seconds
    """Device time that the report covers."""
    rate_hz: Annotated[float, Field(ge=0, le=1e12)]
    """Heralded pairs per second, whether they were stored or not."""
    fidelity: Annotated[float, Field(ge=0, le=1)] | None = None
    """From these probes alone, with readout errors left in. Null until each basis has a probe."""
    probes: tuple[Count, Count, Count] = (0, 0, 0)
    """Pairs that both ends measured in X, in Y and in Z."""
    mismatches: tuple[Count, Count, Count] = (0, 0, 0)
    """Those among them whose outcomes a perfect pair would not have given."""

    @model_validator(mode="after")
    def _mismatches_are_probes(self) -> Self:
        if any(bad > total for bad, total in zip(self.mismatches, self.probes, strict=True)):
            raise ValueError("more mismatches than probes")
        return self


class Report(_Message):
    """A node's measurements, on `report_topic`."""

    version: Literal[1] = 1
    node: str
    session: str
    """New at each start of the agent."""
    sequence: Count
    """Rises within a session, so that late and repeated reports can be told."""
    links: tuple[LinkReport, ...]


class Status(_Message):
    """On `status_topic`: online after connecting, and offline as the last will."""

    version: Literal[1] = 1
    node: str
    online: bool


class Tally(_Message):
    """The true errors of the pairs that one protocol delivered to one request."""

    request: str
    protocol: str
    errors: tuple[Count, Count, Count, Count]
    """How many pairs had the error I (none), X, Y and Z."""


class Audit(_Message):
    """What was really delivered since the last audit, on `AUDIT_TOPIC`. The testbed sends it."""

    version: Literal[1] = 1
    interval_s: Seconds
    tallies: tuple[Tally, ...]
