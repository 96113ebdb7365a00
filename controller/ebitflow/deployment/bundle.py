"""Writes a folder from which a topology can be deployed."""

import itertools
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

from ebitflow.deployment.certificates import SERVICE_ROLES, key_identities, secure_network
from ebitflow.topology.model import Topology
from ebitflow.topology.native import write_native
from ebitflow_api.errors import InputError
from ebitflow_api.names import token
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Identity, Role

_CONFIGS = ("controller.yaml", "mosquitto.conf", "mosquitto.sh", "prometheus.yml", "alerts.yml")
_LOOPBACK = "127.0.0.1"
_CONTROLLER, _TESTBED, _BROKER = (f"{_LOOPBACK}:{port}" for port in (7411, 7413, 8883))
_FIRST_PORT, _TAKEN_PORTS = 7415, (8883, 9090)
_SERVICE_ID = 17411
"""The user and group of the containers in a bundle that root makes. It needs no account."""


def _templates() -> Path:
    """A wheel carries the checkout's deploy/ inside the package."""
    packaged = Path(__file__).with_name("templates")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "deploy"


def _service(command: str, role: Role, node: str, port: int, flags: list[str]) -> dict[str, object]:
    # Compose would read a lone $ as the start of a variable.
    words = [word.replace("$", "$$") for word in (*flags, "--", node)]
    usual = [f"--listen=${{LISTEN}}:{port}", f"--controller={_CONTROLLER}", "--tls=/certs"]
    return {
        "extends": {"file": "service.yaml", "service": "ebitflow"},
        "command": [command, *usual, *words],
        "volumes": [f"./certs/{Identity.of(role, node).common_name}:/certs:ro"],
    }


def _node_services(
    agent_ports: Mapping[str, int], key_ports: Mapping[str, int], advertise: str
) -> dict[str, object]:
    services: dict[str, object] = {}
    for number, (node, port) in enumerate(agent_ports.items(), 1):
        name = f"{number}-" + "".join(filter(str.isalnum, token(node))).lower()
        flags = [f"--broker={_BROKER}", f"--option=testbed={_TESTBED}", f"--advertise={advertise}"]
        services[f"agent{name}"] = _service("agent", "node", node, port, flags)
        if node in key_ports:
            peers = [f"--peer={n}={_LOOPBACK}:{p}" for n, p in key_ports.items() if n != node]
            service = _service("keys", "keys", node, key_ports[node], peers)
            # Keys must not reach the disk.
            services[f"keys{name}"] = service | {"ulimits": {"core": 0}}
    return services


def _hand_over(folder: Path) -> str:
    """Return the user that containers run as, who alone can read the services' keys.

    That is never root, or Mosquitto would change to a user who cannot.
    """
    if os.geteuid():
        return f"{os.geteuid()}:{os.getegid()}"
    homes = [
        h for h in (folder / "certs").iterdir() if Identity.parse(h.name).role in SERVICE_ROLES
    ]
    for top in (*homes, folder / "state"):
        for path in (top, *top.rglob("*")):
            os.chown(path, _SERVICE_ID, _SERVICE_ID)
    return f"{_SERVICE_ID}:{_SERVICE_ID}"


def write_bundle(
    topology: Topology,
    folder: Path,
    hosts: Sequence[str],
    key_nodes: Sequence[str] = (),
    publish: str | None = None,
    *,
    is_rsa: bool = False,
) -> dict[str, str]:
    """Return the key services' addresses. `publish` is this machine as other machines know it."""
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: the folder is not empty; name a new one")
    users = key_identities(key_nodes, topology.nodes)
    if len(set(key_nodes)) == 1:
        raise InputError("--keys: a key has two ends; name at least two nodes")
    host = publish or _LOOPBACK
    names = ["mosquitto", "controller", host, *hosts]
    secure_network(folder / "certs", list(topology.nodes), users, names, is_rsa=is_rsa)
    shutil.copytree(_templates(), folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    (folder / "state/prometheus").mkdir(parents=True)

    ports = (port for port in itertools.count(_FIRST_PORT) if port not in _TAKEN_PORTS)
    key_ports = {node: next(ports) for node in dict.fromkeys(key_nodes)}
    services = _node_services({node: next(ports) for node in topology.nodes}, key_ports, host)
    (folder / "compose.override.yaml").write_text(yaml.safe_dump({"services": services}))

    (config := folder / "config").mkdir()
    for name in _CONFIGS:
        (folder / name).rename(config / name)
    (config / "topology.json").write_text(json.dumps(write_native(topology), indent=1))
    targets = [
        {"targets": [f"{_LOOPBACK}:{port}"], "labels": {"node": node}}
        for node, port in key_ports.items()
    ]
    (config / "key-services.json").write_text(json.dumps(targets, indent=1))
    # Whatever the umask, since other users read these.
    for path in (config, *config.iterdir()):
        path.chmod(0o755 if path.is_dir() else 0o644)

    listen = _LOOPBACK if publish is None else "[::]" if ":" in publish else "0.0.0.0"
    (folder / ".env").write_text(f"KEY_OWNER={_hand_over(folder)}\nLISTEN={listen}\n")
    return {node: addresses.join(host, port) for node, port in key_ports.items()}
