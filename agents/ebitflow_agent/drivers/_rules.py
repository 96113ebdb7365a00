"""The rules that an agent installs in a device, and what the device reports. See docs/rules.md."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ebitflow_agent.drivers._gates import Basis, Gate


class Reservation(NamedTuple):
    """Qubits that are set aside for a link, which fills them with no further asking.

    It heralds a pair whenever both ends have a reservation of this id with a qubit free. A qubit
    is taken from its pair's birth until it is measured, released or handed over.
    """

    id: int
    link: str
    qubits: int
    """The most that it holds at this end. It never takes more than the memory has free."""
    share: float
    """The most of the link's attempts that it gets, as a fraction. Both ends state the same."""


@dataclass(frozen=True, slots=True)
class Measurement:
    """How an end chooses the basis for a qubit that it measures at birth."""

    basis: Basis | None
    """None to draw Z with the chance `bias` and else X, from a source that nobody can predict."""
    bias: float = 0.5
    probe_share: float = 0.0
    probe_window_s: float = 0.0
    """This share of device time, in windows of this length, gives probes in a common basis."""


@dataclass(frozen=True, slots=True)
class LinkRule:
    """What becomes of one reservation's pairs. With no queue and no measurement they are kept."""

    id: int
    reservation: Reservation
    id_base: int = 0
    """A pair's id is this plus its serial. Both ends draw from the id, and so draw the same."""
    probe_share: float = 0.0
    """The part of its pairs that test the link. Nothing below applies to those."""
    gates: tuple[tuple[Gate, ...], ...] = ((), (), ())
    """What is applied at birth, by the pair's id modulo 3."""
    queue: int | None = None
    measurement: Measurement | None = None
    frame_s: float = 0.0
    """Device time is cut into frames of this length. With 0 the reservation always stands."""
    turns: tuple[float, ...] = ()
    """The starts and ends of the times at which it stands, as rising fractions of a frame."""


@dataclass(frozen=True, slots=True)
class Queue:
    id: int
    cutoff_s: float
    """A qubit is released once it has waited here this long, or at the age `max_age_s`."""
    max_age_s: float
    is_newest_first: bool = False


@dataclass(frozen=True, slots=True)
class SwapRule:
    """Swaps whenever each of two queues holds a qubit."""

    left: Queue
    right: Queue
    moved_qubits: float = 0.0
    """If link rules feed both queues: each qubit that waits in one moves this many from its
    reservation to the other's. Below zero they move the other way."""


@dataclass(frozen=True, slots=True)
class Rules:
    """All that one node does by itself."""

    version: int = 0
    t_cut_s: float = float("inf")
    """An operation that ends when a qubit is this old has lost it."""
    links: tuple[LinkRule, ...] = ()
    swaps: tuple[SwapRule, ...] = ()


class Enqueue(NamedTuple):
    """A kept qubit that the agent gives to a queue, as after a purification."""

    qubit: int
    queue: int
    born_s: float


class Action(IntEnum):
    """What a link rule did with a new qubit."""

    KEPT = 0
    """It is the agent's, until the agent has it measured, handed over, queued or released."""
    QUEUED = 1
    MEASURED = 2
    END_PROBE = 3
    """It was measured in a window for probes."""
    LINK_PROBE = 4
    LOST = 5
    """It was to be measured, but was gone by then."""


@dataclass(slots=True)
class Born:
    """A new pair. Serials and handles are as in `Herald`."""

    rule: int
    serial: int
    qubit: int
    time_s: float
    action: Action
    basis: Basis = Basis.Z
    outcome: int = 0
    """These two count only if it was measured."""


@dataclass(slots=True)
class Swapped:
    left: int
    right: int
    """The qubits, from the rule's left queue and from its right one."""
    correction: int
    """As in `Result.swaps`. It is SWAP_FAILED too if a qubit was lost."""
    time_s: float
    """When the swap began."""


@dataclass(slots=True)
class CutOff:
    """The device has released a queued qubit: its time was up, or its queue is gone."""

    qubit: int


@dataclass(slots=True)
class Attempted:
    """A link gave this many pairs while it attempted for this long at its full rate."""

    link: str
    pairs: int
    seconds: float


Event = Born | Swapped | CutOff | Attempted
