"""Runs an executor's rounds on its device: on each event, or by the period."""

import asyncio
import math
import random
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

import structlog

from ebitflow_agent.drivers import Batch, DeviceError, Driver, ReservingDriver, Result, RuleDriver
from ebitflow_agent.executor.device.results import checked_time
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.runtime.peers import Inbox
from ebitflow_api.service import tasks
from ebitflow_api.service.backoff import Backoff

_Answer = TypeVar("_Answer")
_SLOW_CALL_S = 5.0
_COMPLAINT_GAP_S = 10.0
"""Between two lines in the log about one kind of fault."""


async def _answer_of(call: Callable[[], Awaitable[_Answer]]) -> _Answer | Exception:
    """Whatever a driver raises is a failed call, unless the agent itself is being stopped."""
    try:
        return await call()
    except Exception as error:
        return error
    except asyncio.CancelledError:
        task = asyncio.current_task()
        if task is None or task.cancelling():
            raise
        return DeviceError("the driver's call was cancelled")


class Rounds:
    """Needs neither controller nor broker: without them the last schedule goes on.

    Whatever arrives during a round is dealt with in the next, so events that outrun the agent are
    batched, and no others.
    """

    def __init__(
        self,
        executor: Executor,
        driver: Driver,
        on_output: Callable[[Output], None],
        report_s: float,
    ) -> None:
        self.inbox = Inbox(self._receive)
        self.answered = asyncio.Event()
        """Set each time that the device answers, and when it starts to fail."""
        self._executor, self._driver, self._on_output = executor, driver, on_output
        # Heartbeats vouch for the device, so it is called at least as often as they are sent.
        self._longest_s = report_s
        self._device_s = 0.0
        self._complained_s: dict[tuple[str, str], float] = {}
        self._wake = asyncio.Event()
        self._calling_s = math.inf
        """When the call to the device began that has not returned."""
        self._log = structlog.get_logger().bind(node=executor.node)
        executor.program.can_reserve = isinstance(driver, ReservingDriver)
        executor.program.can_run_rules = isinstance(driver, RuleDriver)

    def wake(self) -> None:
        self._wake.set()

    def device_s(self) -> float:
        """The driver's time, or the last that it could give."""
        with suppress(Exception):
            return self._read_clock()
        return self._device_s

    def _read_clock(self) -> float:
        self._device_s = checked_time(self._driver.time_s(), "time_s()")
        return self._device_s

    def _receive(self, peer: str, outcomes: Outcomes) -> None:
        if self._executor.receive(peer, outcomes, self.device_s()):
            self._wake.set()

    async def run(self) -> NoReturn:
        driver = self._driver
        async with driver:
            listening = []
            if isinstance(driver, ReservingDriver):
                listening.append(self._listen(driver.heralded, self._executor.device.hear_heralds))
            if isinstance(driver, RuleDriver):
                listening.append(self._listen(driver.reported, self._executor.device.hear_events))
            async with tasks.running(self._watch_calls(), *map(tasks.cancellable, listening)):
                await tasks.cancellable(self._work())

    async def _watch_calls(self) -> NoReturn:
        told_s = math.inf
        while True:
            await asyncio.sleep(_SLOW_CALL_S / 5)
            is_slow = time.monotonic() - self._calling_s > _SLOW_CALL_S
            if is_slow and told_s != self._calling_s:
                told_s = self._calling_s
                self._log.warning(f"the device has not answered for {_SLOW_CALL_S:g} s")

    async def _execute(self, batch: Batch) -> Result | Exception:
        async def call() -> Result:
            self._read_clock()
            return await self._driver.execute(batch)

        self._calling_s = time.monotonic()
        try:
            answer = await _answer_of(call)
        except asyncio.CancelledError:
            self._on_output(self._executor.finish(DeviceError("the agent left its device")))
            raise
        finally:
            self._calling_s = math.inf
        return DeviceError("execute() returned None") if answer is None else answer

    async def _listen(
        self, news: Callable[[], Awaitable[Any]], take: Callable[[Any], bool]
    ) -> NoReturn:
        backoff = Backoff(random.Random(), first_s=0.002, longest_s=1.0)
        while True:
            is_good = take(await _answer_of(news))
            self._wake.set()
            if is_good:
                backoff.reset()
            else:
                await asyncio.sleep(backoff.delay_s())

    async def _work(self) -> NoReturn:
        executor, health, called_s = self._executor, self._executor.health, -math.inf
        while True:
            self._wake.clear()
            host_s = time.monotonic()
            executor.accounts.note_unix_time(time.time())
            executor.clock.fastest = max(1.0, self._driver.speed)
            is_overdue = host_s - called_s >= self._longest_s / 2
            batch = executor.begin(self.device_s(), host_s, must_call=is_overdue)
            self._on_output(executor.finish(None if batch is None else await self._execute(batch)))
            if batch is not None:
                called_s = time.monotonic()
                if health.failures_in_a_row <= 1:
                    self.answered.set()
            while health.unlogged:
                self._complain(*health.unlogged.popleft())
            wait_s = (executor.due_s() - self.device_s()) / self._driver.speed
            if wait_s <= 0 or health.pause_s:
                await asyncio.sleep(health.pause_s)
            else:
                await tasks.wait(self._wake, min(wait_s, self._longest_s))

    def _complain(self, news: str, cause: str) -> None:
        """Causes that differ only in their figures are of one kind."""
        kind, now_s = (news, re.sub(r"[\d.]+", "", cause)), time.monotonic()
        recent = {k: s for k, s in self._complained_s.items() if now_s - s < _COMPLAINT_GAP_S}
        if kind not in recent:
            self._log.warning(news, cause=cause, failed_calls=self._executor.health.failed_calls)
        self._complained_s = {kind: now_s} | recent
