"""Runs searches and experiments on local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from ebitflow_api.errors import InputError, ServiceError

_Result = TypeVar("_Result")
_ATTEMPTS = 3


def _start_worker(niceness: int) -> None:
    os.nice(niceness)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


class Workers:
    """A job whose worker dies is run again, so jobs must be free of side effects.

    with Workers(2) as workers:
        print(workers.submit(pow, 2, 10).result())
    """

    def __init__(self, count: int, scheduler: str | None = None, niceness: int = 0) -> None:
        self.count = count
        self._niceness = niceness
        self._lock = threading.Lock()
        self._closed = False
        self._cleanup = ExitStack()
        self._executor = self._cluster(scheduler) if scheduler else self._local()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self._lock:
            self._closed = True
        # The pool has no public way to stop a running job before Python 3.14.
        for process in list((getattr(self._executor, "_processes", None) or {}).values()):
            process.kill()
        self._executor.shutdown(wait=isinstance(self._executor, ProcessPoolExecutor))
        self._cleanup.close()

    def _local(self) -> Executor:
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(self.count, context, _start_worker, (self._niceness,))

    def _cluster(self, scheduler: str) -> Executor:
        try:
            import distributed
        except ImportError:
            raise InputError("a Dask scheduler needs the extra: pip install '.[dask]'") from None
        connect: Any = distributed.Client
        try:
            client = self._cleanup.enter_context(
                connect(scheduler, timeout=10, set_as_default=False)
            )
        except ValueError as error:
            raise InputError(f"Dask scheduler {scheduler}: {error}") from None
        except OSError:
            raise ServiceError("UNAVAILABLE", f"no Dask scheduler at {scheduler}") from None
        self.count = max(1, sum(client.nthreads().values()))
        executor: Executor = client.get_executor(pure=False)
        return executor

    def submit(self, job: Callable[..., _Result], *arguments: object) -> Future[_Result]:
        outcome: Future[_Result] = Future()
        outcome.set_running_or_notify_cancel()

        def attempt(left: int, broken: Executor | None = None) -> None:
            with self._lock:
                if self._closed:
                    return
                if broken is self._executor:
                    self._executor = self._local()
                try:
                    future = self._executor.submit(job, *arguments)
                except BrokenExecutor:
                    self._executor = self._local()
                    future = self._executor.submit(job, *arguments)
                executor = self._executor
            future.add_done_callback(lambda done: finish(done, left - 1, executor))

        def finish(done: Future[_Result], left: int, executor: Executor) -> None:
            if done.cancelled():
                return
            error = done.exception()
            if isinstance(error, BrokenExecutor) and left:
                # This runs on the broken pool's own thread, which must not wait for our lock.
                threading.Thread(target=attempt, args=(left, executor), daemon=True).start()
            elif error is not None:
                outcome.set_exception(error)
            else:
                outcome.set_result(done.result())

        attempt(_ATTEMPTS)
        return outcome
