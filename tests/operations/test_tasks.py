"""No task ends in silence, least of all by a cancellation that nobody asked for."""

import asyncio
import inspect

import pytest
from structlog.testing import capture_logs

from ebitflow_api.service import tasks


async def awaits_a_cancelled_call():
    call = asyncio.Future()
    call.cancel()
    await call


async def fails():
    raise OSError("lost")


@pytest.mark.parametrize("wrap", [lambda work: work, tasks.cancellable])
async def test_a_stray_cancellation_ends_the_block_and_names_the_task(wrap):
    with pytest.raises(RuntimeError, match="awaits_a_cancelled_call awaited something"):
        async with asyncio.timeout(20), tasks.running(wrap(awaits_a_cancelled_call())):
            await asyncio.Future()


async def test_work_that_is_stopped_before_it_starts_is_closed():
    work = fails()
    async with tasks.running(work):
        pass
    assert inspect.getcoroutinestate(work) == inspect.CORO_CLOSED


@pytest.mark.parametrize(
    ("work", "kind"), [(fails, OSError), (awaits_a_cancelled_call, RuntimeError)]
)
async def test_a_task_that_nobody_awaits_logs_its_failure(work, kind):
    with capture_logs() as logs:
        await asyncio.wait([tasks.spawn(work())])
    assert [(line["task"], type(line["exc_info"])) for line in logs] == [(work.__name__, kind)]


async def test_an_expected_failure_or_a_wanted_cancellation_is_not_logged():
    with capture_logs() as logs:
        failing, stopped = tasks.spawn(fails(), (OSError,)), tasks.spawn(asyncio.sleep(60))
        await asyncio.wait([failing])
        stopped.cancel()
        await asyncio.wait([stopped])
    assert logs == [] and stopped.cancelled()
    with pytest.raises(OSError, match="lost"):
        await failing
