"""Faults that only the testbed knows of, found with no audits in virtual time."""

import statistics
from dataclasses import replace

import pytest

from ebitflow.daemon.shell.status import network_status, request_status
from ebitflow.physics.states import werner
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.research.bench.pairs import healthy_run, ring, seconds_to_correct, with_hardware
from networks import network


def links_of(request):
    return {link for share in request.mix for link in share.column.raw_pairs}


def test_a_bad_repeater_is_named_and_avoided_until_it_recovers():
    loop = ClosedLoop(ring(), with_hardware(ring(), "C", p2=0.6), effort=0.1)
    request = loop.open("A", "D", min_fidelity=0.9, guaranteed_rate=50)
    assert loop.run(45, lambda: request.probing.refuted)
    status = request_status(request)
    assert status.promise_refuted and status.guarantee_broken and "refute" in status.reason
    assert status.refuted_bits > 0

    assert loop.run(15, lambda: links_of(request) == {"A-E", "E-F", "F-D"})
    status = request_status(request)
    assert not (status.promise_refuted or status.guarantee_broken or status.reason)
    loop.run(25)
    noisy = {n.name: n.p2 for n in network_status(loop.core, True, 0).nodes if n.excess_noise}
    assert noisy == {"C": pytest.approx(0.6, abs=0.15)}
    assert not loop.core.measurements.measured and list(loop.core.blame.trials) == ["C"]

    memory = loop.network.world.memories["C"]
    memory.spec = replace(memory.spec, p2=0.995)
    assert loop.run(40, lambda: len(links_of(request)) == 6)
    assert loop.run(30, lambda: not loop.core.blame.has_cases)


def test_a_bad_repeater_with_few_qubits_is_named_in_the_reason():
    line = network("AB BC CD", memory_qubits=4, t2_s=1.0)
    loop = ClosedLoop(line, with_hardware(line, "B", p2=0.5), effort=0.02)
    request = loop.open("A", "D", unit="pairs", min_fidelity=0.88, measure="Z")
    assert loop.run(60, lambda: request.state == "blocked")
    assert list(loop.core.blame.noisy) == ["B"] and "node B is measured at p2" in request.reason
    status = request_status(request)
    assert status.measured_fidelity + 3 * status.measured_fidelity_error < 0.88


def test_an_end_that_purifies_badly_is_named():
    line = network("AB BC", fidelity=0.9)
    loop = ClosedLoop(line, with_hardware(line, "A", p2=0.6), effort=0.1)
    loop.open("A", "C", unit="pairs", min_fidelity=0.88)
    assert loop.run(90, lambda: loop.core.blame.noisy)
    assert list(loop.core.blame.noisy) == ["A"]


def test_a_bad_link_is_not_blamed_on_a_node():
    line = network("AB BC", rate_hz=200)
    truth = {**line.links, "A-B": replace(line.links["A-B"], state=werner(0.7))}
    loop = ClosedLoop(line, replace(line, links=truth), effort=0.1)
    loop.open("A", "C")
    assert not loop.run(30, lambda: loop.core.blame.noisy)
    assert loop.core.view().link("A-B").fidelity == pytest.approx(0.7, abs=0.08)


def test_refuted_bits_do_not_count_even_without_the_controller():
    line = network("AB BC", rate_hz=200)
    loop = ClosedLoop(line, with_hardware(line, "B", p2=0.2), effort=0.1)
    request = loop.open("A", "C", target=500)
    loop.run(1)
    loop.is_down = True
    loop.run(10)
    account = loop.accounts["A"][request.id]
    assert account.bits > 500 and not account.is_stopped
    assert account.refuted_bits > 0.85 * account.bits


def test_probes_come_on_top_of_a_capped_rate():
    loop = ClosedLoop(network("AB", rate_hz=1000, fidelity=1.0), effort=0.1)
    request = loop.open("A", "B", max_rate=100)
    loop.run(10)
    # At first one pair in twenty is a probe.
    assert request.stored.progress.pairs == pytest.approx(1000, abs=20)
    assert request.probing.measured().probes > 30


def test_probes_measure_a_healthy_request():
    loop = ClosedLoop(network("AB BC", rate_hz=1000), effort=0.1)
    request = loop.open("A", "C")
    assert not request_status(request).HasField("measured_fidelity")
    loop.run(10)
    status = request_status(request)
    assert 0 < status.measured_fidelity_error < 0.04
    error = 3 * status.measured_fidelity_error
    assert status.measured_fidelity == pytest.approx(status.planned_fidelity, abs=error)
    error = 3 * status.measured_bps_error
    assert status.measured_bps == pytest.approx(status.planned_bps, abs=error)


@pytest.mark.slow
def test_a_link_that_is_worse_than_stated_is_corrected_soon_and_not_taken_down():
    seconds, fidelities = zip(*map(seconds_to_correct, range(15)), strict=True)
    assert statistics.median(seconds) <= 20
    # The first estimate rests on the few probes that were bad enough to raise the alarm.
    assert 0.8 < statistics.median(fidelities) < 0.95 and min(fidelities) > 0.7


def test_a_healthy_network_raises_no_alarm_and_spends_little():
    has_alarm, cost = healthy_run(0, seconds=300)
    assert not has_alarm and 0.02 < cost < 0.05
