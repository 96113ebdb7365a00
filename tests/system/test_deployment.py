import shutil
import subprocess

import pytest
import yaml

from running import ebitflow


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deploy")
    (folder / "net.yaml").write_text("links: [{a: '$HOME', b: ../東京, length_km: 9}]", "utf-8")
    assert ebitflow("deploy", folder / "net.yaml", folder / "bundle").returncode == 0
    return folder / "bundle"


def checked(bundle, *command):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, cwd=bundle, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_compose_has_an_agent_for_each_node(bundle):
    has_plugin = (
        shutil.which("docker")
        and not subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    )
    compose = ["docker", "compose"] if has_plugin else ["docker-compose"]
    files = ["-f", "compose.yaml", "-f", "compose.override.yaml"]
    services = yaml.safe_load(checked(bundle, *compose, *files, "config"))["services"]
    agents = [service["command"][-1] for name, service in services.items() if "agent" in name]
    assert agents == ["$$HOME", "../東京"]
    assert services.keys() > {"controller", "mosquitto", "testbed", "prometheus"}


def test_the_units_are_valid(bundle):
    units = [str(unit) for unit in (bundle / "systemd").glob("*.service")]
    assert len(units) == 3
    assert "ebitflow" not in checked(bundle, "systemd-analyze", "verify", *units)


def test_the_prometheus_config_and_alerts_are_valid(bundle):
    assert "7 rules found" in checked(bundle, "promtool", "check", "config", "prometheus.yml")


def test_the_controller_accepts_its_config(bundle):
    flags = ["--config", bundle / "controller.yaml", "--tls", bundle / "certs/controller"]
    assert "valid: 2 nodes" in ebitflow("controller", *flags, "--check").stdout


def test_nothing_is_overwritten_and_keys_are_private(bundle):
    keys = {path: path.read_bytes() for path in (bundle / "certs").rglob("*key.pem")}
    assert ebitflow("deploy", bundle / "topology.json", bundle).returncode == 2
    assert (
        "Issued 1 "
        in ebitflow("certs", bundle / "topology.json", bundle / "certs", "--client", "x").stdout
    )
    assert all(
        path.read_bytes() == key and not path.stat().st_mode & 0o077 for path, key in keys.items()
    )
