"""The commands that call a running controller."""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer
from typer import Argument, Option

from ebitflow.cli import options
from ebitflow_api.service.address import CONTROLLER

if TYPE_CHECKING:
    from ebitflow.client.blocking import Client
    from ebitflow.client.types import Measure, NodeStatus, RequestStatus, Unit

app = typer.Typer()
request = typer.Typer(no_args_is_help=True, help="Open, watch, list and close requests.")
app.add_typer(request, name="request")

RequestId = Annotated[str, Argument(metavar="ID", help="The request's id.")]


def _connect(controller: str, tls: Path | None) -> "Client":
    from ebitflow.client.blocking import Client

    return Client(controller, tls=tls)


def _print(status: "RequestStatus", as_json: bool) -> None:
    from ebitflow.tables import fidelity, figure

    line = f"{status.id} {status.source} to {status.destination}: {status.state}"
    if status.state == "active":
        line += f", planned {figure(status.planned_bps)} bit/s"
        line += f" from {figure(status.planned_rate_hz)} pairs/s"
        line += f" at fidelity {fidelity(status.planned_fidelity)}"
    if (key := status.key) and key.first_key_s:
        line += f", for {figure(key.bps)} key bit/s in blocks of {figure(key.first_key_s)} s"
    if status.delivered_bps is not None:
        line += f", delivered {figure(status.delivered_bps)} bit/s"
    if status.measured_fidelity is not None:
        line += (
            f", probed at {status.measured_fidelity:.3f} +- {status.measured_fidelity_error:.3f}"
        )
    if status.measured_bps is not None and status.measured_bps_error is not None:
        line += f" and {figure(status.measured_bps)} +- {figure(status.measured_bps_error)} bit/s"
    if status.count_in_doubt:
        line += f", {status.delivered_pairs:,} pairs counted, COUNT IN DOUBT"
    elif status.delivered_pairs:
        line += f", {status.delivered_pairs:,} pairs" + " so far" * (not status.count_is_final)
    if status.refuted_bits:
        line += f", {figure(status.refuted_bits)} bits refuted"
    if status.guarantee_broken:
        line += ", GUARANTEE BROKEN"
    if status.reason:
        line += f" ({status.reason})"
    print(json.dumps(asdict(status)) if as_json else line, flush=True)


@request.command("open")
def open_request(
    source: options.Source,
    destination: options.Destination,
    unit: options.Unit = None,
    pairs: Annotated[
        bool, Option("--pairs", help="Ask for pairs above --min-fidelity, not for private bits.")
    ] = False,
    min_fidelity: Annotated[float, Option(help="Use no protocol below this.")] = 0.0,
    guaranteed_rate: Annotated[float, Option(help="Per second; refused if not to be had.")] = 0.0,
    max_rate: Annotated[float | None, Option(help="Per second.")] = None,
    weight: Annotated[float, Option(help="Its claim under a fair policy.")] = 1.0,
    seconds: Annotated[float | None, Option(min=0, help="End after this long.")] = None,
    target: Annotated[
        float | None, Option(help="End after this many bits or pairs; for key, pairs.")
    ] = None,
    key: Annotated[str, Option(help="An idempotency key: a repeat opens nothing new.")] = "",
    measure: Annotated[
        str | None, Option(help="Have both ends measure their qubits: X, Y, Z or random.")
    ] = None,
    bias: Annotated[
        float | None, Option(help="With --measure random: the chance of Z, and else X.")
    ] = None,
    block_pairs: options.BlockPairs = None,
    watch: Annotated[bool, Option("--watch", help="Then follow it.")] = False,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Ask for entanglement between two nodes. It goes on until it ends or is closed."""
    with _connect(controller, tls) as client:
        status = client.open_request(
            source,
            destination,
            unit=cast("Unit", options.unit_of(unit, pairs)),
            min_fidelity=min_fidelity,
            guaranteed_rate=guaranteed_rate,
            max_rate=max_rate,
            weight=weight,
            end_time_s=None if seconds is None else time.time() + seconds,
            target=target,
            idempotency_key=key,
            measure=cast("Measure | None", measure),
            bias=bias,
            block_pairs=block_pairs,
        )
        for update in client.watch(status.id) if watch else [status]:
            _print(update, as_json)


@request.command()
def show(
    request_id: RequestId,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Print a request's status and protocols."""
    from ebitflow.tables import fidelity, figure, table

    with _connect(controller, tls) as client:
        _print(status := client.get_request(request_id), as_json)
    rows = [
        (figure(p.rate_hz), fidelity(p.fidelity), str(p.purifications), " - ".join(p.route))
        for p in status.protocols
    ]
    if rows and not as_json:
        print(table(("Pairs/s", "Fidelity", "Purifications", "Route"), rows, ">>><"))


@request.command()
def watch(
    request_id: RequestId,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Print a line for each change, until the request ends."""
    with _connect(controller, tls) as client:
        for status in client.watch(request_id):
            _print(status, as_json)


@request.command("list")
def list_requests(
    ended: Annotated[bool, Option("--all", help="Also those that have ended.")] = False,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """List open requests."""
    with _connect(controller, tls) as client:
        statuses = client.list_requests(include_ended=ended)
    if as_json:
        print(json.dumps([asdict(status) for status in statuses]))
        return
    for status in statuses:
        _print(status, as_json)
    if not statuses:
        print("No requests.")


@request.command()
def close(
    request_id: RequestId,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """End a request."""
    with _connect(controller, tls) as client:
        _print(client.close_request(request_id), as_json)


@request.command("pairs")
def stream_pairs(
    request_id: RequestId,
    node: Annotated[str, Argument(metavar="NODE", help="One of its two ends.")],
    start: Annotated[
        int | None, Option(help="The index of the first pair; 0 by default.", show_default=False)
    ] = None,
    new: Annotated[bool, Option("--new", help="Only the pairs that come from now on.")] = False,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
) -> None:
    """Print a line of JSON for each of a request's pairs at one end, from the first to the last."""
    from ebitflow_api.errors import InputError
    from ebitflow_api.messages.schedule import TERMS

    if new and start is not None:
        raise InputError("give --start or --new, and not both")
    with _connect(controller, tls) as client:
        if start is None and not new:
            nodes = client.network().nodes
            if any(n.name == node and n.address and TERMS not in n.features for n in nodes):
                print(f"The agent of {node} is too old to replay earlier pairs.", file=sys.stderr)
            else:
                start = 0
        for pair in client.pairs(request_id, node, start=start):
            print(json.dumps(vars(pair)), flush=True)


def _troubles(node: "NodeStatus") -> Iterator[str]:
    if node.excess_noise:
        yield f"is noisy: probes put its p2 at {node.p2:g}, not {node.p2 + node.excess_noise:g}"
    if node.lacks_rules:
        yield "has a rule_s, but its agent or driver cannot run rules: plans do without"
    if node.device_fault:
        yield f"has a failing device: {node.device_fault}"
    for count, what in (
        (node.failed_calls, "failed device call"),
        (node.clock_steps, "clock step"),
    ):
        if count:
            yield f"has had {count:,} {what}{'s' * (count > 1)} since its agent started"
    if skew_s := node.clock_skew_s:
        way = "ahead of" if skew_s > 0 else "behind"
        yield f"has a clock that is {abs(skew_s):.1f} s {way} the others"


@app.command()
def status(
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
    as_json: options.Json = False,
) -> None:
    """Show the network as the controller sees it."""
    from ebitflow.tables import fidelity, figure, table

    with _connect(controller, tls) as client:
        network = client.network()
    if as_json:
        print(json.dumps(asdict(network)))
        return
    broker = "connected" if network.broker_connected else "NOT CONNECTED"
    print(f"Epoch {network.epoch}; {network.strategy}, {network.state_model}, {network.policy}")
    print(f"Broker {broker}; {network.dropped_telemetry} telemetry messages dropped\n")
    nodes = ((node.name, node.state, node.address) for node in network.nodes)
    print(table(("Node", "State", "Agent"), nodes, "<<<"), end="\n\n")
    for node in network.nodes:
        for trouble in _troubles(node):
            print(f"{node.name} {trouble}.\n")
    links = (
        (link.id, link.state, figure(link.rate_hz), figure(link.used_hz), fidelity(link.fidelity))
        for link in network.links
    )
    print(table(("Link", "State", "Pairs/s", "Used", "Fidelity"), links, "<<>>>"))


@app.command()
def drain(
    node: Annotated[str | None, Option(help="A node's name.")] = None,
    link: Annotated[str | None, Option(help="A link's id, as `ebitflow status` shows it.")] = None,
    undo: Annotated[bool, Option("--undo", help="Put it back in service.")] = False,
    controller: options.Controller = CONTROLLER,
    tls: options.Tls = None,
) -> None:
    """Take a node or link out of all plans, for maintenance."""
    with _connect(controller, tls) as client:
        client.drain(node=node, link=link, undo=undo)
    print(f"{node or link} is {'back in service' if undo else 'drained'}.")


@app.command()
def reload(controller: options.Controller = CONTROLLER, tls: options.Tls = None) -> None:
    """Have the controller read its topology again. If it is bad, the old one stays."""
    with _connect(controller, tls) as client:
        client.reload_topology()
    print("The topology is reloaded.")
