"""A whole emulated network as real processes on free loopback ports."""

import json
import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from ebitflow.demo.processes import EBITFLOW, Child, stop
from ebitflow.topology.model import Topology
from ebitflow.topology.native import write_native
from ebitflow_api.names import token
from ebitflow_api.service.identity import Identity

_FREE_PORT = "127.0.0.1:0"


class Cluster:
    """A broker, a controller, the testbed and an agent for each node.

    with Cluster(topology) as cluster, Client(cluster.address("controller")) as client:
        client.open_request("A", "B")
    """

    def __init__(
        self,
        topology: Topology,
        settings: Mapping[str, object] | None = None,
        *,
        speed: float | None = None,
        seed: int | None = None,
        backend: str | None = None,
        report_s: float | None = None,
        certificates: Path | None = None,
        broker: str | None = None,
        max_agent_processes: int = 64,
        programs: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`settings` go into the controller's config. Without `broker`, one is started.

        `programs` stand in for the ebitflow command, by service or node.
        """
        self.topology, self._settings = topology, settings or {}
        self._testbed_flags = [
            f"--{key}={value}"
            for key, value in (("speed", speed), ("seed", seed), ("backend", backend))
            if value is not None
        ]
        self._report_s = report_s or min(10.0, max(0.5, len(topology.nodes) / 20))
        self.certificates = certificates
        self._per_process = math.ceil(len(topology.nodes) / max_agent_processes)
        self._programs = programs or {}
        self._addresses = {"broker": broker} if broker else {}
        self.services: dict[str, Child] = {}
        self.agents: dict[str, Child] = {}
        """By node. In a very large network several share a process."""

    def __enter__(self) -> Self:
        self._temporary = tempfile.TemporaryDirectory(prefix="ebitflow-")
        self.folder = Path(self._temporary.name)
        self.topology_file = self.folder / "topology.json"
        try:
            document = self.topology.sequence_config or write_native(self.topology)
            self.topology_file.write_text(json.dumps(document))
            if "broker" not in self._addresses:
                self.start("broker")
            self.start("controller", "testbed")
            self.start_agents(*self.topology.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exc_info: object) -> None:
        stop(self.children)
        self._temporary.cleanup()

    @property
    def children(self) -> set[Child]:
        return {*self.services.values(), *self.agents.values()}

    def address(self, purpose: str) -> str:
        """Of the "broker", "controller", "http" or "testbed"."""
        return self._addresses[purpose]

    def check_alive(self) -> None:
        for child in self.children:
            if child.process.poll() is not None:
                raise child.failure(f"ended with status {child.process.returncode}")

    def _tls_flags(self, identity: Identity) -> list[str]:
        return ["--tls", str(self.certificates / identity.common_name)] if self.certificates else []

    def start(self, *names: str) -> None:
        """Start services, or start them again at the addresses that they had."""
        stop(self.services[name] for name in names if name in self.services)
        for name in names:
            arguments = [name, "--listen", self._addresses.get(name, _FREE_PORT)]
            if name != "broker":
                arguments += [str(self.topology_file), "--broker", self.address("broker")]
                arguments += self._tls_flags(Identity(name))
            if name == "testbed":
                arguments += self._testbed_flags
            if name == "controller":
                config = self.folder / "controller.json"
                usual = {"store": "controller.db", "http": self._addresses.get("http", _FREE_PORT)}
                config.write_text(json.dumps({**usual, **self._settings}))
                arguments += ["--config", str(config)]
            self.services[name] = Child(
                arguments,
                self.folder / f"{name}.log",
                self._programs.get(name, EBITFLOW),
            )
        for name in names:
            self._addresses |= self.services[name].wait_ready()

    def start_agents(self, *nodes: str) -> None:
        stop({self.agents[node] for node in nodes if node in self.agents})
        flags = ["--controller", self.address("controller"), "--broker", self.address("broker")]
        flags += ["--option", f"testbed={self.address('testbed')}"]
        flags += ["--report-seconds", str(self._report_s)]
        for first in range(0, len(nodes), self._per_process):
            group = nodes[first : first + self._per_process]
            log = self.folder / f"agent-{token(group[0])}.log"
            tls = self._tls_flags(Identity.of("node", group[0]))
            program = self._programs.get(group[0], EBITFLOW)
            child = Child(["agent", *flags, *tls, "--", *group], log, program)
            self.agents |= dict.fromkeys(group, child)
        for child in {self.agents[node] for node in nodes}:
            child.wait_ready()
