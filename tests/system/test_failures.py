"""Faults, on one network of real processes. Each test leaves it whole again."""

import resource
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from ebitflow import Client, ServiceError
from ebitflow.demo.cluster import Cluster
from ebitflow.planner.sharing.allocation import GUARANTEE_TOLERANCE
from networks import network
from running import Lab, answers, borrowing, ebitflow, links_of, settled, status_when, until

pytestmark = pytest.mark.slow

BOTH, WITHOUT_B = {"A-B", "B-D", "A-C", "C-D"}, {"A-C", "C-D"}


@pytest.fixture(scope="module")
def switches(tmp_path_factory):
    return tmp_path_factory.mktemp("switches")


@pytest.fixture(scope="module")
def faulty(switches):
    return sys.executable, str(Path(__file__).with_name("faulty.py")), str(switches)


@pytest.fixture(scope="module")
def cluster(faulty):
    topology = network("AB BD AC CD DE", rate_hz=300)
    with Cluster(
        topology, {"ack_timeout_s": 1}, report_s=0.4, programs={"controller": faulty, "B": faulty}
    ) as running:
        yield running


@pytest.fixture(scope="module")
def lab(cluster):
    return Lab(cluster.address("testbed"))


@pytest.fixture
def client(cluster, lab):
    with Client(cluster.address("controller")) as connected, borrowing(cluster, connected, lab):
        yield connected


@pytest.fixture
def main(client):
    return using(client, client.open_request("A", "D"), BOTH)


def using(client, request, links):
    return status_when(client, request, lambda s: links_of(s) == links and not s.improving)


@contextmanager
def switched(switches, fault):
    (switches / fault).touch()
    try:
        yield
    finally:
        (switches / fault).unlink()


def test_a_cut_breaks_a_guarantee_until_the_link_is_back(client, lab):
    settled(client, bystander := client.open_request("D", "E"))
    request = client.open_request("A", "D", guaranteed_rate=250)
    using(client, request, BOTH)
    epoch, updates = client.get_request(bystander.id).epoch, client.watch(request.id)
    lab.set_link("B-D", rate_hz=0)
    broken = next(status for status in updates if links_of(status) == WITHOUT_B)
    assert broken.guarantee_broken and 100 < broken.planned_bps < 250
    assert lab.wait_for_pairs(request).fidelity > 0.8
    lab.set_link("B-D")
    restored = next(status for status in updates if not status.guarantee_broken)
    assert restored.planned_bps >= 250 * (1 - GUARANTEE_TOLERANCE)
    # The report that straddles the cut can break it once before the one that shows nothing.
    assert restored.guarantee_breaks == broken.guarantee_breaks > 0
    assert client.get_request(bystander.id).epoch == epoch


def test_a_degraded_link_is_not_overdrawn_and_counts_in_full_once_mended(client, lab, main):
    lab.set_link("A-B", rate_hz=60)
    until(lambda: (link := client.network().links[0]).used_hz < link.rate_hz < 100)
    settled(client, main)
    client.close_request(main.id)
    lab.set_link("A-B")
    until(lambda: client.network().links[0].rate_hz == 300)
    # The pool that is cached now was made for the slow link.
    again = settled(client, client.open_request("A", "D"))
    assert again.planned_bps == pytest.approx(main.planned_bps, rel=0.01)


def test_a_killed_agent_is_planned_around(cluster, client, lab, main):
    cluster.agents["B"].process.kill()
    using(client, main, WITHOUT_B)
    assert lab.wait_for_pairs(main).fidelity > 0.8
    cluster.start_agents("B")
    using(client, main, BOTH)


def test_a_hung_agent_is_planned_around(cluster, client, lab, main):
    cluster.agents["B"].process.send_signal(signal.SIGSTOP)
    try:
        using(client, main, WITHOUT_B)
        assert lab.wait_for_pairs(main).fidelity > 0.8
    finally:
        cluster.agents["B"].process.send_signal(signal.SIGCONT)
    using(client, main, BOTH)
    assert lab.wait_for_pairs(main, 400).fidelity > 0.88


def test_a_killed_controller_stops_no_delivery_and_loses_no_request(cluster, client, lab, main):
    store = cluster.folder / "controller.db"
    second = ebitflow(
        "controller", cluster.topology_file, "--store", store, "--listen", "127.0.0.1:0"
    )
    assert second.returncode == 2 and "another controller" in second.stderr
    closed = client.close_request(client.open_request("A", "B").id)
    counted = status_when(client, main, lambda s: s.delivered_pairs)
    last = client.open_request("D", "E", weight=2, idempotency_key="k")
    cluster.services["controller"].process.kill()
    assert lab.wait_for_pairs(main, 500).fidelity > 0.88
    cluster.start("controller")
    until(lambda: answers(client))
    assert [request.id for request in client.list_requests()] == [main.id, last.id]
    assert client.get_request(closed.id).state == "closed"
    assert client.open_request("D", "E", weight=2, idempotency_key="k").id == last.id
    assert using(client, main, BOTH).epoch > counted.epoch
    status_when(client, main, lambda s: s.delivered_pairs >= counted.delivered_pairs + 500)
    assert lab.wait_for_pairs(last).pairs


def test_losing_the_broker_loses_no_link(cluster, client, lab, main):
    cluster.services["broker"].process.terminate()
    until(lambda: not client.network().broker_connected)
    lab.wait_for_pairs(main, 1000)
    assert {link.state for link in client.network().links} == {"up"}
    assert client.get_request(main.id).epoch == main.epoch
    cluster.start("broker")
    for link, links in (("B-D", WITHOUT_B), ("A-C", {"A-B", "B-D"})):
        lab.set_link(link, rate_hz=0)
        using(client, main, links)
        lab.set_link(link)


@pytest.mark.parametrize("fault", ["reject", "ignore"])
def test_a_node_that_does_not_take_its_schedule_is_planned_around(client, lab, switches, fault):
    with switched(switches, fault):
        request = client.open_request("A", "D")
        first = next(status for status in client.watch(request.id) if status.state == "active")
        assert links_of(first) == WITHOUT_B
        assert client.network().nodes[1].state == "suspended"
        assert lab.wait_for_pairs(request).fidelity > 0.8
    using(client, request, BOTH)


def test_garbled_messages_deliver_no_pair_twice_or_wrongly(lab, main, switches):
    with switched(switches, "garble"):
        assert lab.wait_for_pairs(main, 1200).fidelity > 0.9
    assert lab.read().misdelivered == 0


def test_dead_workers_are_replaced(cluster, client, lab, main):
    for worker in psutil.Process(cluster.services["controller"].process.pid).children():
        if "spawn_main" in " ".join(worker.cmdline()):
            worker.kill()
    assert lab.wait_for_pairs(main).pairs
    assert settled(client, client.open_request("B", "E")).planned_bps > 0


def test_while_a_solve_overruns_the_last_plan_is_scaled(client, lab, main, switches):
    with switched(switches, "stall"):
        waiting = client.open_request("D", "E")
        lab.set_link("A-B", rate_hz=60)
        scaled = status_when(client, main, lambda s: s.planned_bps < 0.75 * main.planned_bps)
        assert {p.id for p in scaled.protocols} == {p.id for p in main.protocols}
        assert client.get_request(waiting.id).state == "planning"
        lab.set_link("A-B")
    settled(client, waiting)
    status_when(client, main, lambda s: s.planned_bps > 0.9 * main.planned_bps)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_request_that_cannot_be_stored_is_not_acknowledged(cluster, client, lab, main):
    pid = cluster.services["controller"].process.pid
    usual = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
    try:
        with pytest.raises(ServiceError, match="store cannot be written"):
            client.open_request("D", "E")
        lab.set_link("B-D", rate_hz=0)
        using(client, main, WITHOUT_B)
        assert [request.id for request in client.list_requests()] == [main.id]
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)
    settled(client, client.open_request("D", "E"))
