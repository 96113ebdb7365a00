"""Gives rules to the middle device, and follows its events.

Its neighbours only reserve, and hold the far qubits. So a mistake cannot cancel out between the two
ends of a link, and they can let pairs through one at a time.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple, NoReturn

from ebitflow_agent.drivers._conformance.bench import Bench, End
from ebitflow_agent.drivers._conformance.evidence import Nonconformance, require
from ebitflow_agent.drivers._interface import Batch, ReservedPair, ReservingDriver, RuleDriver
from ebitflow_agent.drivers._rules import (
    Action,
    Attempted,
    Born,
    CutOff,
    Enqueue,
    LinkRule,
    Reservation,
    Rules,
    Swapped,
    SwapRule,
)

MIDDLE = 1
GRACE_S = 5.0
"""For news of what must have happened by now."""


class Birth(NamedTuple):
    born: Born
    far: End


class RuleBench:
    """One check's view of the devices, which start with no qubits and no rules."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.device = bench, bench.drivers[MIDDLE]
        self.attempts: list[Attempted] = []
        self.heralded: dict[tuple[int, int, int], ReservedPair] = {}
        """By place, reservation and serial."""
        self._rules: dict[int, LinkRule] = {}
        self._events: list[Born | Swapped | CutOff] = []
        self._born: set[int] = set()
        self._queued: set[int] = set()
        self._failure: Exception | None = None
        self._has_news = asyncio.Event()

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        assert isinstance(self.device, RuleDriver)
        await self.bench.reset_all()
        tasks = [asyncio.create_task(self._listen(self.device.reported, self._take_event))]
        for place, driver in enumerate(self.bench.drivers):
            assert isinstance(driver, ReservingDriver)

            def take(pair: ReservedPair, place: int = place) -> None:
                self.heralded[place, pair.reservation, pair.serial] = pair

            tasks.append(asyncio.create_task(self._listen(driver.heralded, take)))
        try:
            # A driver may start to listen only at its first call.
            await asyncio.sleep(0.05)
            yield
            await self.until(lambda: True)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _listen(
        self, news: Callable[[], Awaitable[Sequence[Any]]], take: Callable[[Any], None]
    ) -> None:
        try:
            while True:
                for item in await news():
                    take(item)
                self._has_news.set()
                await asyncio.sleep(0)
        except Exception as error:
            self._failure = error
            self._has_news.set()

    def _take_event(self, event: Born | Swapped | CutOff | Attempted) -> None:
        if isinstance(event, Born) and event.rule in self._rules:
            require(event.qubit not in self._born, "a birth was reported twice, or a handle reused")
            self._born.add(event.qubit)
            if event.action == Action.QUEUED:
                self._queued.add(event.qubit)
        elif not self._born:
            return  # It is left over from earlier rules.
        elif isinstance(event, Attempted):
            self.attempts.append(event)
            return
        elif isinstance(event, Born):
            raise Nonconformance(f"Born.rule is {event.rule}, which is no LinkRule.id")
        else:
            for qubit in (event.left, event.right) if isinstance(event, Swapped) else [event.qubit]:
                fault = f"events must come once and in order, but {event} names no queued qubit"
                require(qubit in self._queued, fault)
                self._queued.remove(qubit)
        self._events.append(event)

    async def until(self, holds: Callable[[], object], limit_s: float | None = None) -> bool:
        """Wait for news that makes it hold, and return whether that came in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(limit_s):
                while self._failure is None and not holds():
                    self._has_news.clear()
                    await self._has_news.wait()
        if self._failure is not None:
            raise self._failure
        return bool(holds())

    def link_rule(self, hop: int = 0, qubits: int = 1, **fields: Any) -> LinkRule:
        reservation = Reservation(self.bench.new_id(), self.bench.links[hop], qubits, 1.0)
        return LinkRule(self.bench.new_id(), reservation, **fields)

    async def install(
        self, *links: LinkRule, swap: SwapRule | None = None, t_cut_s: float = float("inf")
    ) -> None:
        self._rules |= {link.id: link for link in links}
        rules = Rules(self.bench.new_id(), t_cut_s, links, (swap,) if swap else ())
        result = await self.bench.run(MIDDLE, Batch(rules=rules))
        require(result.rules_version == rules.version, "rules_version must be the new rules'")

    async def enqueue(self, qubit: int, queue: int, age_s: float = 0.0) -> None:
        self._queued.add(qubit)
        entry = Enqueue(qubit, queue, self.device.time_s() - age_s)
        await self.bench.run(MIDDLE, Batch(enqueue=[entry]))

    async def release(self, qubit: int) -> None:
        await self.bench.release(End(MIDDLE, qubit))

    def far_place(self, rule: LinkRule) -> int:
        return 2 * self.bench.links.index(rule.reservation.link)

    async def reserve_far(self, rule: LinkRule, *, is_open: bool = True) -> None:
        reservations = [rule.reservation._replace(qubits=1)] if is_open else []
        await self.bench.run(self.far_place(rule), Batch(reservations=reservations))

    async def event(self, limit_s: float | None = None) -> Born | Swapped | CutOff | None:
        """The next one, or None if none came in time."""
        has_come = await self.until(lambda: self._events, limit_s)
        return self._events.pop(0) if has_come else None

    async def far_end(self, born: Born) -> End:
        rule = self._rules[born.rule]
        key = self.far_place(rule), rule.reservation.id, born.serial
        has_come = await self.until(lambda: key in self.heralded, GRACE_S)
        require(has_come, "Born.serial must be the serial that the far end got")
        is_near = abs(self.heralded[key].time_s - born.time_s) < 1
        require(is_near, "Born.time_s must be the device time of the pair's birth")
        is_told_twice = (MIDDLE, *key[1:]) in self.heralded
        require(not is_told_twice, "with rules, pairs must be told only through reported()")
        self.bench.note_progress()
        return End(key[0], self.heralded.pop(key).qubit)

    async def birth(self, rule: LinkRule, action: Action | None, fault: str = "") -> Birth:
        """Let one pair through. With `fault`, one must come without long delay."""
        await self.reserve_far(rule)
        born = await self.event(GRACE_S + 25 * self.bench.gap_s if fault else None)
        if not (isinstance(born, Born) and born.rule == rule.id):
            self.refuse(born, fault or f"a birth under rule {rule.id} was due")
        far = await self.far_end(born)
        await self.reserve_far(rule, is_open=False)
        if action is not None:
            require(born.action == action, f"the action must be {action.name}, not as in {born}")
        return Birth(born, far)

    async def qubit(self, rule: LinkRule, fault: str = "") -> int:
        """A new qubit of the middle device, whose far end is released."""
        action = Action.KEPT if rule.queue is None else Action.QUEUED
        born, far = await self.birth(rule, action, fault)
        await self.bench.release(far)
        return born.qubit

    async def gone_qubit(self, rule: LinkRule) -> int:
        """It can stand in a queue and takes no memory, so two qubits are enough for any check."""
        await self.release(qubit := await self.qubit(rule))
        return qubit

    async def expect_swap(self, left: int, right: int, fault: str) -> Swapped:
        event = await self.event(GRACE_S)
        if not (isinstance(event, Swapped) and (event.left, event.right) == (left, right)):
            self.refuse(event, fault)
        return event

    async def expect_cutoff(self, qubit: int, fault: str) -> None:
        if (event := await self.event(GRACE_S)) != CutOff(qubit):
            self.refuse(event, fault)

    def refuse(self, event: object, fault: str) -> NoReturn:
        raise Nonconformance(f"{fault}; the device reported {event or 'nothing'}")
