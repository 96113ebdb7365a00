import importlib
import os
import tomllib
from dataclasses import replace

import pytest

from ebitflow.simulation.hardware import network_spec
from ebitflow_agent.drivers import DriverConfig, Gate
from ebitflow_agent.drivers._conformance import check_conformance
from ebitflow_agent.drivers._registry import make_driver
from ebitflow_agent.testbed.service import run_testbed
from networks import network
from running import EXAMPLES, ebitflow


async def faults(drivers):
    verdicts = check_conformance(drivers, ["A-B", "B-C"])
    return {verdict.check async for verdict in verdicts if verdict.fault and not verdict.is_excused}


@pytest.mark.slow
@pytest.mark.parametrize("hardware", [{}, {"rule_s": 1e-5, "memory_qubits": 2}], ids=str)
async def test_the_emulated_driver_conforms(hardware, capsys):
    spec = network_spec(network("AB BC", rate_hz=5000, **hardware))
    async with run_testbed(spec, "127.0.0.1:0", seed=1) as testbed:
        a, b, c = (
            make_driver("emulated", n, [f"testbed={testbed.addresses['testbed']}"], None)
            for n in "ABC"
        )
        async with a, b, c:
            assert await faults([a, b, c]) == set()
    assert ("rules: not tested" in capsys.readouterr().out) == (not hardware)


async def test_a_driver_that_mixes_up_gates_does_not(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "driver")
    ideal = importlib.import_module("ideal_driver")
    monkeypatch.setitem(ideal.GATES, Gate.ZXY_CONJUGATE, ideal.GATES[Gate.ZXY])
    assert await faults([ideal.IdealDriver(DriverConfig(node, {})) for node in "ABC"]) == {
        "rotations"
    }


@pytest.mark.slow
@pytest.mark.parametrize("stated", [1, 2])
async def test_a_driver_of_revision_2_must_own_up_to_lost_qubits_and_heralds(monkeypatch, stated):
    monkeypatch.syspath_prepend(EXAMPLES / "driver")

    class Forgetful(importlib.import_module("ideal_driver").IdealDriver):
        revision = stated

        async def execute(self, batch):
            result = await super().execute(replace(batch, reset=False, repeat_heralds=False))
            return replace(result, lost=())

    drivers = [Forgetful(DriverConfig(node, {})) for node in "ABC"]
    verdicts = [v async for v in check_conformance(drivers, ["A-B", "B-C"]) if v.fault]
    assert [v.check for v in verdicts] == ["lost qubits", "resets", "repeated heralds"]
    assert "0 of 60 qubits that were gone measured as 1" in verdicts[0].fault
    assert {verdict.is_excused for verdict in verdicts} == {stated == 1}


def test_a_separate_packages_driver_is_found_by_its_entry_point(tmp_path):
    """The package is laid out as pip would, which needs no network."""
    project = tomllib.loads((EXAMPLES / "driver/pyproject.toml").read_text())["project"]
    info = tmp_path / "ideal_driver-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: 1.0\n")
    ((group, points),) = project["entry-points"].items()
    (info / "entry_points.txt").write_text(f"[{group}]\nideal = {points['ideal']}\n")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{EXAMPLES / 'driver'}"}
    done = ebitflow("conformance", "A", "B", "C", "--driver", "ideal", env=environment)
    assert (done.returncode, done.stdout.count("passed")) == (0, 9), done.stdout + done.stderr
