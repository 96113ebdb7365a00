"""The example of a device that runs rules behind a socket, as a process of its own."""

import asyncio
import importlib
import subprocess
import sys
import tomllib
from collections import defaultdict

import pytest

from ebitflow import Client, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import Child
from ebitflow_agent.drivers import Batch, DeviceError, DriverConfig, Rules
from release.mixed import check_measured_target
from release.programs import Program, python_with, register
from running import EXAMPLES, needs_mosquitto, until

FOLDER = EXAMPLES / "rule_driver"


class Device:
    def __init__(self, log):
        self.log, self.port = log, 0

    def start(self):
        command = [sys.executable, FOLDER / "rule_device.py", *"ABC", "--port", str(self.port)]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log)
        self.port = until(lambda: self.said("port"))[0][0]

    def stop(self):
        self.process.kill()
        self.process.wait()

    def said(self, word):
        lines = map(str.split, self.log.read_text().split("\n")[:-1])
        return [rest for first, *rest in lines if first == word]


@pytest.fixture
def device(tmp_path):
    device = Device(tmp_path / "device.log")
    try:
        device.start()
        yield device
    finally:
        device.stop()


@pytest.fixture
def program(tmp_path):
    project = tomllib.loads((FOLDER / "pyproject.toml").read_text())["project"]
    register(tmp_path, "socket_driver", project["version"], project["entry-points"])
    return Program(python_with(tmp_path, FOLDER))


async def test_calls_fail_while_the_device_is_away_and_it_returns_with_no_rules(
    device, monkeypatch
):
    monkeypatch.syspath_prepend(FOLDER)
    kind, options = importlib.import_module("socket_driver").SocketDriver, {"port": device.port}
    async with kind(DriverConfig("Z", options)) as stranger:
        with pytest.raises(DeviceError, match="no free node 'Z'"):
            await stranger.execute(Batch())
    async with kind(DriverConfig("B", options)) as driver:
        assert (await driver.execute(Batch(rules=Rules(5)))).rules_version == 5
        with pytest.raises(DeviceError, match="hung up"):
            await driver.execute(Batch(gates=[(1, 99)]))
        assert (await driver.execute(Batch(rules=Rules(6)))).rules_version == 6
        device.stop()
        for call in (driver.reported, driver.reported, driver.heralded):
            with pytest.raises(DeviceError):
                await call()
        with pytest.raises(DeviceError, match=f"port {device.port}"):
            await driver.execute(Batch())
        device.start()
        assert (await driver.execute(Batch())).rules_version == 0
        call = asyncio.create_task(driver.execute(Batch(releases=[1], swaps=[(1, 2)])))
        await asyncio.sleep(0)
        call.cancel()
        await asyncio.wait([call])
        assert driver.writer is None


@pytest.mark.slow
def test_it_conforms(device, program):
    flags = ["--driver", "socket", "--option", f"port={device.port}"]
    status, output, errors = program.run("conformance", *"ABC", *flags)
    assert (status, output.count("passed")) == (0, 25), output + errors


@pytest.mark.slow
@needs_mosquitto
def test_agents_deliver_right_pairs_on_it_and_again_after_its_restart(device, program):
    class OnDevice(Cluster):
        def start_agents(self, *nodes):
            flags = ["--driver", "socket", "--option", f"port={device.port}"]
            flags += [f"--{key}={self.address(key)}" for key in ("controller", "broker")]
            child = Child(["agent", *nodes, *flags], self.folder / "agents.log", program.command)
            self.agents = dict.fromkeys(nodes, child)
            child.wait_ready()

    def parities():
        halves = defaultdict(list)
        for _, pair, basis, outcome in device.said("handover"):
            halves[pair, basis].append(int(outcome))
        return [(basis, sum(both) % 2) for (_, basis), both in halves.items() if len(both) == 2]

    topology = load_topology(FOLDER / "network.yaml")
    with OnDevice(topology) as cluster, Client(cluster.address("controller")) as client:
        check_measured_target(client, "AC", "random", fidelity=1.0, floor=0.8)
        client.open_request("A", "C")
        for _ in range(2):
            until(lambda: len(parities()) >= 100)
            # The halves of Phi+ differ in Y alone.
            assert set(parities()) == {("X", 0), ("Y", 1), ("Z", 0)}
            assert {node for (node,) in device.said("rules")} == {*"ABC"}
            device.stop()
            device.start()
