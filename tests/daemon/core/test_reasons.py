"""What a blocked request is told."""

import pytest

from ebitflow.daemon.core.network import Drain, TelemetryError
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow_api.v1.control_pb2 import Hello
from ebitflow_api.v1.telemetry import LinkReport, Report
from networks import network


@pytest.fixture
def loop():
    return ClosedLoop(network("AB BD AC CD AE", rate_hz=100), effort=0.1)


def reason(loop, request):
    loop.decide()
    assert request.state == "blocked"
    return request.reason


def test_it_names_the_agents_and_links_on_its_routes_and_no_others(loop):
    request = loop.open("A", "D")
    loop.network.world.set_link("A-B", rate_hz=0)
    loop.run(3)
    for node in "CE":
        loop.core.detach(node, "killed")
    named = reason(loop, request).removeprefix("there is no route between A and D: ")
    assert set(named.split("; ")) == {"link A-B heralds no pairs", "the agent of C is down"}
    loop.core.set_drained(Drain("node", "D"), True)
    assert reason(loop, request).endswith(": node D is drained")


def test_it_names_an_end_whose_agent_is_too_old_to_measure(loop):
    measured, plain = loop.open("A", "D", measure="Z"), loop.open("A", "D", target=10)
    loop.core.attach(Hello(node="D", peer_address="D", heartbeat_s=1))
    assert reason(loop, measured) == "the agent of D is too old to measure pairs; upgrade it"
    assert plain.state == "active"
    loop.attach("D")
    assert loop.run(3, lambda: measured.stored.progress.pairs)


def test_a_slow_link_is_logged_with_its_rate(loop):
    slow = LinkReport(link="A-B", interval_s=100.0, rate_hz=0.3)
    loop.core.report(Report(node="A", session="A-0", sequence=1, links=(slow,)))
    assert "link A-B is measured at 0.3 pairs/s" in loop.core.events.recent[-1][1]


def test_only_the_attached_agent_of_a_node_is_believed(loop):
    dark = LinkReport(link="A-B", interval_s=1.0, rate_hz=0.0)
    report = Report(node="A", session="another", sequence=1, links=(dark,))
    with pytest.raises(TelemetryError, match="not from the agent of A"):
        loop.core.report(report)
    loop.core.detach("A", "revoked")
    loop.core.report(report)
    assert not loop.core.measurements.measured
