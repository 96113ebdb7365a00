"""The commands that prepare a deployment."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ebitflow.cli import options

app = typer.Typer()

Folder = Annotated[Path, Argument(metavar="FOLDER", help="Where to write.")]
Hosts = Annotated[
    list[str] | None,
    Option(help="A name or IP address of the broker or the dashboard. May be repeated."),
]


@app.command()
def certs(
    topology: options.TopologySource,
    folder: Folder,
    client: Annotated[list[str] | None, Option(help="A client's name. May be repeated.")] = None,
    operator: Annotated[list[str] | None, Option(help="An operator beside admin.")] = None,
    host: Hosts = None,
) -> None:
    """Create the CA and all certificates. Run it again to add nodes or users."""
    from ebitflow.deployment.certificates import secure_network
    from ebitflow.reading.fields import name
    from ebitflow_api.identity import Identity

    users = [Identity.of("client", name(user, "--client")) for user in client or ()]
    users += [Identity.of("operator", name(user, "--operator")) for user in operator or ()]
    issued = secure_network(folder, list(options.load(topology, None, 0).nodes), users, host or ())
    for identity in issued:
        print(folder / identity.common_name)
    print(f"Issued {len(issued)} certificates. Keep {folder / 'ca-key.pem'} off the network.")
    if host and Identity("broker") not in issued:
        print("The broker and controller keep their host names. Delete their folders to reissue.")


@app.command()
def deploy(
    topology: options.TopologySource,
    folder: Folder,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    host: Hosts = None,
) -> None:
    """Write Compose files, systemd units, configs and certificates for a topology."""
    from ebitflow.deployment.bundle import write_bundle

    write_bundle(options.load(topology, profile, default_length_km), folder, host or [])
    print(f"Wrote {folder}. See docs/deployment.md for how to start it.")
