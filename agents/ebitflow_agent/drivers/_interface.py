"""What an agent asks of a device, and what the device answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from ebitflow_agent.drivers._gates import Basis, Gate

SWAP_FAILED = -1


class DeviceError(Exception):
    """A batch may or may not have run. The agent writes its pairs off and tries the next one."""


class Handover(NamedTuple):
    """A qubit that leaves the memory for an application."""

    qubit: int
    pair: int
    request: str
    protocol: str


class Herald(NamedTuple):
    """New pairs in the state Phi+. Both ends of the link get the same serial numbers."""

    link: str
    first_serial: int
    """Of the first pair; the others count up. A link never uses a serial again."""
    qubits: Sequence[int]
    """This device's handles for its halves. A device never uses a handle again."""
    time_s: float


@dataclass(slots=True)
class Batch:
    """One tick's operations, to be done field by field and each list in order.

    A qubit that has expired is no error: its outcomes are arbitrary.
    """

    gates: list[tuple[int, Gate]] = field(default_factory=list)
    swaps: list[tuple[int, int]] = field(default_factory=list)
    """Bell measurements. Both qubits are freed."""
    purifications: list[tuple[int, int]] = field(default_factory=list)
    """(kept, spent): a CNOT from kept to spent, then spent is measured in Z and freed."""
    measurements: list[tuple[int, Basis]] = field(default_factory=list)
    """The qubit is freed."""
    handovers: list[Handover] = field(default_factory=list)
    releases: list[int] = field(default_factory=list)
    generate: dict[str, int] = field(default_factory=dict)
    """How many pairs each link may store until the next batch. Only its first end asks."""


@dataclass(slots=True)
class Result:
    """The outcomes of a batch in its order, and the news since the batch before."""

    time_s: float
    swaps: Sequence[int] = ()
    """The Pauli that restores Phi+ (0 for none, or Gate.X, Gate.Y, Gate.Z), or SWAP_FAILED."""
    purifications: Sequence[int] = ()
    """0 or 1."""
    measurements: Sequence[int] = ()
    """0 for the eigenvalue +1, and 1 for -1."""
    heralds: Sequence[Herald] = ()
    offered: Mapping[str, int] = field(default_factory=dict)
    """For each link in the previous batch's `generate`, the pairs that it heralded since,
    whether they were stored or not. This is how link rates are measured."""


@dataclass(frozen=True)
class DriverConfig:
    node: str
    options: Mapping[str, str]
    """From the agent's `--option KEY=VALUE` flags."""
    tls: Path | None = None
    """The folder of the node's certificate, for a driver that calls its device over a network."""


class Driver(ABC):
    """A device. Register a subclass under the entry point group `ebitflow.drivers`.

    async with MyDriver(DriverConfig("Delft", {})) as driver:
        result = await driver.execute(Batch(generate={"Delft-Leiden": 10}))
    """

    speed: float = 1.0
    """Device seconds per wall-clock second. Only an emulation runs at another speed than 1."""

    def __init__(self, config: DriverConfig) -> None:
        self.config = config

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        return None

    @abstractmethod
    def time_s(self) -> float:
        """Return the device time, which all nodes share to within a tick. Must not block."""

    @abstractmethod
    async def execute(self, batch: Batch) -> Result:
        """Run a batch, or raise DeviceError."""
