"""What an agent asks of a device, and what the device answers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from ebitflow_agent.drivers._gates import Basis, Gate
from ebitflow_agent.drivers._rules import Enqueue, Event, Reservation, Rules

SWAP_FAILED = -1


class DeviceError(Exception):
    """A batch may or may not have run. The agent releases its qubits and tries the next one."""


class Handover(NamedTuple):
    """A qubit that leaves the memory for an application."""

    qubit: int
    pair: int
    request: str
    protocol: str


class Readout(NamedTuple):
    """A qubit, measured in this batch or an earlier one, whose outcome goes to an application."""

    qubit: int
    pair: int
    request: str
    protocol: str
    correction: int
    """The Pauli that it would have needed first. The agent has allowed for it in the outcome."""


class Herald(NamedTuple):
    """New pairs in the state Phi+. Both ends of the link get the same serial numbers."""

    link: str
    first_serial: int
    """Of the first pair; the others count up. A link never uses a serial again."""
    qubits: Sequence[int]
    """This device's handles for its halves. A device never uses a handle again."""
    time_s: float


class ReservedPair(NamedTuple):
    """A new pair in the state Phi+. Serials and handles are as in `Herald`."""

    reservation: int
    serial: int
    qubit: int
    time_s: float
    """Of its birth."""


@dataclass(slots=True)
class Batch:
    """One call's operations, to be done field by field and each list in order.

    A qubit that is gone is no error. Name it in `Result.lost`, or make its outcomes random.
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
    reservations: Sequence[Reservation] | None = None
    """Replaces all of this node's, and None keeps them. Only a `ReservingDriver` gets any."""
    readouts: list[Readout] = field(default_factory=list)
    """They ask for nothing. A device may keep accounts by them, as the testbed does."""
    reset: bool = False
    """Before all else, free every qubit, and forget any rules and the heralds not yet told."""
    repeat_heralds: bool = False
    """The last call failed: list again all heralds from the last batch without this flag on."""
    rules: Rules | None = None
    """Replaces all of this node's, and None keeps them. Only a `RuleDriver` gets any."""
    enqueue: list[Enqueue] = field(default_factory=list)
    """Each goes into its queue after the batch's gates."""


@dataclass(slots=True)
class Result:
    """The outcomes of a batch in its order, and the news since the batch before."""

    time_s: float
    """When the operations were done."""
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
    attempted_s: Mapping[str, float] = field(default_factory=dict)
    """Only in answer to a batch that sets `reservations`: for each link, how long it has attempted
    pairs for them since the last such answer. Time at a part of its full rate counts in part."""
    lost: Sequence[int] = ()
    """The qubits that were gone when one of the batch's operations came to them."""
    rules_version: int = 0
    """Of the rules that the device runs after this batch, or 0 if it has none."""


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

    revision: int = 1
    """Of the contract that it keeps. Revision 2 adds `Batch.reset`, `Batch.repeat_heralds`, and
    that a lost qubit is named or gives random outcomes. Conformance only warns below it."""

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


def revision_of(stated: object) -> int:
    """A driver that is older than revisions may use `revision` for something of its own."""
    return stated if isinstance(stated, int) and 1 <= stated < 2**32 else 1


class ReservingDriver(Driver):
    """A device that keeps `Batch.reservations`, and tells of each pair as soon as it is born.

    That is what makes a few qubits that decay useful. It must still serve `Batch.generate`, for
    links whose other end cannot reserve.
    """

    @abstractmethod
    async def heralded(self) -> Sequence[ReservedPair]:
        """Wait for new pairs, and return each once, or raise DeviceError.

        The agent has one such call open at all times, also while it calls `execute`.
        """


class RuleDriver(ReservingDriver):
    """A device that runs `Batch.rules` by itself, as `RuleRunner` does, and reports afterwards.

    While it has rules, it tells of new pairs only through `reported`. The agent gives it some
    where the topology states the node's `rule_s`, and otherwise uses it as a `ReservingDriver`.
    """

    revision = 2

    @abstractmethod
    async def reported(self) -> Sequence[Event]:
        """Wait for events, and return each once and in order, or raise DeviceError.

        The agent has one such call open at all times, also while it calls `execute`.
        """
