"""Drives the outer loop: hands the core's searches to worker processes."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NoReturn, Self

import structlog

from ebitflow.daemon.core.outer import FIRST_LIMITS_S, Job, SearchResult, has_scarce_qubits, run_job
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.planner.model.goal import Search
from ebitflow.planner.strategies import first_search, warm_up
from ebitflow.workers import Workers
from ebitflow.workers.errors import OverdueError
from ebitflow_api.service import tasks

_NICENESS = 10
_GRACE_S = 25.0
"""A worker that is still at a search this long after its time limit is replaced."""
_PROGRESS_PERIOD_S = 5.0

_log = structlog.get_logger()


class OuterLoop:
    def __init__(self, shared: SharedState) -> None:
        self._shared, self._core = shared, shared.core

    def __enter__(self) -> Self:
        config = self._core.config
        with ExitStack() as stack:
            self._quick = stack.enter_context(self._first_worker(niceness=0))
            self._thorough = stack.enter_context(
                Workers(
                    config.workers,
                    config.dask_scheduler,
                    _NICENESS,
                    prepare=self._warming(config.search),
                    wait_for_cluster=False,
                )
            )
            self._workers = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._workers.close()

    def _warming(self, search: Search) -> Callable[[], None]:
        return partial(warm_up, search, sized=has_scarce_qubits(self._core.topology))

    def _first_worker(self, niceness: int) -> Workers:
        prepare = self._warming(first_search(self._core.config.search))
        return Workers(1, niceness=niceness, prepare=prepare)

    async def run(self) -> NoReturn:
        far = map(self._search_far, range(1, len(FIRST_LIMITS_S)))
        async with tasks.running(self._load_planner(), self._search_first(), *far):
            await self._search_fully()

    async def _load_planner(self) -> None:
        """Starts the workers, so that the first request does not have to."""
        started_s, everyone = time.monotonic(), [self._quick]
        everyone += [self._thorough] * self._core.config.workers
        loading = [workers.submit(bool) for workers in everyone]
        due_s = _PROGRESS_PERIOD_S
        while not all(future.done() for future in loading):
            await asyncio.sleep(0.05)
            if (elapsed_s := time.monotonic() - started_s) >= due_s:
                due_s = elapsed_s + _PROGRESS_PERIOD_S
                _log.info(
                    "the planner is loading; after an install or upgrade it compiles for a minute",
                    elapsed_s=round(elapsed_s),
                )
        failures = {str(error): error for future in loading if (error := future.exception())}
        for cause, error in failures.items():
            news = "a worker did not start; each search tries again"
            _log.error(news, cause=cause, exc_info=error)
        self._shared.latencies.planner_loaded.set(1)
        self._core.events.record("the controller is ready to plan")

    async def _search_first(self) -> NoReturn:
        while True:
            await self._shared.until(partial(self._core.next_goal, first=True))
            await self._search(self._quick, self._core.next_job(first=True))

    async def _search_far(self, overruns: int) -> NoReturn:
        """Few networks ever need these workers, so each lives only while it has a queue."""
        core = self._core
        while True:
            await self._shared.until(partial(core.next_goal, first=True, overruns=overruns))
            with self._first_worker(_NICENESS) as worker:
                while job := core.next_job(first=True, overruns=overruns):
                    await self._search(worker, job)

    async def _search_fully(self) -> NoReturn:
        """As many at once as there are workers, which on a cluster changes."""
        core, workers = self._core, self._thorough
        running: set[asyncio.Task[None]] = set()

        def free(task: asyncio.Task[None]) -> None:
            running.remove(task)
            self._shared.notify()

        async with asyncio.TaskGroup() as group:
            while True:
                await self._shared.until(
                    lambda: len(running) < workers.count and core.next_goal(first=False)
                )
                job = core.next_job(first=False)
                running.add(task := tasks.start(self._search(workers, job), group))
                task.add_done_callback(free)
        raise AssertionError("a task group ends only by an exception")

    async def _search(self, workers: Workers, job: Job | None) -> None:
        if job is None:
            return
        deadline_s = job.search.time_limit_s + _GRACE_S
        try:
            found = await asyncio.wrap_future(workers.submit(run_job, job, deadline_s=deadline_s))
            self._shared.latencies.observe("outer", found.search_s)
        except OverdueError as error:
            _log.warning("a worker is replaced", cause=str(error))
            found = SearchResult(ran_out=True)
        except Exception as error:
            ends = {"source": job.goal.source, "destination": job.goal.destination}
            _log.error("a search failed", **ends, exc_info=error)
            found = SearchResult(error=str(error) or type(error).__name__)
        self._core.finish_job(job, found)
        self._shared.notify()
