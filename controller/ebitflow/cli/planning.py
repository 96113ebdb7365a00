"""The commands that work on a topology, with no network running."""

import json
from typing import Annotated

import typer
from typer import Option

from ebitflow.cli import options

app = typer.Typer()


@app.command()
def plan(
    topology: options.TopologySource,
    source: options.Source,
    destination: options.Destination,
    strategy: Annotated[str, Option(help="code.")] = "code",
    state_model: options.StateModel = None,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    paths: Annotated[int, Option(help="N: how many shortest paths CODE tries.")] = 10,
    top: Annotated[int, Option(help="K: how many of those it keeps.")] = 3,
    resolution: Annotated[int, Option(help="Its fidelity buckets on [0.5, 1].")] = 100,
    as_json: options.Json = False,
) -> None:
    """Find the protocols that yield the most private bits per second."""
    network = options.load(topology, profile, default_length_km)
    network.end_nodes(source, destination)
    from ebitflow.cli.plan_text import plan_text
    from ebitflow.planner import planning

    result = planning.plan(
        network,
        source,
        destination,
        strategy=strategy,
        state_model=state_model,
        paths=paths,
        top=top,
        resolution=resolution,
    )
    print(result.to_json() if as_json else plan_text(result))


@app.command("topology")
def show_topology(
    topology: options.TopologySource,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    as_json: options.Json = False,
) -> None:
    """Show what was read. With --json, in the native format."""
    from ebitflow.cli.tables import fidelity, figure, table
    from ebitflow.topology.native import write_native

    network = options.load(topology, profile, default_length_km)
    if as_json:
        print(json.dumps(write_native(network), indent=1))
        return
    print(f"{len(network.nodes)} nodes, {len(network.links)} links, profile {network.profile.name}")
    rows = (
        (key, link.a, link.b, figure(link.length_km), figure(link.rate_hz), fidelity(link.fidelity))
        for key, link in network.links.items()
    )
    print(table(("Link", "From", "To", "km", "Pairs/s", "Fidelity"), rows, "<<<>>>"))
    linked = {end for link in network.links.values() for end in link.ends}
    if alone := [node for node in network.nodes if node not in linked]:
        print("Nodes with no link:", ", ".join(alone))
