"""A released key service, as the peer of today's."""

import json
from contextlib import contextmanager

import pytest

from ebitflow import load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.keys import KeyOptions, KeyServices
from ebitflow.demo.processes import Child, stop
from ebitflow.keys.config import Settings
from networks import document
from release.facts import FIRST_RELEASE, RELEASES
from release.keys import fetch
from running import until

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("needs_old_program")]


@pytest.fixture(scope="module", params=[r for r in RELEASES if r != FIRST_RELEASE])
def release(request):
    return request.param


@contextmanager
def with_old_service_at(node, old_program):
    """Yields a call to a node's service, as its SAE."""
    with Cluster(load_topology(document("AB", 10_000, 0.9995, p1=1, p2=1, eta=1))) as cluster:
        options = KeyOptions(cluster.folder, Settings(10_000, max_keys=2))
        keys = KeyServices(cluster, [("A", "B")], options)
        keys.start()
        stop([new := keys.child(node)])
        old = cluster.services[f"keys.{node}"] = Child(new.arguments, new.log, old_program.command)
        old.wait_ready()

        def call(at, path):
            return json.loads(fetch(vars(keys.endpoints[at]), f"/api/v1/keys/{path}")[1])

        yield call


@pytest.mark.parametrize("old", ["A", "B"], ids=["leader", "follower"])
def test_a_released_service_and_todays_make_equal_keys(old_program, old):
    with with_old_service_at(old, old_program) as call:
        [key] = until(lambda: call("A", "sae.B/enc_keys").get("keys"), 120)
        assert call("B", f"sae.A/dec_keys?key_ID={key['key_ID']}") == {"keys": [key]}
