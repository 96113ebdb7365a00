"""What each release stored opens whole."""

import json
import shutil

import pytest

from ebitflow import Client, ServiceError
from release import stored
from release.facts import FIRST_RELEASE, HERE, RELEASES, check, leaves, pinned
from release.programs import Program

each_release = pytest.mark.parametrize("release", RELEASES)


def files(*names):
    """Those that each release has."""
    return [(r, name) for r in RELEASES for name in names if (HERE / r / f"{name}.json").exists()]


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(HERE / release, tmp_path / release)


@pytest.mark.parametrize(
    ("release", "name"), files("topology", "topology-source", "decaying", "decaying-source")
)
def test_a_topology_keeps_every_figure(release, folder, name):
    status, output, warnings = Program().run("topology", folder / f"{name}.json", "--json")
    assert (status, warnings) == (0, "")
    then, now = pinned(release, name.removesuffix("-source")), json.loads(output)
    assert now["version"] >= then.pop("version")
    assert [len(now[key]) for key in ("nodes", "links")] == [
        len(then[key]) for key in ("nodes", "links")
    ]
    now = leaves(now)
    assert {path: now.get(path) for path in leaves(then)} == pytest.approx(leaves(then))


@pytest.mark.parametrize(("release", "plan"), files(*stored.PLANS))
def test_a_plan_is_read_whole_and_holds(release, folder, plan):
    then, now = pinned(release, "claims")[plan], stored.claims(Program(), folder, plan)
    assert {subject: now.get(subject) for subject in then} == pytest.approx(then)


@each_release
def test_a_deployed_config_is_valid(release, folder):
    flags = ("--config", folder / "deployed.yaml", "--insecure", "--check")
    status, _, errors = Program().run("controller", *flags)
    assert (status, errors) == (0, "")


@each_release
def test_a_controller_carries_on_from_a_store_and_config(release, folder):
    then = pinned(release, "store")
    with stored.controller(Program(), folder) as at, Client(at[1]) as client:
        check(then["contents"], stored.contents(Program(), at))
        (keyed,) = (r for r in client.list_requests() if r.idempotency_key)
        terms = {key: getattr(keyed, key) for key in stored.TERMS}
        assert client.open_request(**terms).id == keyed.id
        with pytest.raises(ServiceError) as refusal:
            client.open_request("A", "B")
        assert refusal.value.code == "RESOURCE_EXHAUSTED", "the config allows two open requests"
        # Agents that ran on through the upgrade refuse an epoch that they have seen.
        assert client.network().epoch > then["epoch"]


@pytest.mark.slow
@pytest.mark.usefixtures("needs_old_program")
@pytest.mark.parametrize("release", [r for r in RELEASES if r != FIRST_RELEASE], scope="module")
def test_a_revocation_in_a_store_stays_in_force(old_program, folder):
    """Certificates expire, so the release issues and revokes them now."""
    certs = folder / "certs"
    old_program.output("certs", folder / "topology.json", certs, "--client", "lost")
    # These have no revocation list, so only the store can tell.
    before = shutil.copytree(certs, folder / "before")
    with stored.controller(old_program, folder, "--tls", certs / "controller") as at:
        old_program.output("revoke", certs, "client.lost", *at)
    with stored.controller(Program(), folder, "--tls", before / "controller") as at:
        with Client(at[1], tls=before / "operator.admin") as operator:
            assert operator.list_requests()
        with (
            Client(at[1], tls=before / "client.lost") as thief,
            pytest.raises(ServiceError, match="revoked"),
        ):
            thief.list_requests()
