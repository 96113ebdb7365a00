"""Drives the outer loop, the inner loop and the core's deadlines."""

import asyncio
import time
from dataclasses import replace
from functools import partial
from typing import NoReturn

import structlog

from ebitflow.daemon.core.cutter import Cutter
from ebitflow.daemon.core.inner import Allocation, Order, Situation
from ebitflow.daemon.core.outer import Found, run_job
from ebitflow.daemon.core.solver import Solver
from ebitflow.daemon.hub import Hub
from ebitflow.daemon.threads import Lane
from ebitflow.planner.lp import SolveError
from ebitflow.workers import Workers
from ebitflow_api.errors import ServiceError

_DEADLINE_PERIOD_S = 0.05
_RETRY_S = 1.0
_ADMISSION_TIMEOUT_S = 10.0

_log = structlog.get_logger()


async def search_forever(hub: Hub, workers: Workers, *, first: bool) -> NoReturn:
    """Keep one worker busy. First plans have a worker of their own, so they never queue."""
    core = hub.core
    while True:
        await hub.until(partial(core.next_goal, first=first))
        if (job := core.next_job(first=first)) is None:
            continue
        try:
            found = await asyncio.wrap_future(workers.submit(run_job, job))
            hub.latencies.observe("outer", found.search_s)
        except Exception as error:
            found = Found(error=str(error) or type(error).__name__)
        core.finish_job(job, found)
        hub.notify()


class InnerLoop:
    def __init__(self, hub: Hub, solving: Lane, cutting: Lane) -> None:
        config = hub.core.config
        self._hub = hub
        self._solving, self._cutting = solving, cutting
        self._solver = Solver(config.search.state_model, config.policy)
        self._cutter = Cutter(config.search.state_model)
        self._late: asyncio.Future[Allocation] | None = None
        self._late_for: object = None

    async def run(self) -> NoReturn:
        hub, core = self._hub, self._hub.core
        while True:
            await hub.until(core.is_ready_to_solve)
            started_s, core.has_news = time.monotonic(), False
            situation = core.situation()
            allocation = await self._solve(situation)
            outdated = allocation is None
            if allocation is None:
                situation = core.situation()
                allocation = self._best_known(situation)
            cut = partial(self._cutter.cut, situation, allocation, outdated=outdated)
            hub.send(core.adopt(await self._cutting.run(cut)))
            hub.notify()
            if core.rollout.awaited:
                await hub.until(lambda: not core.rollout.awaited)
                hub.latencies.observe("install", time.monotonic() - core.rollout.started_s)
            # Events that come in the meantime are dealt with together.
            await asyncio.sleep(started_s + core.config.inner_period_s - time.monotonic())

    async def available(self, newcomer: Order) -> float:
        """The most that could be guaranteed to a request that is not open yet."""
        situation = self._hub.core.situation()
        try:
            async with asyncio.timeout(_ADMISSION_TIMEOUT_S):
                return await self._solving.run(partial(self._solver.available, situation, newcomer))
        except (TimeoutError, SolveError):
            raise ServiceError("UNAVAILABLE", "the solver cannot judge a guarantee now") from None

    async def _solve(self, situation: Situation) -> Allocation | None:
        """None if the solver is still busy with an earlier situation, overruns or fails."""
        if self._late is not None:
            return None
        core = self._hub.core
        solving = self._solving.run(partial(self._solver.solve, situation))
        await asyncio.wait([solving], timeout=core.config.solve_timeout_s)
        if solving.done() and not solving.exception():
            self._hub.latencies.observe("inner", solving.result().solve_s)
            return solving.result()
        self._hub.latencies.overruns.inc()
        core.record("a solve failed or overran; the last plan stays", warning=True)
        self._late, self._late_for = solving, (situation.view, situation.orders)
        solving.add_done_callback(lambda _: self._bring_news())
        return None

    def _best_known(self, situation: Situation) -> Allocation:
        """A late result is still used, or a network that is always slow would never be planned."""
        if self._late is not None and self._late.done():
            late, self._late = self._late, None
            if late.exception() is None:
                self._hub.latencies.observe("inner", late.result().solve_s)
                if (situation.view, situation.orders) != self._late_for:
                    self._bring_news()
                return late.result()
            _log.error("the solver failed", exc_info=late.exception())
            asyncio.get_running_loop().call_later(_RETRY_S, self._bring_news)
        last = self._hub.core.running
        return replace(last.allocation if last else Allocation({}, {}), mixes=situation.running)

    def _bring_news(self) -> None:
        self._hub.core.has_news = True
        self._hub.notify()


async def keep_deadlines(hub: Hub) -> NoReturn:
    while True:
        due_s = time.monotonic() + _DEADLINE_PERIOD_S
        await asyncio.sleep(_DEADLINE_PERIOD_S)
        lag_s = max(0.0, time.monotonic() - due_s)
        hub.latencies.observe("event_loop_lag", lag_s)
        if lag_s > _DEADLINE_PERIOD_S:
            hub.core.roster.excuse(lag_s)
            hub.core.rollout.started_s += lag_s
        hub.core.check_deadlines()
        hub.hang_up_on_lost_agents()
        hub.notify()
