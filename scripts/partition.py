"""Partitions an agent with nftables and watches delivery recover. Needs root, ip, nft, Mosquitto.

The controller, Mosquitto, the testbed and three agents each get a network namespace, joined by a
bridge in one more. Every connection uses TLS. The host's own network is not touched.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from namespaces import add_namespace, ip

from ebitflow import AsyncClient
from ebitflow.demo.processes import EBITFLOW, Child, stop
from ebitflow.deployment.certificates import secure_network
from ebitflow_agent.testbed.remote import RemoteTestbed
from ebitflow_api.service.identity import Credentials

HOSTS = ["controller", "broker", "testbed", "A", "B", "C"]
IP = {host: f"10.77.0.{number}" for number, host in enumerate(HOSTS, 2)}
LINKS = [{"a": a, "b": b, "rate_hz": 400} for a, b in ("AB", "BC", "AC")]
SILENCE = """table inet partition {
  chain input { type filter hook input priority 0; policy drop; }
  chain output { type filter hook output priority 0; policy drop; }
}"""


def inside(host, *command):
    return ["ip", "netns", "exec", f"{os.environ['PARTITION_PREFIX']}-{host}", *map(str, command)]


def wire(stack, prefix):
    for host in ("switch", *HOSTS):
        add_namespace(stack, f"{prefix}-{host}")
    switch = f"-n {prefix}-switch"
    ip(f"{switch} link add bridge0 type bridge")
    ip(f"{switch} addr add 10.77.0.1/24 dev bridge0")
    ip(f"{switch} link set bridge0 up")
    for host in HOSTS:
        ip(f"{switch} link add to-{host} type veth peer name eth0 netns {prefix}-{host}")
        ip(f"{switch} link set to-{host} master bridge0 up")
        ip(f"-n {prefix}-{host} addr add {IP[host]}/24 dev eth0")
        ip(f"-n {prefix}-{host} link set eth0 up")


def start(stack, folder):
    certs, topology = folder / "certs", folder / "topology.json"
    topology.write_text(json.dumps({"links": LINKS}))
    secure_network(certs, ["A", "B", "C"], hosts=[IP["broker"]])
    shipped = (Path(__file__).parents[1] / "deploy/mosquitto.conf").read_text()
    (folder / "mosquitto.conf").write_text(
        "user root\n" + shipped.replace("/etc/ebitflow", str(folder))
    )
    broker = subprocess.Popen(
        inside("broker", "mosquitto", "-c", folder / "mosquitto.conf"), stderr=subprocess.DEVNULL
    )
    stack.callback(broker.wait)
    stack.callback(broker.terminate)
    commands = {
        "controller": ["controller", topology, "--http", "off"],
        "testbed": ["testbed", topology, "--controller", f"{IP['controller']}:7411"],
    }
    for node in "ABC":
        commands[node] = ["agent", node, "--controller", f"{IP['controller']}:7411"]
        commands[node] += ["--option", f"testbed={IP['testbed']}:7411"]
    children = []
    stack.callback(stop, children)
    for host, command in commands.items():
        command += ["--listen", f"{IP[host]}:7411", "--broker", f"{IP['broker']}:8883"]
        command += ["--tls", certs / (f"node.{host}" if host in "ABC" else host)]
        children.append(
            Child(list(map(str, command)), folder / f"{host}.log", inside(host, *EBITFLOW))
        )
    for child in children:
        child.wait_ready()


async def observe(operator):
    async with (
        AsyncClient(f"{IP['controller']}:7411", tls=operator) as client,
        RemoteTestbed(f"{IP['testbed']}:7411", Credentials(operator)) as testbed,
    ):
        request = await client.open_request("A", "C")

        async def phase(name, links):
            started_s = time.monotonic()
            async with asyncio.timeout(60):
                async for status in client.watch(request.id):
                    if {link for p in status.protocols for link in p.links} == links:
                        break
            took_s = time.monotonic() - started_s
            await asyncio.sleep(4)
            before = await testbed.read()
            await asyncio.sleep(4)
            after = await testbed.read()
            rate_hz = after.since(before, request.id).pairs / (after.time_s - before.time_s)
            planned_hz = (await client.get_request(request.id)).planned_rate_hz
            print(
                f"{name}: new plan after {took_s:.1f} s, {rate_hz:.0f} of {planned_hz:.0f} pairs/s"
            )
            if rate_hz < 0.85 * planned_hz or not (await client.network()).broker_connected:
                sys.exit("delivery did not recover")

        await phase("whole", {"A-B", "B-C", "A-C"})
        subprocess.run(inside("B", "nft", "-f", "-"), input=SILENCE, text=True, check=True)
        await phase("B partitioned", {"A-C"})
        subprocess.run(inside("B", "nft", "flush", "ruleset"), check=True)
        await phase("healed", {"A-B", "B-C", "A-C"})


def main():
    if len(sys.argv) > 1:
        asyncio.run(observe(Path(sys.argv[1])))
        return
    if os.geteuid():
        sys.exit("network namespaces need root")
    prefix = os.environ["PARTITION_PREFIX"] = f"ebitflow{os.getpid()}"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        wire(stack, prefix)
        start(stack, Path(folder))
        observer = inside("switch", sys.executable, __file__, Path(folder, "certs/operator.admin"))
        sys.exit(subprocess.run(observer).returncode)


if __name__ == "__main__":
    main()
