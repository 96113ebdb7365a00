"""Puts the key service together."""

import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass

from aiohttp import web

from ebitflow import AsyncClient
from ebitflow.keys.config import Config
from ebitflow.keys.etsi import KeyDelivery
from ebitflow.keys.follower import Follower
from ebitflow.keys.https import json_errors
from ebitflow.keys.leader import Leader
from ebitflow.keys.link import KeyLink
from ebitflow.keys.metrics import Metrics
from ebitflow.keys.peer import RemotePeer, peer_routes, peer_session
from ebitflow.keys.reading import BlockReader
from ebitflow.keys.store import HeldKeys
from ebitflow_api.service import web as http
from ebitflow_api.service.tasks import running


@dataclass(frozen=True)
class KeyService:
    addresses: Mapping[str, str]
    links: Mapping[str, KeyLink]


@asynccontextmanager
async def run_key_service(
    config: Config, network: AbstractAsyncContextManager[AsyncClient]
) -> AsyncIterator[KeyService]:
    """One HTTPS port serves SAEs, peers and metrics. Peers and the controller may come later."""
    held = HeldKeys(time.monotonic)
    async with network as client, peer_session(config.tls) as session:
        reader = BlockReader(client, config.node)
        links = {
            node: (Leader if config.node < node else Follower)(
                config, node, RemotePeer(session, node, address), client, held, reader
            )
            for node, address in config.peers.items()
        }
        app = web.Application(middlewares=[json_errors])
        app.add_routes(KeyDelivery(config, links, held).routes())
        app.add_routes([*peer_routes(links), *Metrics(links, held).routes()])
        async with (
            http.serving(app, config.listen, config.tls) as address,
            running(*(link.run() for link in links.values())),
        ):
            yield KeyService({"keys": address}, links)
