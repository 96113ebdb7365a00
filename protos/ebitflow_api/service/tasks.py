"""Ties background tasks to a `with` block."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_CANCEL_AGAIN_S = 1.0


@asynccontextmanager
async def running(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run `work` beside the block and cancel it at the end. A failure in either ends both."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in work]
            try:
                yield
            finally:
                for task in tasks:
                    task.cancel()
    except BaseExceptionGroup as errors:
        if len(errors.exceptions) > 1:
            raise
        # Callers catch plain exceptions, not groups of one.
        error = errors.exceptions[0]
        raise error from error.__cause__


async def cancellable(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Await `work`, and if cancelled, keep cancelling it until it has ended.

    A cancellation can be lost. `asyncio.wait_for`, which aiomqtt calls and drivers may, drops one
    that comes with its result before Python 3.12. A task group drops one that comes with an error.
    """
    task = asyncio.create_task(work)
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        while task.cancel():
            await asyncio.wait([task], timeout=_CANCEL_AGAIN_S)
        if not task.cancelled():
            task.exception()  # Or asyncio logs it as never retrieved.
        raise
    return task.result()


async def wait(event: asyncio.Event, timeout_s: float) -> None:
    """Wait until `event` is set or the time is up, and clear it."""
    timer = asyncio.get_running_loop().call_later(timeout_s, event.set)
    try:
        await event.wait()
    finally:
        timer.cancel()
    event.clear()
