"""Runs an executor's rounds on its device: on each event, or by the period."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from typing import NoReturn

import structlog

from ebitflow_agent.drivers import Batch, DeviceError, Driver, ReservedPair, ReservingDriver, Result
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_agent.runtime.peers import Inbox
from ebitflow_api.service import tasks
from ebitflow_api.service.backoff import Backoff

_SLOW_CALL_S = 5.0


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
        self.inbox = Inbox(self._on_event)
        self.answered = asyncio.Event()
        """Set each time that the device answers."""
        self._executor, self._driver, self._on_output = executor, driver, on_output
        # Heartbeats vouch for the device, so it is called at least as often as they are sent.
        self._longest_s = report_s
        self._pairs: list[ReservedPair] = []
        self._wake = asyncio.Event()
        self._calling_s = math.inf
        """When the call to the device began that has not returned."""
        self._log = structlog.get_logger().bind(node=executor.node)
        executor.program.can_reserve = isinstance(driver, ReservingDriver)

    def wake(self) -> None:
        self._wake.set()

    def _on_event(self) -> None:
        if self._executor.program.reserving:
            self._wake.set()

    async def run(self) -> NoReturn:
        driver = self._driver
        async with driver:
            listening = [self._listen(driver)] if isinstance(driver, ReservingDriver) else []
            async with tasks.running(self._watch_calls(), *map(tasks.cancellable, listening)):
                await tasks.cancellable(self._work())

    async def _watch_calls(self) -> NoReturn:
        told_s = math.inf
        while True:
            await asyncio.sleep(_SLOW_CALL_S / 5)
            if told_s != self._calling_s < time.monotonic() - _SLOW_CALL_S:
                told_s = self._calling_s
                self._log.warning(f"the device has not answered for {_SLOW_CALL_S:g} s")

    async def _execute(self, batch: Batch) -> Result:
        self._calling_s = time.monotonic()
        try:
            return await self._driver.execute(batch)
        finally:
            self._calling_s = math.inf

    async def _listen(self, driver: ReservingDriver) -> NoReturn:
        backoff = Backoff(random.Random(), longest_s=1.0)
        while True:
            try:
                pairs = await driver.heralded()
            except DeviceError:
                await asyncio.sleep(backoff.delay_s())
                continue
            backoff.reset()
            self._pairs += pairs
            self._wake.set()

    async def _work(self) -> NoReturn:
        executor, driver, program = self._executor, self._driver, self._executor.program
        backoff, is_failing = Backoff(random.Random(), longest_s=1.0), False
        clock, called_s = asyncio.get_running_loop().time, -math.inf
        while True:
            self._wake.clear()
            started_s, pairs, self._pairs = driver.time_s(), self._pairs, []
            executor.accounts.note_unix_time(time.time())
            batch = executor.begin(started_s, self.inbox.take(), pairs)
            is_overdue = clock() - called_s >= self._longest_s / 2
            if program.is_periodic or is_overdue or executor.has_operations():
                try:
                    output = executor.finish(await self._execute(batch))
                except DeviceError as error:
                    self._on_output(executor.finish(None))
                    if not is_failing:
                        self._log.warning("device failed; retrying", cause=str(error))
                    is_failing = True
                    await asyncio.sleep(backoff.delay_s())
                    continue
                except asyncio.CancelledError:
                    self._on_output(executor.finish(None))
                    raise
                is_failing, called_s = False, clock()
                backoff.reset()
                self.answered.set()
            else:
                output = executor.skip()
            self._on_output(output)
            if program.reserving and executor.has_operations():
                await asyncio.sleep(0)
                continue
            wait_s = (self._due_s(started_s) - driver.time_s()) / driver.speed
            await tasks.wait(self._wake, min(wait_s, self._longest_s))

    def _due_s(self, started_s: float) -> float:
        due_s, program = self._executor.due_s(), self._executor.program
        if not program.is_periodic:
            return due_s
        # All nodes keep to one grid of device time, so what one says in a period is there for the
        # others' next.
        tick_s = program.running.tick_s
        return min(due_s, (math.floor(started_s / tick_s + 0.25) + 1) * tick_s)
