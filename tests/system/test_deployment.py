import os
import re
import shutil
import subprocess

import pytest
import yaml

from ebitflow.deployment.certificates import secure_network
from running import ebitflow


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deploy")
    (folder / "net.yaml").write_text("links: [{a: '$HOME', b: ../東京, length_km: 9}]", "utf-8")
    flags = ["--keys", "$HOME", "--keys", "../東京", "--publish", "lab.example.org"]
    assert ebitflow("deploy", folder / "net.yaml", folder / "bundle", *flags).returncode == 0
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
    assert "--peer=$$HOME=127.0.0.1:7415" in next(
        service["command"] for name, service in services.items() if "keys2" in name
    )
    assert {"--listen=0.0.0.0:7417", "--advertise=lab.example.org"} < set(
        next(service["command"] for name, service in services.items() if "agent1" in name)
    )


def test_the_units_are_valid(bundle):
    units = [str(unit) for unit in (bundle / "systemd").glob("*.service")]
    assert len(units) == 5
    assert "ebitflow" not in checked(bundle, "systemd-analyze", "verify", *units)


def test_the_prometheus_config_and_alerts_are_valid(bundle):
    assert "rules found" in checked(bundle, "promtool", "check", "config", "config/prometheus.yml")


def test_a_certificate_raises_an_alert_in_its_last_thirty_days(bundle, tmp_path):
    summary = "The certificate of node.A ends within 30 days."
    alert = {
        "exp_labels": {"severity": "warning", "identity": "node.A"},
        "exp_annotations": {"summary": summary},
    }
    series = 'ebitflow_certificate_expiry_timestamp_seconds{identity="node.A"}'
    case = {
        "interval": "1m",
        "input_series": [{"series": series, "values": f"{30 * 86400 + 300}+0x10"}],
        "alert_rule_test": [
            {"eval_time": "4m", "alertname": "CertificateEndsSoon", "exp_alerts": []},
            {"eval_time": "6m", "alertname": "CertificateEndsSoon", "exp_alerts": [alert]},
        ],
    }
    rules = {"rule_files": [str(bundle / "config/alerts.yml")], "tests": [case]}
    (tmp_path / "case.yml").write_text(yaml.safe_dump(rules))
    assert "SUCCESS" in checked(bundle, "promtool", "test", "rules", tmp_path / "case.yml")


@pytest.mark.parametrize(
    ("name", "metric", "healthy", "faulty"),
    [
        ("DeviceFailing", "device_failing", "0 0 0 0 1 0", "0 0 1 1 1 1"),
        ("DeviceCallsFail", "failed_calls_total", "900+1x5", "0+50x5"),
        ("ClockJumped", "clock_steps_total", "_ _ 3 3 0 0", "0 0 0 1 1 1"),
        ("ClockSkewed", "clock_skew_seconds", "0 0 NaN NaN NaN NaN", "0 0 0 -3 -3 -3"),
    ],
)
def test_a_devices_alert_names_only_its_node(bundle, tmp_path, name, metric, healthy, faulty):
    firing = f'count by (node) (ALERTS{{alertname="{name}", alertstate="firing"}})'
    case = {
        "interval": "1m",
        "input_series": [
            {"series": f'ebitflow_node_{metric}{{node="{node}"}}', "values": values}
            for node, values in (("A", healthy), ("B", faulty))
        ],
        "promql_expr_test": [
            {
                "expr": firing,
                "eval_time": "5m",
                "exp_samples": [{"labels": '{node="B"}', "value": 1}],
            }
        ],
    }
    rules = {"rule_files": [str(bundle / "config/alerts.yml")], "tests": [case]}
    (tmp_path / "case.yml").write_text(yaml.safe_dump(rules))
    assert "SUCCESS" in checked(bundle, "promtool", "test", "rules", tmp_path / "case.yml")


def test_the_controller_accepts_its_config(bundle):
    flags = ["--config", bundle / "config/controller.yaml", "--tls", bundle / "certs/controller"]
    assert "valid: 2 nodes" in ebitflow("controller", *flags, "--check").stdout


def test_nothing_is_overwritten_and_keys_are_private(bundle):
    keys = {path: path.read_bytes() for path in (bundle / "certs").rglob("*key.pem")}
    assert ebitflow("deploy", bundle / "config/topology.json", bundle).returncode == 2
    assert (
        "Issued 1 "
        in ebitflow(
            "certs", bundle / "config/topology.json", bundle / "certs", "--client", "x"
        ).stdout
    )
    assert all(
        path.read_bytes() == key and not path.stat().st_mode & 0o077 for path, key in keys.items()
    )


@pytest.mark.skipif(os.geteuid() != 0, reason="only root's bundles change hands")
def test_what_root_issues_for_a_service_belongs_to_the_containers_user(bundle):
    user = int(re.search(r"KEY_OWNER=(\d+)", (bundle / ".env").read_text())[1])
    shutil.rmtree(bundle / "certs/monitor")
    secure_network(bundle / "certs", ["new"])
    names = ("broker/key.pem", "broker/acl", "monitor/key.pem", "node.new/key.pem")
    assert user and {(bundle / "certs" / name).stat().st_uid for name in names} == {user}
    for name in ("ca-key.pem", "operator.admin/key.pem"):
        assert (bundle / "certs" / name).stat().st_uid == 0
