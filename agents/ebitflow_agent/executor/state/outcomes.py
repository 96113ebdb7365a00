"""What one agent tells another in a round.

`peer.proto` gives each table's columns. Rows are plain tuples, and are unpacked into names where
they are read: a named tuple takes ten times as long to make, and there are several for each pair.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from ebitflow_api.messages.rows import flatten, unflatten
from ebitflow_api.messages.schedule import MAX_COUNT, is_promise
from ebitflow_api.v1 import peer_pb2 as pb

Made = tuple[int, int, int, int, int, int]
Stretch = tuple[int, int, int, int, int]
"""Pairs that swaps have joined: one swap, or as a track all from the sender to a run's end."""
Purify = tuple[int, int, int, int, int, int, int]
Entry = tuple[int, bool, float, float]
"""A pair and whether it is refused. A verdict that accepts it adds its fidelity and bits."""
MOST_UNITS = 2**60
"""Of a time or a wear in a row, so that sums of them still fit the wire."""
_REFUSAL_ON_WIRE = (-1.0, 0.0)


class AgreementMessage(NamedTuple):
    """What one end of a request tells the other about its pairs: a `Statement` on the wire."""

    request: str
    session: int
    to_session: int
    pairs: int
    bits: float
    refuted_bits: float
    is_stopped: bool
    asks: bool
    heard: int
    made: int
    first: int
    entries: list[Entry]
    declined: list[int]
    unused_index: int = 0
    skipped: int = 0

    def is_in_range(self) -> bool:
        counts = (self.session, self.heard, self.made, self.first, self.unused_index)
        return (
            all(0 <= count < MAX_COUNT for count in counts)
            and 0 <= self.skipped <= self.pairs < MAX_COUNT
            and 0 <= self.bits < MAX_COUNT
            and abs(self.refuted_bits) < MAX_COUNT
            and all(
                pair >= 0 and is_promise(fidelity, bits) for pair, _, fidelity, bits in self.entries
            )
        )

    def to_proto(self) -> pb.Statement:
        columns: dict[str, Any] = {
            "entries": [entry[0] for entry in self.entries],
            "promises": flatten(
                _REFUSAL_ON_WIRE if is_refused else (fidelity, bits)
                for _, is_refused, fidelity, bits in self.entries
            ),
        }
        return pb.Statement(**self._asdict() | columns)

    @classmethod
    def from_proto(cls, message: pb.Statement) -> Self:
        promises = message.promises[:]
        rows = zip(message.entries[:], promises[::2], promises[1::2], strict=True)
        entries = [
            (pair, True, 0.0, 0.0)
            if (fidelity, bits) == _REFUSAL_ON_WIRE
            else (pair, False, fidelity, bits)
            for pair, fidelity, bits in rows
        ]
        lists = {"entries": entries, "declined": message.declined[:]}
        return cls._make([lists.get(name, getattr(message, name)) for name in cls._fields])


class SharesMessage(NamedTuple):
    """Which table of shares one end of a carrier runs: a row of `shares` on the wire."""

    carrier: int
    digest: int
    epoch: int
    to_epoch: int
    is_first: int
    asks: int


@dataclass(slots=True)
class Outcomes:
    made: list[Made] = field(default_factory=list)
    purify: list[Purify] = field(default_factory=list)
    verdicts: list[tuple[int, int]] = field(default_factory=list)
    probes: list[tuple[int, int]] = field(default_factory=list)
    drops: list[int] = field(default_factory=list)
    credits: list[int] = field(default_factory=list)
    tracks: list[Stretch] = field(default_factory=list)
    checks: list[tuple[int, int, int]] = field(default_factory=list)
    statements: list[AgreementMessage] = field(default_factory=list)
    sent_s: float | None = None
    has_reset: bool = False
    swaps: list[Stretch] = field(default_factory=list)
    shares: list[SharesMessage] = field(default_factory=list)

    def later_by(self, skew_s: float) -> Self:
        """With its times as a clock would read them that is this far ahead of the sender's."""
        us = int(skew_s * 1e6)
        return replace(
            self,
            made=[(*row[:3], row[3] + us, *row[4:]) for row in self.made],
            purify=[(*row[:4], row[4] + us, *row[5:]) for row in self.purify],
            tracks=[(*row[:2], row[2] + us, *row[3:]) for row in self.tracks],
            swaps=[(*row[:2], row[2] + us, *row[3:]) for row in self.swaps],
            sent_s=None if self.sent_s is None else self.sent_s + skew_s,
        )

    def to_proto(self) -> pb.Outcomes:
        return pb.Outcomes(
            made=flatten(self.made),
            purify=flatten(self.purify),
            verdicts=flatten(self.verdicts),
            probes=flatten(self.probes),
            drops=self.drops,
            credits=self.credits,
            tracks=flatten(self.tracks),
            checks=flatten(self.checks),
            statements=[statement.to_proto() for statement in self.statements],
            sent_s=self.sent_s,
            has_reset=self.has_reset,
            swaps=flatten(self.swaps),
            shares=flatten(self.shares),
        )

    @classmethod
    def from_proto(cls, message: pb.Outcomes) -> Self:
        """Raises ValueError on a short row, or on a figure that cannot be."""
        made, purify = unflatten(message.made, 6), unflatten(message.purify, 7)
        tracks, checks = unflatten(message.tracks, 5), unflatten(message.checks, 3)
        probes, swaps = unflatten(message.probes, 2), unflatten(message.swaps, 5)
        stretches = tracks + swaps
        if not (
            all(0 <= row[4] < 3 and 0 <= row[5] < 4 for row in made)
            and all(0 <= row[5] < 3 and 0 <= row[6] < 2 for row in purify)
            and all(0 <= row[3] < 4 for row in stretches)
            and all(0 <= row[1] < 2 for row in probes)
        ):
            raise ValueError("unknown twirl, correction or outcome")
        if not (
            all(row[1] >= 0 and abs(row[3]) <= MOST_UNITS for row in made)
            and all(row[2] >= 0 and abs(row[4]) <= MOST_UNITS for row in purify)
            and all(abs(row[2]) <= MOST_UNITS and abs(row[4]) <= MOST_UNITS for row in stretches)
            and abs(message.sent_s) < 1e12
        ):
            raise ValueError("an id, a time or a wear is out of range")
        return cls(
            made,
            purify,
            unflatten(message.verdicts, 2),
            probes,
            message.drops[:],
            message.credits[:],
            tracks,
            checks,
            [AgreementMessage.from_proto(statement) for statement in message.statements],
            message.sent_s if message.HasField("sent_s") else None,
            message.has_reset,
            swaps,
            [SharesMessage._make(row) for row in unflatten(message.shares, 6)],
        )
