"""One worker process, which is ended when it hangs and started again when it is needed."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar

import psutil

from ebitflow.workers.errors import OverdueError, WorkerLostError
from ebitflow.workers.outcome import outcome_of

STALL_S = 15.0
"""A worker that has a job and uses no processor time for this long is stopped or deadlocked."""
_PREPARE_DEADLINE_S = 900.0
_CHECK_PERIOD_S = 0.25
_EXIT_TIMEOUT_S = 2.0

_Result = TypeVar("_Result")


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(pipe: Connection) -> None:
    # These go to a whole process group, and are the parent's to act on.
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            # The outer call catches a result that cannot be pickled.
            _, error = outcome_of(partial(pipe.send, outcome_of(pipe.recv())))
            if error is not None:
                pipe.send((None, error))


class LocalWorker:
    """One thread at a time may `run`, and any may `close`."""

    def __init__(self, niceness: int, prepare: Callable[[], object] | None) -> None:
        self._niceness, self._prepare = niceness, prepare
        self._lock = threading.Lock()
        self._running: tuple[BaseProcess, Connection] | None = None
        self._closed = False

    def run(self, job: Callable[[], _Result], deadline_s: float = math.inf) -> _Result:
        """The deadline does not count the time that a new process needs to get ready."""
        if self._running is None:
            self._start()
            try:
                self._exchange(self._prepare or bool, _PREPARE_DEADLINE_S)
            except Exception:
                self._end()
                raise
        return self._exchange(job, deadline_s)

    def close(self) -> None:
        with self._lock:
            self._closed, running = True, self._running
        if running:
            running[0].kill()
            running[0].join(_EXIT_TIMEOUT_S)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        with self._lock:
            if self._closed:
                raise WorkerLostError("the workers are closed")
            ours, theirs = context.Pipe()
            with theirs:
                process = context.Process(target=_work, args=(theirs,), daemon=True)
                process.start()
            self._running = process, ours
        # From here, so that the worker's imports do not compete with a starting controller.
        with suppress(OSError):
            usual = os.getpriority(os.PRIO_PROCESS, 0)
            os.setpriority(os.PRIO_PROCESS, process.pid or 0, usual + self._niceness)

    def _end(self) -> None:
        with self._lock:
            running, self._running = self._running, None
        if running:
            running[0].kill()
            running[0].join(_EXIT_TIMEOUT_S)
            running[1].close()

    def _exchange(self, job: Callable[[], _Result], deadline_s: float) -> _Result:
        assert self._running is not None
        process, pipe = self._running
        # Sending blocks as well if the worker has stopped, so another thread keeps the time.
        watch = _Watch(process, deadline_s)
        watch.start()
        try:
            pipe.send(job)
            result: _Result
            result, error = pipe.recv()
        except (EOFError, OSError):
            self._end()
            lost = WorkerLostError(f"worker {process.pid} ended with status {process.exitcode}")
            raise watch.verdict or lost from None
        finally:
            watch.over.set()
        if error is not None:
            raise error
        return result


class _Watch(threading.Thread):
    """Counts its checks and not the clock, so a pause of the whole program is nobody's fault."""

    def __init__(self, process: BaseProcess, deadline_s: float) -> None:
        super().__init__(daemon=True)
        self._process, self._deadline_s = process, deadline_s
        self.over = threading.Event()
        self.verdict: WorkerLostError | OverdueError | None = None

    def run(self) -> None:
        waited_s = still_s = used_s = 0.0
        with suppress(psutil.Error):
            while self.verdict is None:
                if self.over.wait(_CHECK_PERIOD_S):
                    return
                before_s, used_s = used_s, sum(psutil.Process(self._process.pid).cpu_times()[:2])
                waited_s += _CHECK_PERIOD_S
                still_s = 0.0 if used_s > before_s else still_s + _CHECK_PERIOD_S
                if still_s >= STALL_S:
                    cause = f"worker {self._process.pid} has stood still for {STALL_S:g} s"
                    self.verdict = WorkerLostError(cause)
                elif waited_s >= self._deadline_s:
                    self.verdict = OverdueError(self._deadline_s)
            self._process.kill()
