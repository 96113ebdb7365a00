"""A `RuleDriver` for a device behind a socket, such as rule_device.py.

Each line is JSON. The driver sends its node's name and then batches. The device sends
[KIND, BODY]: its "time" once, a "result" for each batch, and "pairs" and "events" as they come.
"""

import asyncio
import json
import time
from dataclasses import asdict

from pydantic import TypeAdapter

from ebitflow_agent.drivers import (
    Attempted,
    Born,
    CutOff,
    DeviceError,
    ReservedPair,
    Result,
    RuleDriver,
    Swapped,
)

RESULT = TypeAdapter(Result)
EVENTS = {kind.__name__: TypeAdapter(kind) for kind in (Born, Swapped, CutOff, Attempted)}
LONGEST_LINE = 2**24
TIMEOUT_S = 10


class SocketDriver(RuleDriver):
    """Its one option is `port=N`. The socket has no security, so it stays on loopback."""

    def __init__(self, config):
        super().__init__(config)
        self.port = int(config.options.get("port", 7450))
        self.offset_s = time.time() - time.monotonic()
        self.writer = self.reading = None

    async def __aenter__(self):
        self.news = {"pairs": asyncio.Queue(), "events": asyncio.Queue()}
        return self

    async def __aexit__(self, *exc_info):
        self.hang_up("the driver was closed")

    def time_s(self):
        return time.monotonic() + self.offset_s

    async def execute(self, batch):
        try:
            async with asyncio.timeout(TIMEOUT_S):
                if self.writer is None:
                    await self.connect()
                self.send(asdict(batch))
                return RESULT.validate_python(await take(self.results))
        except (OSError, ValueError) as error:
            self.hang_up(cause := f"the device on port {self.port}: {error!r}")
            raise DeviceError(cause) from error
        except asyncio.CancelledError:
            # Its answer must not be taken for that of the next batch.
            self.hang_up("a call was cancelled")
            raise

    async def heralded(self):
        return [ReservedPair(*pair) for pair in await take(self.news["pairs"])]

    async def reported(self):
        events = await take(self.news["events"])
        return [EVENTS[kind].validate_python(fields) for kind, fields in events]

    async def connect(self):
        reader, self.writer = await asyncio.open_connection(
            "127.0.0.1", self.port, limit=LONGEST_LINE
        )
        self.results = asyncio.Queue()
        self.send(self.config.node)
        kind, body = json.loads(await reader.readline())
        if kind != "time":
            raise ValueError(body)
        # A line takes time to come, so this is never ahead of the device.
        self.offset_s = body - time.monotonic()
        self.reading = asyncio.create_task(self.read(reader))

    def send(self, message):
        self.writer.write(json.dumps(message).encode() + b"\n")

    async def read(self, reader):
        try:
            while line := await reader.readline():
                kind, body = json.loads(line)
                if kind == "result":
                    self.offset_s = max(self.offset_s, body["time_s"] - time.monotonic())
                (self.results if kind == "result" else self.news[kind]).put_nowait(body)
            self.hang_up("the device hung up")
        except (OSError, ValueError) as error:
            self.hang_up(repr(error))

    def hang_up(self, cause):
        """News may have been lost. The errors make the agent reset the device and give it rules."""
        if self.writer is None:
            return
        self.writer.close()
        if self.reading is not None:
            self.reading.cancel()
        self.writer = self.reading = None
        for queue in (self.results, *self.news.values()):
            queue.put_nowait(DeviceError(cause))


async def take(queue):
    if isinstance(item := await queue.get(), DeviceError):
        raise item
    return item
