"""Keeps a connection to the MQTT broker. Every MQTT client in ebitflow is made here."""

import asyncio
import random
import ssl
from collections.abc import Awaitable, Callable
from typing import NoReturn

import aiomqtt
import structlog

from ebitflow_api.errors import ServiceError
from ebitflow_api.service import address as addresses
from ebitflow_api.service import tasks
from ebitflow_api.service.backoff import Backoff
from ebitflow_api.service.identity import Credentials

_MAX_QUEUED = 20_000

_log = structlog.get_logger()


def _context(tls: Credentials) -> ssl.SSLContext:
    """One that also puts the broker's certificate through the gate."""
    gate = tls.gate

    class Checked(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            try:
                gate.check(self.getpeercert(binary_form=True) or b"")
            except ServiceError as error:
                self.close()
                raise ssl.SSLError(str(error)) from None

    context = tls.context(ssl.Purpose.SERVER_AUTH)
    context.sslsocket_class = Checked
    return context


async def stay_connected(
    address: str,
    tls: Credentials | None,
    work: Callable[[aiomqtt.Client], Awaitable[None]],
    will: aiomqtt.Will | None = None,
) -> NoReturn:
    """Run `work` on a connected client, and again on a new one whenever the broker is lost."""
    host, port = addresses.split(address)
    context = _context(tls) if tls else None
    backoff = Backoff(random.Random())
    warned = False

    async def connect_and_work() -> None:
        nonlocal warned
        async with aiomqtt.Client(
            host,
            port,
            tls_context=context,
            will=will,
            keepalive=5,
            timeout=5,
            max_queued_incoming_messages=_MAX_QUEUED,
            max_queued_outgoing_messages=_MAX_QUEUED,
        ) as client:
            backoff.reset()
            warned = False
            await work(client)

    while True:
        try:
            await tasks.cancellable(connect_and_work())
        except aiomqtt.MqttError as error:
            if not warned:
                _log.warning("no broker; retrying", broker=address, cause=str(error))
            warned = True
        await asyncio.sleep(backoff.delay_s())
