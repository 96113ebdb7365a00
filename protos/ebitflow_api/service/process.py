"""Runs a service as a process: logs, the ready line and a clean exit on signals."""

import asyncio
import gc
import json
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Protocol, runtime_checkable

import structlog

from ebitflow_api.service import signals, tasks

_STOP_TIMEOUT_S = 8.0
"""Less than the ten seconds after which Docker kills in silence."""

_log = structlog.get_logger()


class Service(Protocol):
    @property
    def addresses(self) -> Mapping[str, str]:
        """Where it listens, by purpose."""


@runtime_checkable
class Reloading(Protocol):
    async def reload(self) -> None: ...


class _Stderr:
    """A full disk must cost log lines, not the service."""

    def msg(self, line: str) -> None:
        with suppress(OSError):
            os.write(2, line.encode(errors="replace") + b"\n")

    debug = info = warning = error = critical = msg


def configure_logs(level: int = logging.INFO) -> None:
    """Log to standard error: readable on a terminal, otherwise one JSON object per line."""
    renderer: structlog.typing.Processor = (
        structlog.processors.LogfmtRenderer(key_order=["timestamp", "level", "event"])
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *names: _Stderr(),
    )


def allow_many_files() -> None:
    """The usual soft limit of 1,024 is fewer sockets than a large network has agents."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2**20), hard))


def end_with_stdin() -> None:
    """End this process when its parent closes our standard input, or dies."""

    def watch() -> None:
        while os.read(0, 4096):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def _give_up_stopping() -> None:
    _log.error("the service did not stop in time; ending it", waited_s=_STOP_TIMEOUT_S)
    os._exit(1)


def serve(
    service: AbstractAsyncContextManager[Service],
    *beside: Coroutine[Any, Any, object],
    make_loop: Callable[[], asyncio.AbstractEventLoop] | None = None,
) -> None:
    """Run `service`, and other work beside it, until SIGTERM or SIGINT.

    Once it is up, its addresses go to standard output as one line of JSON, which is how a
    parent learns the ports that were picked. SIGHUP makes a service that is `Reloading` reload,
    as soon as it is up, and does nothing to any other.
    """

    async def run() -> None:
        main, loop, hangup = asyncio.current_task(), asyncio.get_running_loop(), asyncio.Event()
        assert main is not None
        deadline = threading.Timer(_STOP_TIMEOUT_S, _give_up_stopping)
        deadline.daemon = True

        def stop() -> None:
            if not deadline.is_alive():
                deadline.start()
                main.cancel()

        loop.add_signal_handler(signal.SIGTERM, stop)
        loop.add_signal_handler(signal.SIGINT, stop)
        loop.add_signal_handler(signal.SIGHUP, hangup.set)
        if signals.missed_hangup():
            hangup.set()
        try:
            async with tasks.running(*beside), service as running:
                # A full collection stops every thread, and need not walk what start-up loaded.
                gc.freeze()
                print(json.dumps({"ready": dict(running.addresses)}), flush=True)
                while True:
                    await hangup.wait()
                    hangup.clear()
                    if isinstance(running, Reloading):
                        await running.reload()
                    else:
                        _log.info("SIGHUP is ignored; this service has nothing to reload")
        except asyncio.CancelledError:
            if not deadline.is_alive():
                raise

    configure_logs()
    allow_many_files()
    with asyncio.Runner(loop_factory=make_loop) as runner:
        runner.run(run())
    # The loop has put back the handlers that kill, and the interpreter takes a while to end.
    signals.guard_start()
