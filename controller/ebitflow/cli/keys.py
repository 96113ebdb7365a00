"""The `keys` command."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ebitflow.cli import options
from ebitflow_api.errors import InputError
from ebitflow_api.service import address as addresses

app = typer.Typer()


@app.command()
def keys(
    node: Annotated[str, Argument(metavar="NODE", help="The end node that it runs at.")],
    peer: Annotated[
        list[str], Option(metavar="NODE=HOST:PORT", help="Another key service. May be repeated.")
    ],
    tls: Annotated[
        Path,
        Option(envvar="EBITFLOW_TLS", metavar="FOLDER", help="keys.NODE from `ebitflow certs`."),
    ],
    sae: Annotated[
        list[str] | None,
        Option(metavar="ID=NODE", help="An SAE beside sae.NODE, here or at a peer. Repeatable."),
    ] = None,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="For HTTPS.")] = "127.0.0.1:7415",
    controller: options.Controller = addresses.CONTROLLER,
    plain_network: Annotated[
        bool, Option("--plain-network", help="Controller and agent are on loopback without TLS.")
    ] = False,
    block_pairs: options.BlockPairs = None,
    epsilon: Annotated[float | None, Option(help="For each block, by default 1e-10.")] = None,
    max_keys: Annotated[
        int | None, Option(help="The store for each peer, in keys of 256 bits; by default 10000.")
    ] = None,
) -> None:
    """Run a node's key service, which serves keys over ETSI GS QKD 014."""
    from ebitflow import AsyncClient
    from ebitflow.keys.config import Config, Settings, read_peers, read_saes
    from ebitflow.keys.service import run_key_service
    from ebitflow.reading import fields
    from ebitflow_api.service import revocations
    from ebitflow_api.service.gate import read_certificate
    from ebitflow_api.service.identity import Credentials, Identity
    from ebitflow_api.service.process import serve

    node = fields.name(node, "NODE")
    peers = read_peers(node, peer)
    saes = read_saes([node, *peers], sae or [])
    settings = Settings.from_options(block_pairs, epsilon, max_keys)
    is_local = addresses.is_loopback(addresses.split(controller)[0])
    if plain_network and not is_local:
        raise InputError(f"--plain-network would expose raw key: {controller} is not on loopback")

    credentials, wanted = Credentials(tls), Identity.of("keys", node).common_name
    if (shown := read_certificate(credentials.cert.read_bytes()).common_name) != wanted:
        raise InputError(
            f"{tls}: the certificate is of {shown}, and the key service of {node} needs {wanted}"
        )

    @asynccontextmanager
    async def network() -> AsyncIterator[AsyncClient]:
        async with AsyncClient(controller, tls=None if plain_network else tls) as client:
            yield client

    config = Config(node, peers, saes, listen, credentials, settings)
    serve(
        run_key_service(config, network()),
        revocations.follow(None if plain_network else controller, config.tls),
    )
