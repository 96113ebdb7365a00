"""Key services on a cluster, at both ends of each request."""

import json
import socket
import ssl
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import Child, stop
from ebitflow.deployment.certificates import issue
from ebitflow.keys.config import Settings
from ebitflow.keys.messages import BlockReport
from ebitflow.topology.model import Ends
from ebitflow_api.service.identity import Credentials, Identity

_POLL_S = 0.25
_PLANNING_S = 30.0


@dataclass(frozen=True)
class KeyOptions:
    """Making one prepares the folder, so that a bad one is refused before anything starts."""

    folder: Path
    settings: Settings

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "endpoints.json").unlink(missing_ok=True)


@dataclass(frozen=True)
class Endpoint:
    """All that an ETSI GS QKD 014 client needs at one node."""

    url: str
    sae_id: str
    ca: str
    cert: str
    key: str


class KeyStatus(NamedTuple):
    state: str
    last_block: BlockReport | None


def free_ports(count: int) -> list[int]:
    """Peers must know each other's before either has started."""
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [held.getsockname()[1] for held in sockets]


class KeyServices:
    """They join the cluster's services under their certificates' names, and end with it."""

    def __init__(self, cluster: Cluster, requests: Sequence[Ends], options: KeyOptions) -> None:
        self._cluster, self._settings = cluster, options.settings
        self._peers: dict[str, set[str]] = {}
        for a, b in requests:
            self._peers.setdefault(a, set()).add(b)
            self._peers.setdefault(b, set()).add(a)
        self._certificates = (cluster.certificates or options.folder / "certs").absolute()
        identities = [Identity.of(role, node) for node in self._peers for role in ("keys", "sae")]
        issue(self._certificates, [*identities, Identity("monitor")])
        self._ports = dict(zip(self._peers, free_ports(len(self._peers)), strict=True))
        self.endpoints = {node: self._endpoint(node) for node in self._peers}
        self.endpoints_file = options.folder / "endpoints.json"

    def _sae(self, node: str) -> Credentials:
        return Credentials(self._certificates / Identity.of("sae", node).common_name)

    def _endpoint(self, node: str) -> Endpoint:
        sae, url = self._sae(node), f"https://localhost:{self._ports[node]}"
        return Endpoint(url, sae.folder.name, str(sae.ca), str(sae.cert), str(sae.key))

    def child(self, node: str) -> Child:
        return self._cluster.services[Identity.of("keys", node).common_name]

    def start(self, *nodes: str) -> None:
        """Start all of them, or some again. Once they listen, write their endpoints."""
        stop(map(self.child, nodes))
        for node in nodes or self._peers:
            name = Identity.of("keys", node).common_name
            arguments = ["keys", "--listen", f"127.0.0.1:{self._ports[node]}"]
            arguments += [
                f"--peer={peer}=127.0.0.1:{self._ports[peer]}" for peer in self._peers[node]
            ]
            arguments += ["--controller", self._cluster.address("controller")]
            arguments += ["--tls", str(self._certificates / name), *self._settings.options]
            arguments += [] if self._cluster.certificates else ["--plain-network"]
            log = self._cluster.folder / f"{name}.log"
            self._cluster.services[name] = Child([*arguments, "--", node], log)
        for node in nodes or self._peers:
            self.child(node).wait_ready()
        # Whoever waits for the file must not find half of it.
        draft = self.endpoints_file.with_suffix(".tmp")
        entries = {node: asdict(endpoint) for node, endpoint in self.endpoints.items()}
        draft.write_text(json.dumps(entries, indent=1))
        draft.replace(self.endpoints_file)

    def wait_for_plans(self, requests: Sequence[Ends]) -> None:
        """The search for key changes the plan, which would disturb a measurement."""
        due_s = time.monotonic() + _PLANNING_S
        for ends in requests:
            for status in self.watch(*ends):
                if status.state.startswith(("collecting", "no key")) or time.monotonic() > due_s:
                    break

    def watch(self, node: str, peer: str) -> Iterator[KeyStatus]:
        """Poll one end's status as its SAE, without end."""
        https = urllib.request.HTTPSHandler(
            context=self._sae(node).context(ssl.Purpose.SERVER_AUTH)
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}), https)
        url = f"{self.endpoints[node].url}/api/v1/keys/{self.endpoints[peer].sae_id}/status"
        while True:
            self._cluster.check_alive()
            with direct.open(url, timeout=60) as response:
                status = json.load(response)["status_extension"]
            block = status["last_block"]
            yield KeyStatus(status["state"], block and BlockReport.model_validate(block))
            time.sleep(_POLL_S)
