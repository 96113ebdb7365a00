import pytest

from ebitflow.deployment.certificates import issue
from ebitflow.keys import leader
from ebitflow_api.service.identity import Identity


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    names = [f"{role}.{node}" for role in ("keys", "sae") for node in "ACD"]
    issue(folder, map(Identity.parse, [*names, "sae.extra", "monitor", "operator.admin"]))
    return folder


@pytest.fixture(autouse=True)
def quick_heartbeats(monkeypatch):
    monkeypatch.setattr(leader, "PERIOD_S", 0.03)
