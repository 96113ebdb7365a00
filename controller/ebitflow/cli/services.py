"""The commands that run a service, and the one that steers the testbed."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ebitflow.cli import options
from ebitflow_api.errors import InputError
from ebitflow_api.service.address import BROKER, CONTROLLER, TESTBED

app = typer.Typer()


@app.command()
def controller(
    topology: Annotated[
        str | None, Argument(metavar="[TOPOLOGY]", help=options.TOPOLOGY_HELP)
    ] = None,
    config: Annotated[Path | None, Option(help="A YAML file; see docs/commands.md.")] = None,
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help=f"Default {CONTROLLER}.")
    ] = None,
    http: Annotated[str | None, Option(help="HOST:PORT for dashboard and metrics, or off.")] = None,
    broker: Annotated[str | None, Option(metavar="HOST:PORT", help=f"Default {BROKER}.")] = None,
    store: Annotated[Path | None, Option(help="The SQLite file that keeps requests.")] = None,
    strategy: options.LiveStrategy = None,
    state_model: options.StateModel = None,
    policy: Annotated[str | None, Option(help="proportional (default), max-min or total.")] = None,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    tls: options.Tls = None,
    insecure: options.Insecure = False,
    check: Annotated[bool, Option("--check", help="Only check config and topology.")] = False,
) -> None:
    """Run the controller."""
    from ebitflow.daemon.config import load_config

    flags = {
        "topology": topology,
        "listen": listen,
        "http": http,
        "broker": broker,
        "store": store,
        "strategy": strategy,
        "state_model": state_model,
        "policy": policy,
        "profile": profile,
        "default_length_km": default_length_km,
        "column": columns or None,
        "tls": tls,
        "insecure": insecure or None,
    }
    settings = load_config(config, flags)
    if check:
        network = options.load(
            settings.topology, settings.profile, settings.default_length_km, settings.column
        )
        print(f"The config is valid: {len(network.nodes)} nodes, {len(network.links)} links.")
        return
    from ebitflow.daemon.service import run_controller
    from ebitflow_api.service.process import serve

    serve(run_controller(settings))


@app.command()
def agent(
    nodes: Annotated[list[str], Argument(metavar="NODE...", help="Several only for emulation.")],
    driver: options.Driver = "emulated",
    option: options.DriverOptions = None,
    controller: options.Controller = CONTROLLER,
    broker: Annotated[str, Option(metavar="HOST:PORT", help="The MQTT broker.")] = BROKER,
    listen: options.Listen = "127.0.0.1:0",
    advertise: Annotated[
        str | None, Option(metavar="HOST", help="Where peers reach us, if not at --listen.")
    ] = None,
    report_seconds: Annotated[float, Option(help="Between reports and heartbeats.")] = 1.0,
    tls: options.Tls = None,
    insecure: options.Insecure = False,
) -> None:
    """Run a node's agent."""
    from ebitflow_agent.drivers._registry import make_driver
    from ebitflow_agent.runtime.agent import AgentConfig, run_agents
    from ebitflow_api.service import revocations
    from ebitflow_api.service.process import serve

    if tls and len(nodes) > 1:
        raise InputError("a certificate is for one node; run one agent for each")
    credentials = options.credentials(tls)
    config = AgentConfig(
        controller, broker, listen, advertise, report_seconds, credentials, insecure
    )
    drivers = [make_driver(driver, node, option or [], tls) for node in nodes]
    serve(run_agents(drivers, config), revocations.follow(controller, credentials))


@app.command()
def conformance(
    nodes: Annotated[tuple[str, str, str], Argument(metavar="NODE NODE NODE", help="In a row.")],
    links: Annotated[
        tuple[str, str] | None,
        Option(metavar="ID ID", help="If not named NODE-NODE in that order."),
    ] = None,
    driver: options.Driver = "emulated",
    option: options.DriverOptions = None,
    patience_seconds: Annotated[
        int, Option(min=1, max=10**6, help="Give up if no pair comes for this long.")
    ] = 60,
) -> None:
    """Test a driver on three devices that no agent is using. Exits 1 on a fault."""
    import asyncio

    from ebitflow_agent.drivers._conformance import check_conformance
    from ebitflow_agent.drivers._registry import make_driver

    async def count_faults() -> int:
        drivers, faults = [make_driver(driver, node, option or [], None) for node in nodes], 0
        async with drivers[0], drivers[1], drivers[2]:
            async for name, fault, is_excused in check_conformance(
                drivers, links or [*map("-".join, pairwise(nodes))], typer.echo, patience_seconds
            ):
                verdict = "warning, and a fault from revision 2 on" if is_excused else "FAILED"
                print(f"{name}: {verdict}: {fault}" if fault else f"{name}: passed", flush=True)
                faults += bool(fault) and not is_excused
        return faults

    raise typer.Exit(bool(asyncio.run(count_faults())))


@app.command()
def testbed(
    topology: options.TopologySource,
    listen: options.Listen = TESTBED,
    broker: Annotated[str, Option(metavar="HOST:PORT", help="Gets audits of deliveries.")] = BROKER,
    speed: options.Speed = None,
    seed: Annotated[int | None, Option(help="For the noise.")] = None,
    backend: Annotated[str, Option(help="The physical layer: builtin or sequence.")] = "builtin",
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    controller: Annotated[
        str | None, Option(metavar="HOST:PORT", help="With --tls: tells it who is revoked.")
    ] = None,
    tls: options.Tls = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the emulated physical layer."""
    from ebitflow.simulation.hardware import network_spec, physical_layer
    from ebitflow_agent.testbed.event_loop import punctual_loop
    from ebitflow_agent.testbed.service import run_testbed
    from ebitflow_api.service import revocations
    from ebitflow_api.service.process import serve

    network = options.load(topology, profile, default_length_km, columns)
    spec, world = network_spec(network), physical_layer(network, backend, seed)
    credentials = options.credentials(tls)
    serve(
        run_testbed(
            spec,
            listen,
            broker=broker,
            speed=speed,
            tls=credentials,
            insecure=insecure,
            world=world,
        ),
        revocations.follow(controller, credentials),
        make_loop=punctual_loop,
    )


@app.command()
def broker(listen: options.Listen = BROKER) -> None:
    """Run the embedded MQTT broker, on loopback only."""
    from ebitflow.demo.broker import run_broker
    from ebitflow_api.service.process import serve

    serve(run_broker(listen))


@app.command()
def link(
    link_id: Annotated[
        str, Argument(metavar="LINK", help="Its id, as `ebitflow status` shows it.")
    ],
    rate_hz: Annotated[float | None, Option(help="Pairs per second; 0 cuts the link.")] = None,
    fidelity: Annotated[float | None, Option(help="With equal X, Y and Z errors.")] = None,
    errors: Annotated[
        tuple[float, float, float] | None, Option(metavar="X Y Z", help="Its three error rates.")
    ] = None,
    testbed: Annotated[str, Option(metavar="HOST:PORT", help="The testbed.")] = TESTBED,
    tls: options.Tls = None,
) -> None:
    """Degrade or cut a link in the testbed. With no figure, restore it."""
    import asyncio

    from ebitflow_agent.testbed.remote import RemoteTestbed

    async def change() -> None:
        async with RemoteTestbed(testbed, options.credentials(tls)) as remote:
            await remote.set_link(link_id, rate_hz, fidelity, errors)

    asyncio.run(change())
    print(
        f"{link_id} is {'restored' if (rate_hz, fidelity, errors) == (None,) * 3 else 'changed'}."
    )
