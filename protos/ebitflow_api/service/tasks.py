"""Background tasks, none of which can end in silence."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import structlog

_Result = TypeVar("_Result")
_CANCEL_AGAIN_S = 1.0


def start(
    work: Coroutine[Any, Any, _Result], group: asyncio.TaskGroup | None = None
) -> asyncio.Task[_Result]:
    """Start a task in which a CancelledError that nobody asked for is a failure.

    Awaiting a cancelled future or gRPC call raises one, and asyncio takes it for an orderly end.
    """
    name = getattr(work, "__qualname__", repr(work))

    async def run() -> _Result:
        try:
            return await work
        except asyncio.CancelledError as error:
            if task.cancelling():
                raise
            raise RuntimeError(f"{name} awaited something that was cancelled") from error

    task = (group or asyncio).create_task(run(), name=name)
    # A task that is cancelled before its first step never awaits its work.
    task.add_done_callback(lambda _: work.close())
    return task


def spawn(
    work: Coroutine[Any, Any, _Result], expected: tuple[type[Exception], ...] = ()
) -> asyncio.Task[_Result]:
    """Start a task that may never be awaited. Any failure but the `expected` goes to the log."""

    def report(task: asyncio.Task[_Result]) -> None:
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, expected):
            structlog.get_logger().error("a task failed", task=task.get_name(), exc_info=error)

    task = start(work)
    task.add_done_callback(report)
    return task


@asynccontextmanager
async def running(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run `work` beside the block and cancel it at the end. A failure in either ends both."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [start(job, group) for job in work]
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
    task = start(work)
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        while task.cancel():
            await asyncio.wait([task], timeout=_CANCEL_AGAIN_S)
        if not task.cancelled() and (error := task.exception()):
            structlog.get_logger().info(
                "a task failed as it was stopped", task=task.get_name(), cause=repr(error)
            )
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
