"""Checks what a driver returns, and turns it into plain Python values."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from operator import index
from typing import Any

from ebitflow_agent.drivers import (
    SWAP_FAILED,
    Action,
    Attempted,
    Basis,
    Batch,
    Born,
    CutOff,
    DeviceError,
    Event,
    Herald,
    ReservedPair,
    Result,
    Swapped,
)

_CORRECTIONS, _BITS = frozenset((SWAP_FAILED, 0, 1, 2, 3)), frozenset((0, 1))
_ACTIONS: dict[int, Action] = {action: action for action in Action}
_BASES: dict[int, Basis] = {basis: basis for basis in Basis}
_MOST_SERIAL, _MOST_HANDLE, _MOST_S = 2**62, 2**63, 1e12
_REMEMBERED = 4096
_WRONG_TYPE = (TypeError, ValueError, AttributeError)


class BadResult(DeviceError):
    """An answer that cannot be right. It counts as a failed call."""


@lru_cache(maxsize=4096)
def raw_id_base(link: str) -> int:
    """A new pair's id is this plus its serial."""
    return int.from_bytes(sha256(link.encode()).digest()[:8]) >> 3


def checked_time(time_s: Any, field: str) -> float:
    try:
        if -_MOST_S < time_s < _MOST_S:
            return float(time_s)
    except _WRONG_TYPE:
        pass
    raise BadResult(f"{field} is {time_s!r:.40}, which is no time in seconds")


def checked_outcomes(given: Any, count: int, allowed: frozenset[int], field: str) -> list[int]:
    try:
        if len(given) != count:
            raise BadResult(f"{field} has {len(given)} outcomes for {count} operations")
        if allowed.issuperset(given):
            return list(map(int, given))
        wrong = next(outcome for outcome in given if outcome not in allowed)
    except _WRONG_TYPE:
        raise BadResult(f"{field} is {given!r:.40}, which is no list of outcomes") from None
    raise BadResult(f"{field} has the outcome {wrong!r:.40}; it must be one of {sorted(allowed)}")


def _by_link(given: Any, field: str) -> Mapping[str, Any]:
    try:
        for link, figure in given.items():
            if not (isinstance(link, str) and 0 <= figure < math.inf):
                raise BadResult(f"{field} is {figure} for the link {link!r:.40}")
        return dict(given)
    except _WRONG_TYPE:
        raise BadResult(f"{field} is {given!r:.40}, which has no figure for each link") from None


def _handles(given: Any, field: str) -> list[int]:
    try:
        handles = list(map(index, given))
    except _WRONG_TYPE:
        raise BadResult(f"{field} is {given!r:.40}, which is no list of qubit handles") from None
    if handles and not -_MOST_HANDLE <= min(handles) <= max(handles) < _MOST_HANDLE:
        raise BadResult(f"{field} has a qubit handle of more than 64 bits")
    return handles


def checked_result(batch: Batch, given: object) -> Result:
    """All but the heralds, which `NewPairs` takes even from a result that is bad otherwise."""
    if not isinstance(given, Result):
        raise BadResult(f"execute() returned {given!r:.40}, and no Result")
    result = Result(checked_time(given.time_s, "Result.time_s"))
    # Most fields of most results are left at their defaults.
    if batch.swaps or given.swaps is not result.swaps:
        result.swaps = checked_outcomes(given.swaps, len(batch.swaps), _CORRECTIONS, "Result.swaps")
    if batch.purifications or given.purifications is not result.purifications:
        result.purifications = checked_outcomes(
            given.purifications, len(batch.purifications), _BITS, "Result.purifications"
        )
    if batch.measurements or given.measurements is not result.measurements:
        result.measurements = checked_outcomes(
            given.measurements, len(batch.measurements), _BITS, "Result.measurements"
        )
    if type(given.rules_version) is not int or given.rules_version:
        result.rules_version = _whole(given.rules_version, "Result.rules_version")
    if given.lost is not result.lost:
        result.lost = _handles(given.lost, "Result.lost")
    if not isinstance(given.offered, dict) or given.offered:
        result.offered = _by_link(given.offered, "Result.offered")
    if not isinstance(given.attempted_s, dict) or given.attempted_s:
        result.attempted_s = _by_link(given.attempted_s, "Result.attempted_s")
    return result


class _Recent:
    """The numbers that were seen last. All that one answer brings stay until after the next."""

    def __init__(self) -> None:
        self.newer: set[int] = set()
        self.older: set[int] = set()

    def make_room(self) -> None:
        if len(self.newer) > _REMEMBERED:
            self.older, self.newer = self.newer, set()

    def add_all(self, numbers: Sequence[int]) -> bool:
        """Return whether all were new."""
        newer, size = self.newer, len(self.newer)
        newer.update(numbers)
        return len(newer) == size + len(numbers) and self.older.isdisjoint(numbers)


class NewPairs:
    """Lets each of a device's pairs through once. Its methods add to `into`, and then may raise."""

    def __init__(self) -> None:
        self._handles, self._ids = _Recent(), _Recent()

    def take_heralds(self, given: Any, into: list[Herald], *, may_repeat: bool) -> None:
        if isinstance(given, tuple | list) and not given:
            return
        field, repeated = "Result.heralds", None
        self._handles.make_room()
        self._ids.make_room()
        for link, serial, qubits, time_s in _rows(given, field):
            if not isinstance(link, str):
                raise BadResult(f"{field} has the link {link!r:.40}, which is no text")
            serial, qubits = _serial(serial, field), _handles(qubits, field)
            herald = Herald(link, serial, qubits, checked_time(time_s, f"time_s in {field}"))
            first = raw_id_base(link) + serial
            if self._handles.add_all(qubits) & self._ids.add_all(range(first, first + len(qubits))):
                into.append(herald)
            else:
                repeated = herald
        if repeated and not may_repeat:
            place = f"pair {repeated.first_serial} of {repeated.link}"
            raise BadResult(f"{field} repeats a serial or a qubit's handle, at {place}")

    def take_reserved(self, given: Any, into: list[ReservedPair]) -> None:
        field, repeated = "heralded()", None
        self._handles.make_room()
        self._ids.make_room()
        for row in _rows(given, field):
            reservation, qubit = _whole(row[0], field), _whole(row[2], field)
            serial, time_s = _serial(row[1], field), checked_time(row[3], f"time_s from {field}")
            if self._handles.add_all((qubit,)) & self._ids.add_all((reservation + serial,)):
                into.append(ReservedPair(reservation, serial, qubit, time_s))
            else:
                repeated = serial
        if repeated is not None:
            raise BadResult(f"{field} repeats a serial or a qubit's handle, at pair {repeated}")

    def take_events(self, given: Any, into: list[Event]) -> None:
        field, repeated = "reported()", None
        self._handles.make_room()
        self._ids.make_room()
        if not isinstance(given, Iterable):
            raise BadResult(f"{field} gives {given!r:.60}, which is no list of events")
        for event in map(_checked_event, given):
            if not isinstance(event, Born) or (
                self._handles.add_all((event.qubit,))
                & self._ids.add_all(((event.rule << 62) + event.serial,))
            ):
                into.append(event)
            else:
                repeated = event.serial
        if repeated is not None:
            raise BadResult(f"{field} repeats a serial or a qubit's handle, at pair {repeated}")


def _checked_event(event: object) -> Event:
    if isinstance(event, Born):
        return Born(
            _whole(event.rule, "Born.rule"),
            _serial(event.serial, "Born.serial"),
            _whole(event.qubit, "Born.qubit"),
            checked_time(event.time_s, "Born.time_s"),
            _ACTIONS[_one_of(event.action, _ACTIONS, "Born.action")],
            _BASES[_one_of(event.basis, _BASES, "Born.basis")],
            _one_of(event.outcome, _BITS, "Born.outcome"),
        )
    if isinstance(event, Swapped):
        return Swapped(
            _whole(event.left, "Swapped.left"),
            _whole(event.right, "Swapped.right"),
            _one_of(event.correction, _CORRECTIONS, "Swapped.correction"),
            checked_time(event.time_s, "Swapped.time_s"),
        )
    if isinstance(event, CutOff):
        return CutOff(_whole(event.qubit, "CutOff.qubit"))
    if not isinstance(event, Attempted):
        raise BadResult(f"reported() gives {event!r:.60}, which is no event")
    pairs = _whole(event.pairs, "Attempted.pairs")
    seconds = checked_time(event.seconds, "Attempted.seconds")
    if pairs < 0 or seconds < 0 or not isinstance(event.link, str):
        raise BadResult(f"{event!r:.80} needs a link, and figures of 0 or more")
    return Attempted(event.link, pairs, seconds)


def _one_of(given: Any, allowed: Collection[int], field: str) -> int:
    try:
        if given in allowed:
            return int(given)
    except _WRONG_TYPE:
        pass
    raise BadResult(f"{field} is {given!r:.40}; it must be one of {sorted(map(int, allowed))}")


def _whole(given: Any, field: str) -> int:
    try:
        if -_MOST_HANDLE <= given < _MOST_HANDLE:
            return index(given)
    except _WRONG_TYPE:
        pass
    raise BadResult(f"{field} has {given!r:.40}, which is no whole number of 64 bits")


def _rows(given: Any, field: str) -> Iterable[tuple[Any, Any, Any, Any]]:
    try:
        return [(first, second, third, fourth) for first, second, third, fourth in given]
    except _WRONG_TYPE:
        raise BadResult(f"{field} gives {given!r:.60}, which is no list of new pairs") from None


def _serial(given: Any, field: str) -> int:
    try:
        if 0 <= given < _MOST_SERIAL:
            return index(given)
    except _WRONG_TYPE:
        pass
    raise BadResult(f"{field} has the serial {given!r:.40}; it must be whole, from 0 to 2^62")
