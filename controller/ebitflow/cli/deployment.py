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
    Option(help="A name or IP address of the broker or a web server. May be repeated."),
]
KeyNodes = Annotated[
    list[str] | None,
    Option("--keys", metavar="NODE", help="A node with a key service. May be repeated."),
]
Rsa = Annotated[
    bool, Option("--rsa", help="Make a new CA, key services and SAEs RSA, for older devices.")
]


@app.command()
def certs(
    topology: options.TopologySource,
    folder: Folder,
    client: Annotated[list[str] | None, Option(help="A client's name. May be repeated.")] = None,
    operator: Annotated[list[str] | None, Option(help="An operator beside admin.")] = None,
    keys: KeyNodes = None,
    sae: Annotated[
        list[str] | None, Option(help="A further application that fetches keys.")
    ] = None,
    csr: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="Sign a device's own request as sae.NAME. Repeatable."),
    ] = None,
    rsa: Rsa = False,
    host: Hosts = None,
    renew: Annotated[
        bool, Option("--renew", help="Give all certificates a new term, with the same keys.")
    ] = False,
    columns: options.Columns = None,
) -> None:
    """Create the CA and all certificates. Run it again to add nodes or users."""
    from ebitflow.deployment import certificates
    from ebitflow.deployment.signing_requests import read_requests
    from ebitflow.reading.fields import name
    from ebitflow_api.service.identity import Identity

    nodes = list(options.load(topology, None, 0, columns).nodes)
    users = [Identity.of("client", name(user, "--client")) for user in client or ()]
    users += [Identity.of("operator", name(user, "--operator")) for user in operator or ()]
    users += [Identity.of("sae", name(user, "--sae")) for user in sae or ()]
    users += certificates.key_identities(keys or (), nodes)
    own_keys = read_requests(csr or ())
    if renew:
        count = len(certificates.renew(folder))
        print(f"Renewed {count} certificates. Services use them after a restart.")
    issued = certificates.secure_network(
        folder, nodes, users, host or (), own_keys=own_keys, is_rsa=rsa
    )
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
    columns: options.Columns = None,
    keys: KeyNodes = None,
    rsa: Rsa = False,
    host: Hosts = None,
    publish: Annotated[
        str | None,
        Option(metavar="HOST", help="Serve other machines, which know this one by that name."),
    ] = None,
) -> None:
    """Write Compose files, systemd units, configs and certificates for a topology."""
    from ebitflow.deployment.bundle import write_bundle

    network = options.load(topology, profile, default_length_km, columns)
    services = write_bundle(network, folder, host or [], keys or [], publish, is_rsa=rsa)
    for node, address in services.items():
        print(f"The key service of {node} will be at https://{address}")
    print(f"Wrote {folder}. See docs/deployment.md for how to start it.")
