"""What a simulated physical layer offers, to the testbed process and to virtual time."""

from collections.abc import Collection, Sequence
from typing import Protocol

from ebitflow_agent.drivers import Batch, Event, ReservedPair, Result
from ebitflow_agent.testbed.ledger import Ledger

News = ReservedPair | list[Event]
"""A new pair, or what the rules of a device have done."""


class PhysicalLayer(Protocol):
    """The devices of all nodes, with no clock of their own.

    Its caller goes forward in time, and takes every `step` that is due before an `execute`.
    """

    ledger: Ledger

    @property
    def raw_pairs(self) -> int:
        """How many its links have stored so far."""

    @property
    def nodes(self) -> Collection[str]: ...

    def next_event_s(self) -> float:
        """When it next has something to do by itself, or infinity."""

    def step(self) -> Sequence[tuple[str, News]]:
        """Do that, and return the news by node. Both ends hear of a new pair."""

    def execute(self, node: str, batch: Batch, now_s: float) -> Result:
        """The result's time is later than `now_s` by as long as the gates take."""

    def set_link(
        self,
        link_id: str,
        rate_hz: float | None = None,
        errors: tuple[float, float, float] | None = None,
    ) -> None:
        """Change a link. A figure that is left out returns to the topology's."""
