"""A task must end when it is cancelled, whatever the library under it makes of that."""

import asyncio

import pytest

from ebitflow.demo.mosquitto import run_mosquitto
from ebitflow_api.service import mqtt, tasks
from running import needs_mosquitto


async def ends_when_cancelled(work, started, turns=0):
    task = asyncio.create_task(work)
    await started.wait()
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=20)
    has_ended = task.cancelled()
    while task.cancel():
        await asyncio.sleep(0)
    return has_ended


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(tasks, "_CANCEL_AGAIN_S", 0.05)


@needs_mosquitto
async def test_a_publisher_ends_at_whichever_moment_it_is_cancelled():
    async def publish(client):
        started.set()
        await client.publish("topic", "payload")
        await asyncio.Future()

    with run_mosquitto() as broker:
        for turns in range(8):
            started = asyncio.Event()
            work = mqtt.stay_connected(broker, None, publish)
            assert await ends_when_cancelled(work, started, turns), turns


@pytest.mark.parametrize("error", [None, OSError("lost")])
async def test_work_that_swallows_or_replaces_a_cancellation_still_ends(error):
    started, cleaned = asyncio.Event(), []

    async def stubborn():
        started.set()
        try:
            await asyncio.Future()
        except asyncio.CancelledError:
            if error:
                raise error from None
            await asyncio.Future()
        finally:
            cleaned.append(True)

    assert await ends_when_cancelled(tasks.cancellable(stubborn()), started)
    assert cleaned
