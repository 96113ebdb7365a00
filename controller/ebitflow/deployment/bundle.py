"""Writes a folder from which a topology can be deployed."""

import json
import os
import shutil
from pathlib import Path

import yaml

from ebitflow.deployment.certificates import secure_network
from ebitflow.topology.model import Topology
from ebitflow.topology.native import write_native
from ebitflow_api.errors import InputError
from ebitflow_api.identity import Identity
from ebitflow_api.names import token

_AGENT_PORT = 7414


def _templates() -> Path:
    """A wheel carries the checkout's deploy/ inside the package."""
    packaged = Path(__file__).with_name("templates")
    return packaged if packaged.exists() else Path(__file__).parents[3] / "deploy"


def _agent_service(name: str, node: str) -> dict[str, object]:
    command = ["agent", "--controller", "controller:7411", "--broker", "mosquitto:8883"]
    command += ["--option", "testbed=testbed:7413", "--tls", "/certs"]
    command += ["--listen", f"0.0.0.0:{_AGENT_PORT}", "--advertise", name]
    return {
        "extends": {"file": "service.yaml", "service": "ebitflow"},
        # Compose would read a lone $ as the start of a variable.
        "command": [*command, "--", node.replace("$", "$$")],
        "volumes": [f"./certs/{Identity.of('node', node).common_name}:/certs:ro"],
    }


def write_bundle(topology: Topology, folder: Path, hosts: list[str]) -> None:
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder}: the folder is not empty; name a new one")
    secure_network(
        folder / "certs", list(topology.nodes), hosts=["mosquitto", "controller", *hosts]
    )
    shutil.copytree(_templates(), folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    (folder / "state").mkdir()
    (folder / "topology.json").write_text(json.dumps(write_native(topology), indent=1))
    # Containers run as the owner of the private keys, who alone can read them.
    (folder / ".env").write_text(f"KEY_OWNER={os.getuid()}:{os.getgid()}\n")
    services = {}
    for number, node in enumerate(topology.nodes, 1):
        name = f"agent{number}-" + "".join(filter(str.isalnum, token(node))).lower()
        services[name] = _agent_service(name, node)
    (folder / "compose.override.yaml").write_text(yaml.safe_dump({"services": services}))
