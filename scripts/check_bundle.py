"""Starts what `ebitflow deploy` writes, first as Compose would and then as systemd would, and uses
it from outside. Needs root, iproute2, Compose, Mosquitto and Prometheus, but no Docker engine.

All runs in a network namespace of its own, so the bundle's fixed ports are free.
"""

import argparse
import http.client
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from containers import compose_services, start, unit_service

from ebitflow import Client, ServiceError
from ebitflow.demo.processes import EBITFLOW
from ebitflow_api.service.identity import Credentials

LINKS = [{"a": "A", "b": "B", "rate_hz": 300}]
MQTT_CONNECT, MQTT_ACCEPTED = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x", b"\x20\2\0\0"
PATIENCE_S = 600
"""The controller starts with no compiled kernels, as it does in a new deployment."""


def ebitflow(*arguments, **options):
    subprocess.run([*EBITFLOW, *map(str, arguments)], check=True, timeout=120, **options)


def get(port, path, identity=None):
    if identity is None:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    else:
        context = Credentials(identity).context(ssl.Purpose.SERVER_AUTH)
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=context)
    with closing(connection):
        connection.request("GET", path)
        response = connection.getresponse()
        return response.read().decode() if response.status == 200 else ""


def mqtt_connect(identity):
    """Return the socket if the broker accepts, with no keep-alive that could end it."""
    context = Credentials(identity).context(ssl.Purpose.SERVER_AUTH)
    plain = socket.create_connection(("127.0.0.1", 8883), timeout=20)
    with suppress(ssl.SSLError, ConnectionError):
        connection = context.wrap_socket(plain, server_hostname="localhost")
        connection.sendall(MQTT_CONNECT)
        if connection.recv(4) == MQTT_ACCEPTED:
            return connection
    return None


@contextmanager
def running(services, folder):
    """Yields the processes, and a function that waits until something holds."""
    folder.mkdir()
    processes = {}

    def see(what, holds):
        due_s = time.monotonic() + PATIENCE_S
        while time.monotonic() < due_s:
            if ended := [name for name, process in processes.items() if process.poll() is not None]:
                sys.exit(f"{ended[0]} has ended")
            with suppress(ServiceError, OSError):
                if value := holds():
                    print("  seen:", what, flush=True)
                    return value
            time.sleep(0.3)
        sys.exit(f"not seen: {what}")

    try:
        for service in services:
            assert not service.user.startswith("0:"), f"{service.name} runs as root"
            processes[service.name] = start(service, folder)
        yield processes, see
    except BaseException:
        for name in processes:
            print(f"--- {name}", *(folder / f"{name}.log").read_text().splitlines()[-12:], sep="\n")
        raise
    finally:
        for process in processes.values():
            process.terminate()
        for process in processes.values():
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)
            process.kill()
    if unclean := [name for name, process in processes.items() if process.wait()]:
        sys.exit(f"{unclean[0]} did not end cleanly on SIGTERM")


def use_as_a_client(see, client, certs):
    see("both agents attach", lambda: {node.state for node in client.network().nodes} == {"up"})
    see("the broker is connected", lambda: client.network().broker_connected)
    request = client.open_request("A", "B")
    see("a request is audited", lambda: client.get_request(request.id).delivered_bps)
    for node in "AB":
        see(f"pairs are read at {node}", lambda node=node: next(client.pairs(request.id, node)))
    client.close_request(request.id)
    see("the dashboard answers", lambda: get(7412, "/state", certs / "operator.admin"))
    ebitflow("link", "A-B", "--tls", certs / "operator.admin")
    for port, node, other in ((7415, "A", "B"), (7416, "B", "A")):
        status = (port, f"/api/v1/keys/sae.{other}/status", certs / f"sae.{node}")
        see(f"the key service of {node} answers", lambda status=status: get(*status))


def edit_topology(see, client, config, reload):
    added = 's/"links": \\[/&{"a": "B", "b": "C", "rate_hz": 1},/'
    subprocess.run(["sed", "-i", added, config / "topology.json"], check=True)
    reload()
    see("a reload reads the edited topology", lambda: len(client.network().links) == 2)


def targets_up():
    targets = json.loads(get(9090, "/api/v1/targets") or '{"data": {}}')["data"]
    return sum(target["health"] == "up" for target in targets.get("activeTargets", ()))


def check_compose(bundle, folder):
    print("As Compose would run it:", flush=True)
    certs, operator = bundle / "certs", bundle / "certs/operator.admin"
    ebitflow("certs", bundle / "config/topology.json", certs, "--client", "lost")
    with running(compose_services(bundle), folder) as (_, see), Client(tls=operator) as client:
        use_as_a_client(see, client, certs)
        see("Prometheus scrapes the controller and both key services", lambda: targets_up() == 3)
        ebitflow("backup", folder / "backup.db", "--tls", operator)
        edit_topology(see, client, bundle / "config", client.reload_topology)
        stolen = see("Mosquitto takes a key", lambda: mqtt_connect(certs / "client.lost"))
        ebitflow("revoke", certs, "client.lost")
        with stolen:
            see("Mosquitto hangs up on it once it is revoked", lambda: not stolen.recv(1))
        see("Mosquitto takes others", lambda: mqtt_connect(certs / "operator.admin")).close()
        if mqtt_connect(certs / "client.lost"):
            sys.exit("Mosquitto takes a revoked key")
        ebitflow("revoke", certs, "node.B")
        see("a revoked agent is down", lambda: client.network().nodes[1].state == "down")
        see("the broker is connected again", lambda: client.network().broker_connected)


def check_units(bundle, folder, cache):
    print("As systemd would run it:", flush=True)
    flags = {
        "agent": lambda n: f"--advertise localhost --listen 0.0.0.0:{7420 + n}",
        "keys": lambda n: f"--listen 0.0.0.0:{7415 + n} --peer {'BA'[n]}=localhost:{7416 - n}",
    }
    services, hosts = [], folder.with_name("hosts")
    for unit in sorted((bundle / "systemd").glob("*.service")):
        kind = unit.stem.removeprefix("ebitflow-").removesuffix("@")
        for number, node in enumerate("AB" if kind in flags else [""]):
            etc, home = hosts / f"{kind}{node}/etc", hosts / f"{kind}{node}/home"
            shutil.copytree(bundle, etc)
            etc.chmod(0o755)
            if kind in flags:
                # What an operator edits, and ports of their own since the hosts are one here.
                text = (bundle / f"systemd/{kind}.env").read_text().replace("=Delft", f"={node}")
                text = text.replace("--peer Groningen=groningen:7415", "").rstrip()
                (etc / f"{kind}.env").write_text(f"{text} {flags[kind](number)}\n")
            if kind == "controller":
                shutil.copytree(cache, home / "CacheDirectory")
            services.append(unit_service(unit, node, etc, home, 61184 + len(services)))
    operator = bundle / "certs/operator.admin"
    with running(services, folder) as (processes, see), Client(tls=operator) as client:
        use_as_a_client(see, client, bundle / "certs")
        controller, config = processes["ebitflow-controller"], hosts / "controller/etc/config"
        edit_topology(see, client, config, lambda: controller.send_signal(signal.SIGHUP))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    if os.geteuid():
        sys.exit("namespaces and other users need root")
    if not parser.parse_args().inside:
        os.execvp("unshare", ["unshare", "--net", sys.executable, __file__, "--inside"])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "net.json").write_text(json.dumps({"links": LINKS}))
        for name in ("first", "second"):
            keys = ["--keys", "A", "--keys", "B"]
            ebitflow("deploy", folder / "net.json", folder / name, *keys, umask=0o077)
        check_compose(folder / "first", folder / "compose")
        check_units(folder / "second", folder / "units", folder / "first/state/numba")
    print("The bundle runs.")


if __name__ == "__main__":
    main()
