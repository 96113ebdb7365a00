"""Drives the inner loop and the core's deadlines."""

import asyncio
import time
from functools import partial
from typing import NoReturn

import structlog

from ebitflow.daemon.core.inner import Allocation, SearchedRequest, SolverInput
from ebitflow.daemon.core.isolation import IsolatingScheduler, IsolatingSolver
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.threads import SerialThread
from ebitflow_api.errors import ServiceError

_DEADLINE_PERIOD_S = 0.05
_RETRY_S = 1.0
_ADMISSION_TIMEOUT_S = 10.0

_log = structlog.get_logger()


class InnerLoop:
    def __init__(self, shared: SharedState, solving: SerialThread, cutting: SerialThread) -> None:
        config = shared.core.config
        self._shared = shared
        self._solving, self._cutting = solving, cutting
        self._solver = IsolatingSolver(config.search.state_model, config.policy)
        self._scheduler = IsolatingScheduler(config.search.state_model)
        self._late: asyncio.Future[Allocation] | None = None
        self._late_for: object = None

    async def run(self) -> NoReturn:
        shared, core = self._shared, self._shared.core
        while True:
            await shared.until(core.is_ready_to_solve)
            started_s, inputs = time.monotonic(), core.take_news()
            allocation = await self._solve(inputs)
            outdated = allocation is None
            if allocation is None:
                inputs = core.inputs()
                allocation = self._best_known(inputs)
            await self._install(inputs, allocation, outdated=outdated)
            # Events that come in the meantime are dealt with together.
            await asyncio.sleep(started_s + core.config.inner_period_s - time.monotonic())

    async def _install(
        self, inputs: SolverInput, allocation: Allocation, *, outdated: bool
    ) -> None:
        shared, core, started_s = self._shared, self._shared.core, time.monotonic()
        cut = partial(self._scheduler.cut, inputs, allocation, outdated=outdated)
        try:
            decision = await self._cutting.run(cut)
        except Exception as error:
            core.events.record("making schedules failed; the last ones stay", warning=True)
            self._retry("the scheduler failed", error)
            return
        shared.send(core.adopt(decision))
        sent_s = time.monotonic()
        shared.latencies.observe("schedule", sent_s - started_s)
        shared.notify()
        if not core.is_installed():
            await shared.until(core.is_installed)
            shared.latencies.observe("install", time.monotonic() - sent_s)

    async def available(self, newcomer: SearchedRequest) -> float:
        """The most that could be guaranteed to a request that is not open yet."""
        inputs = self._shared.core.inputs()
        try:
            async with asyncio.timeout(_ADMISSION_TIMEOUT_S):
                return await self._solving.run(partial(self._solver.available, inputs, newcomer))
        except Exception as error:
            _log.error("a guarantee could not be judged", exc_info=error)
            raise ServiceError("UNAVAILABLE", "the solver cannot judge a guarantee now") from None

    async def _solve(self, inputs: SolverInput) -> Allocation | None:
        """None if the solver is still busy with earlier inputs, overruns or fails."""
        if self._late is not None:
            return None
        core = self._shared.core
        solving = self._solving.run(partial(self._solver.solve, inputs))
        await asyncio.wait([solving], timeout=core.config.solve_timeout_s)
        if solving.done() and not solving.exception():
            self._shared.latencies.observe("inner", solving.result().solve_s)
            return solving.result()
        self._shared.latencies.overruns.inc()
        core.events.record("a solve failed or overran; the last plan stays", warning=True)
        self._late, self._late_for = solving, (inputs.view, inputs.requests)
        solving.add_done_callback(lambda _: self._bring_news())
        return None

    def _best_known(self, inputs: SolverInput) -> Allocation:
        """A late result is still used, or a network that is always slow would never be planned."""
        if self._late is not None and self._late.done():
            late, self._late = self._late, None
            if late.exception() is None:
                self._shared.latencies.observe("inner", late.result().solve_s)
                if (inputs.view, inputs.requests) != self._late_for:
                    self._bring_news()
                return late.result()
            self._retry("the solver failed", late.exception())
        return self._shared.core.running_allocation(inputs)

    def _retry(self, news: str, error: BaseException | None) -> None:
        _log.error(news, exc_info=error)
        asyncio.get_running_loop().call_later(_RETRY_S, self._bring_news)

    def _bring_news(self) -> None:
        self._shared.core.note_news()
        self._shared.notify()


async def keep_deadlines(shared: SharedState) -> NoReturn:
    while True:
        due_s = time.monotonic() + _DEADLINE_PERIOD_S
        await asyncio.sleep(_DEADLINE_PERIOD_S)
        lag_s = max(0.0, time.monotonic() - due_s)
        shared.latencies.observe("event_loop_lag", lag_s)
        if lag_s > _DEADLINE_PERIOD_S:
            shared.core.excuse(lag_s)
        shared.core.check_deadlines()
        shared.hang_up_on_lost_agents()
        shared.notify()
