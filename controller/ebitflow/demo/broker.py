"""The embedded MQTT broker, for demos and tests. Deployments use Mosquitto."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from ebitflow_api.errors import InputError
from ebitflow_api.service import address as addresses


@dataclass(frozen=True)
class EmbeddedBroker:
    addresses: Mapping[str, str]


class _Broker(Broker):  # type: ignore[misc]
    @classmethod
    def _split_bindaddr_port(cls, port_str: str, default_port: int) -> tuple[str, int]:
        """amqtt's own leaves the brackets on an IPv6 address, which then does not resolve."""
        return addresses.split(port_str)


@asynccontextmanager
async def run_broker(listen: str) -> AsyncIterator[EmbeddedBroker]:
    """For a process of its own, which ends when this is cancelled."""
    host, _ = addresses.split(listen)
    if not addresses.is_loopback(host):
        raise InputError(f"{listen}: the embedded broker has no access control; use loopback")
    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    # amqtt shares a taken port in silence, and does not tell which one it got for port 0.
    claims = addresses.listen(listen)
    address = addresses.join(host, claims[0].getsockname()[1])
    for claim in claims:
        claim.close()
    try:
        broker = _Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": address}},
                "plugins": {
                    "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
                },
            }
        )
        await broker.start()
    except (OSError, BrokerError) as error:
        raise InputError(f"cannot listen on {listen}: {error}") from None
    try:
        yield EmbeddedBroker({"broker": address})
    except asyncio.CancelledError:
        # amqtt's own shutdown can hang with clients connected, and there is nothing to save.
        os._exit(0)
