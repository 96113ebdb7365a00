"""Pings across a WireGuard tunnel while examples/wireguard_keys.py changes its key twice.

Needs root, ip, ping, wg and wireguard-go. The tunnel joins two network namespaces, and the key
services listen on loopback. A new key counts only from the next handshake, and those are two
minutes apart, so this takes five minutes.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from namespaces import add_namespace, ip

from ebitflow import load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.keys import KeyOptions, KeyServices
from ebitflow.demo.processes import stop
from ebitflow.keys.config import Settings

EXAMPLE = Path(__file__).parents[1] / "examples/wireguard_keys.py"
LINKS = [{"a": a, "b": b, "rate_hz": 4000} for a, b in ("AB", "BC")]
NAME = {end: f"ebit{os.getpid()}{end}" for end in "AC"}
"""Of each end's namespace, and of its interface."""
WIRE = {"A": "10.78.0.1", "C": "10.78.0.2"}
TUNNEL = {"A": "10.79.0.1", "C": "10.79.0.2"}
PORT = 51820
KEYS = 3
# One change falls between each two handshakes, and the store is empty before the last of them.
EVERY_S = 75


def wg(*words, given=None):
    return subprocess.check_output(["wg", *map(str, words)], input=given, text=True).strip()


def shown(end, field):
    return wg("show", NAME[end], field).split()[1]


def inside(end, *command):
    return ["ip", "netns", "exec", NAME[end], *command]


def start(stack, command, **options):
    process = stack.enter_context(subprocess.Popen(command, text=True, **options))
    stack.callback(process.terminate)
    return process


def wait_for(what, condition, timeout_s):
    due_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > due_s:
            sys.exit(f"no {what} within {timeout_s} s")
        time.sleep(0.5)


def fill_stores(stack, folder):
    """Then stop the network, so that no further key comes."""
    cluster = stack.enter_context(Cluster(load_topology({"links": LINKS})))
    options = KeyOptions(folder, Settings(block_pairs=30_000, max_keys=KEYS))
    services = KeyServices(cluster, [("A", "C")], options)
    services.start()
    states = (status.state for status in services.watch("A", "C"))
    wait_for("full store", lambda: next(states).startswith("paused"), 300)
    stop(cluster.children - {services.child(end) for end in "AC"})
    return services.endpoints


def make_tunnel(stack):
    """Its ends start with different preshared keys."""
    for end in "AC":
        add_namespace(stack, NAME[end])
    ip(f"-n {NAME['A']} link add wire type veth peer name wire netns {NAME['C']}")
    private = {end: wg("genkey") for end in "AC"}
    for end, far in ("AC", "CA"):
        name = NAME[end]
        start(stack, inside(end, "wireguard-go", "--foreground", name), stdout=subprocess.DEVNULL)
        # wg finds wireguard-go by this socket, from any namespace.
        wait_for("wireguard-go", Path(f"/var/run/wireguard/{name}.sock").exists, 10)
        wg("set", name, "listen-port", PORT, "private-key", "/dev/stdin", given=private[end])
        peer = ["peer", wg("pubkey", given=private[far]), "endpoint", f"{WIRE[far]}:{PORT}"]
        peer += ["allowed-ips", TUNNEL[far], "preshared-key", "/dev/stdin"]
        wg("set", name, *peer, given=wg("genpsk"))
        for device, address in (("wire", WIRE[end]), (name, TUNNEL[end])):
            ip(f"-n {name} addr add {address}/24 dev {device}")
            ip(f"-n {name} link set {device} up")


def example(endpoints, end, far):
    service, tls = endpoints[end].url.removeprefix("https://"), Path(endpoints[end].cert).parent
    return [sys.executable, str(EXAMPLE), NAME[end], service, str(tls), endpoints[far].sae_id]


def ping_crosses():
    command = inside("A", "ping", "-c1", "-W2", TUNNEL["C"])
    return subprocess.run(command, stdout=subprocess.DEVNULL).returncode == 0


def follow_handshakes():
    """Each must be made with a key that both ends have, and that no earlier one used."""
    used, started_s = set(), time.monotonic()
    for number in range(1, KEYS + 1):
        handshake = shown("A", "latest-handshakes")
        key = shown("A", "preshared-keys")
        if key != shown("C", "preshared-keys") or key in used:
            sys.exit(f"handshake {number} had no new key that both ends share")
        used.add(key)
        print(f"handshake with key {number} after {time.monotonic() - started_s:.0f} s")
        if number < KEYS:
            wait_for("handshake", lambda t=handshake: shown("A", "latest-handshakes") != t, 150)


def check(stack, folder):
    endpoints = fill_stores(stack, folder)
    make_tunnel(stack)
    if ping_crosses():
        sys.exit("a ping crossed although the preshared keys differ")
    print("no ping crosses while the preshared keys differ")

    far = shlex.join(example(endpoints, "C", "A"))
    command = [*example(endpoints, "A", "C"), "--far", far, "--every", str(EVERY_S)]
    changer = start(stack, command, stdout=subprocess.PIPE)
    wait_for("ping", ping_crosses, 30)
    ping = start(stack, inside("A", "ping", "-q", "-i0.2", TUNNEL["C"]), stdout=subprocess.PIPE)
    follow_handshakes()
    if not ping_crosses():
        sys.exit("no ping crosses with the last key")
    ping.send_signal(signal.SIGINT)
    changer.terminate()

    said = changer.communicate()[0]
    counts = re.search(r"(\d+) packets transmitted, (\d+) received", ping.communicate()[0])
    sent, received = map(int, counts.groups())
    print(f"{said}{received} of {sent} pings were answered")
    if "keeps its old key: the key service answers 503" not in said:
        sys.exit("the example did not say that the store was empty")
    # The last may have been on its way.
    if received < sent - 1:
        sys.exit("pings were lost")


def main():
    if os.geteuid():
        sys.exit("network namespaces need root")
    if missing := [tool for tool in ("ip", "ping", "wg", "wireguard-go") if not shutil.which(tool)]:
        sys.exit(f"not installed: {', '.join(missing)}")
    # The namespaces must go then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        check(stack, Path(folder))


if __name__ == "__main__":
    main()
