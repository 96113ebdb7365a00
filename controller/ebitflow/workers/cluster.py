"""A connection to a Dask cluster, which is made again whenever it is lost."""

import importlib.util
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

import structlog

from ebitflow.workers.errors import OverdueError, WorkerLostError
from ebitflow.workers.outcome import outcome_of
from ebitflow_api.errors import InputError, ServiceError

ANSWER_TIMEOUT_S = 10.0
CHECK_PERIOD_S = 2.0
_SILENT_WORKER_S = 15.0

_Result = TypeVar("_Result")

_log = structlog.get_logger()


class DaskCluster:
    def __init__(self, scheduler: str) -> None:
        if importlib.util.find_spec("distributed") is None:
            raise InputError("a Dask scheduler needs the extra: pip install '.[dask]'")
        self._scheduler = scheduler
        self._client: Any = None
        self._closed = threading.Event()
        # By worker: its last heartbeat by the scheduler's clock, and when we learned of it by ours.
        self._heard: dict[str, tuple[float, float]] = {}
        self._answering: list[str] = []
        self._has_workers = False
        self.threads = 0
        """Of the workers that answer, and 0 while the scheduler does not."""

    def connect(self) -> None:
        import distributed

        # It would print a traceback for each outage, which is reported here in one line.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        connect: Any = distributed.Client
        try:
            client = connect(self._scheduler, timeout=ANSWER_TIMEOUT_S, set_as_default=False)
        except ValueError as error:
            raise InputError(f"Dask scheduler {self._scheduler}: {error}") from None
        except OSError:
            raise ServiceError("UNAVAILABLE", f"no Dask scheduler at {self._scheduler}") from None
        self._client = client
        self._count_workers()

    def keep_connected(self) -> None:
        """Blocks until `close`."""
        was_usable = None
        while not self._closed.is_set():
            cause = "none of its workers answers"
            try:
                self._count_workers() if self._client else self.connect()
            except Exception as error:
                cause = str(error) or "its scheduler does not answer"
                self._disconnect()
            if self.threads and not was_usable:
                _log.info("the Dask cluster is in use", threads=self.threads)
            elif not self.threads and was_usable is not False and not self._closed.is_set():
                _log.warning("no Dask cluster; jobs run here meanwhile", cause=cause)
            was_usable = bool(self.threads)
            self._closed.wait(CHECK_PERIOD_S)
        self._disconnect()

    def close(self) -> None:
        self._closed.set()
        self._disconnect()

    def _count_workers(self) -> None:
        client = self._client
        if client.status != "running":
            raise ServiceError("UNAVAILABLE", "the connection to its scheduler was lost")
        asked = client.sync(
            client.scheduler.identity, n_workers=-1, callback_timeout=ANSWER_TIMEOUT_S
        )
        workers, now_s, before = asked["workers"], time.monotonic(), self._heard
        self._heard = {}
        for key, worker in workers.items():
            is_silent = key in before and before[key][0] == worker["last_seen"]
            self._heard[key] = before[key] if is_silent else (worker["last_seen"], now_s)
        self._answering = [k for k, (_, s) in self._heard.items() if now_s - s < _SILENT_WORKER_S]
        self._has_workers = bool(workers)
        self.threads = sum(workers[key]["nthreads"] for key in self._answering)

    def _disconnect(self) -> None:
        client, self._client, self.threads = self._client, None, 0
        if client is not None:
            with suppress(Exception):
                client.close(timeout=2)

    def run(self, job: Callable[[], _Result], deadline_s: float = math.inf) -> _Result:
        client, due_s = self._client, time.monotonic() + deadline_s
        try:
            # The job's error comes as a value, so whatever Dask raises is the cluster's fault.
            future = client.submit(
                outcome_of, job, pure=False, workers=self._answering, allow_other_workers=True
            )
            done = threading.Event()
            future.add_done_callback(lambda _: done.set())
            while not done.wait(0.25) and time.monotonic() < due_s:
                # A silent worker may only be busy, so the deadline alone judges it.
                if client is not self._client or not self._has_workers:
                    raise ServiceError("UNAVAILABLE", "it is gone")
            if done.is_set():
                result, error = future.result(ANSWER_TIMEOUT_S)
        except (Exception, CancelledError) as failure:
            raise WorkerLostError(f"the Dask cluster lost a job: {failure!r}") from None
        if not done.is_set():
            raise OverdueError(deadline_s)
        if error is not None:
            raise error
        answer: _Result = result
        return answer
