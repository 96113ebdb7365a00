"""Tells the demo's story on the terminal."""

import asyncio
import json
import shlex
import signal
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ebitflow.client.asynchronous import AsyncClient
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.keys import KeyOptions, KeyServices
from ebitflow.demo.scenario import Demo, Figures
from ebitflow.planner.model.goal import Search
from ebitflow.tables import fidelity, figure, table
from ebitflow.topology.model import Ends, Topology
from ebitflow_agent.testbed.remote import RemoteTestbed

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_KEY_PATIENCE_S = 45.0
"""For a block to start. A key service may still be waiting out the cut."""


def _exit_once(number: int, frame: object) -> None:
    """A second signal must not cut the clean-up short."""
    for stop in _STOP_SIGNALS:
        signal.signal(stop, signal.SIG_IGN)
    sys.exit(128 + number)


def run_demo(
    topology: Topology,
    requests: Sequence[Ends],
    search: Search,
    seconds: float,
    speed: float | None,
    hold: bool,
    as_json: bool,
    key_options: KeyOptions | None,
) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, _exit_once)
    console = Console(stderr=as_json, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print("Starting. If the planner is not compiled yet, this takes about a minute.")

    async def tell(cluster: Cluster, keys: KeyServices | None) -> None:
        async with (
            AsyncClient(cluster.address("controller")) as client,
            RemoteTestbed(cluster.address("testbed")) as testbed,
        ):
            demo = Demo(cluster, client, testbed, topology.period_s)
            for status in await demo.open(requests):
                routes = dict.fromkeys(protocol.route for protocol in status.protocols)
                plan = status.reason or f"{len(status.protocols)} protocols, along"
                console.print(f"\nRequest {status.source} to {status.destination}: {plan}")
                for route in routes:
                    console.print(f"  {' - '.join(route)}")
            figures = await _measure(console, demo, seconds)
            if as_json:
                processes = len(set(cluster.agents.values()))
                entries = [asdict(entry) for entry in figures]
                result = {"agent_processes": processes, "speed": demo.speed, "requests": entries}
                print(json.dumps(result, indent=1), flush=True)
            elif link := await demo.busiest_link():
                console.print(f"\nCutting {link} in the testbed. Nobody tells the controller.")
                cut_s = time.monotonic()
                await demo.cut(link)
                console.print(f"Noticed and replanned within {time.monotonic() - cut_s:.1f} s.")
                after = await _measure(console, demo, seconds)
                await demo.restore(link)
                before_bps, after_bps = (
                    sum(f.delivered_bps for f in run) for run in (figures, after)
                )
                console.print(
                    f"\nDelivered {figure(before_bps)} private bits per second, "
                    f"and {figure(after_bps)} with {link} cut."
                )
            if keys:
                await demo.close()

    settings = {"strategy": search.strategy, "state_model": search.state_model}
    with Cluster(topology, settings, speed=speed) as cluster:
        console.print(f"Running broker, controller, testbed and {len(cluster.agents)} agents.")
        console.print(f"Dashboard:  http://{cluster.address('http')}/")
        console.print(f"Controller: {cluster.address('controller')}")
        console.print(f"Testbed:    {cluster.address('testbed')}")
        keys = KeyServices(cluster, requests, key_options) if key_options else None
        if keys:
            keys.start()
            console.print(f"Keys:       {keys.endpoints_file}")
            console.print("The key services take their share of the network's pairs.")
            keys.wait_for_plans(requests)
        asyncio.run(tell(cluster, keys))
        if keys and not as_json:
            _show_first_block(console, keys, requests[0], hold)
        if hold:
            console.print("Still running. Ctrl-C stops everything.")
            signal.pause()


def _show_first_block(console: Console, keys: KeyServices, ends: Ends, hold: bool) -> None:
    console.print(f"\nKeys for {ends[0]} and {ends[1]}:")
    due_s = time.monotonic() + _KEY_PATIENCE_S
    with Live(Text(""), console=console, transient=True) as live:
        for status in keys.watch(*ends):
            live.update(Text(f"  {status.state}"))
            if status.state.startswith("collecting"):
                due_s = time.monotonic() + _KEY_PATIENCE_S
            block = status.last_block
            if (block and block.x_error_rate is not None) or time.monotonic() > due_s:
                break
    if block and block.key_bits:
        console.print(
            f"  A block of {block.pairs:,} pairs, with errors of {block.x_error_rate:.1%} in X and "
            f"{block.z_error_rate:.1%} in Z, gave {block.key_bits:,} bits of key."
        )
    else:
        console.print(f"  {block.discarded if block else status.state}")
    console.print("  Keys from an emulated network are not secret.")
    if hold:
        master = keys.endpoints[ends[0]]
        files = ["--cacert", master.ca, "--cert", master.cert, "--key", master.key]
        url = f"{master.url}/api/v1/keys/{keys.endpoints[ends[1]].sae_id}/enc_keys"
        console.print(f"  To fetch one: {shlex.join(['curl', *files, url])}")


async def _measure(console: Console, demo: Demo, seconds: float) -> list[Figures]:
    with Live(Text("Filling the queues..."), console=console, transient=True) as live:
        figures = await demo.measure(
            seconds, lambda elapsed_s, so_far: live.update(Text(_table(elapsed_s, so_far)))
        )
    console.print(_table(seconds, figures))
    if demo.speed < 0.995:
        console.print(f"The testbed ran at {demo.speed:.2g} of real time.")
    return figures


def _table(elapsed_s: float, figures: Sequence[Figures]) -> str:
    rows = []
    for entry in figures:
        planned = (entry.planned_bps, entry.planned_rate_hz, entry.planned_fidelity)
        got = (entry.delivered_bps, entry.delivered_rate_hz, entry.delivered_fidelity)
        for name, kind, (bps, rate_hz, mean) in (
            (f"{entry.source} to {entry.destination}", "planned", planned),
            ("", "delivered", got),
        ):
            rows.append((name, kind, figure(bps), figure(rate_hz), fidelity(mean)))
    header = (f"Over {elapsed_s:.3g} s", "", "Private bit/s", "Pairs/s", "Fidelity")
    return table(header, rows, "<<>>>")
