import pytest

from ebitflow import InputError
from ebitflow.daemon.config import load_config


def test_flags_beat_the_environment_which_beats_the_file(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "topology: net.yaml\npolicy: total\nworkers: 2\npaths: 4\nhttp: off"
    )
    environment = {"EBITFLOW_WORKERS": "3", "EBITFLOW_POLICY": "max-min"}
    config = load_config(
        tmp_path / "c.yaml", {"policy": "proportional", "broker": None}, environment
    )
    assert (config.policy, config.workers, config.search.paths) == ("proportional", 3, 4)
    assert (config.topology, config.http) == (str(tmp_path / "net.yaml"), None)


@pytest.mark.parametrize(
    ("text", "environment", "message"),
    [
        ("polcy: total", {}, "c.yaml: unknown key 'polcy'; did you mean 'policy'"),
        ("workers: 0", {}, "c.yaml: workers is 0"),
        ("listen: 7411", {}, "listen: '7411' is not an address"),
        ("listen: 0.0.0.0:7411", {}, "TLS is off"),
        ("http: 0.0.0.0:7412", {}, "TLS is off"),
        ("tls: nowhere", {}, "ca.pem: No such file"),
        ("", {"EBITFLOW_PROBE_SHARE": "2"}, "environment: EBITFLOW_PROBE_SHARE is 2"),
        ("", {"EBITFLOW_POLCY": "total"}, "did you mean 'EBITFLOW_POLICY'"),
    ],
)
def test_bad_settings_are_refused(tmp_path, text, environment, message):
    (tmp_path / "c.yaml").write_text("topology: net.yaml\n" + text)
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "c.yaml", {}, environment)


def test_insecure_allows_any_address():
    flags = {"topology": "net.yaml", "listen": "0.0.0.0:1", "insecure": True}
    assert load_config(None, flags, {}).listen == "0.0.0.0:1"
