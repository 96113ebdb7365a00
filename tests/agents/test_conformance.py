"""The suite itself: it passes slow and noisy devices, and names what a wrong port gets wrong."""

import re
from dataclasses import replace

import pytest

from ebitflow_agent.drivers import (
    SWAP_FAILED,
    Action,
    Attempted,
    Basis,
    Born,
    DeviceError,
    Swapped,
    _runner,
)
from virtual_devices import Lab, Report, VirtualDriver

FAST_HZ = 100


@pytest.mark.parametrize(
    "hardware",
    [
        {"rate_hz": 1},
        pytest.param({"rate_hz": 0.1, "swap_success": 0.5}, marks=pytest.mark.slow),
        {"rate_hz": FAST_HZ, "fidelity": 0.9},
        {"rate_hz": 5, "t2_s": 0.5},
        {"rate_hz": 5, "t_cut_s": 0.4},
        pytest.param({"rate_hz": 1, "t2_s": 0.5}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_right_device_passes_in_about_the_time_that_it_is_told(hardware):
    report = Report(Lab(**hardware))
    assert report.faults == {} and len(report.verdicts) == 25
    figure, unit = re.search(r"(\d+) (s|min)\.$", report.remarks[-1]).groups()
    assert 0.5 < report.seconds / (int(figure) * (60 if unit == "min" else 1)) < 2
    assert ("decay" in report.remarks[-1]) == bool({"t2_s", "t_cut_s"} & {*hardware})


def test_a_device_that_refuses_rules_passes_and_is_told_that_they_were_not_tested():
    report = Report(Lab(FAST_HZ, rule_s=None))
    assert report.faults == {} and list(report.verdicts)[-1] == "reservations"
    assert report.remarks[0].startswith("rules: not tested")


def test_a_dead_link_ends_the_run_when_the_patience_is_over():
    report = Report(Lab(rate_hz=0), patience_s=3)
    assert list(report.verdicts) == ["clocks", "heralds"] and 3 < report.seconds < 4
    assert "no pair came for 3 s" in report.faults["heralds"]


def test_a_link_that_dies_while_the_other_goes_on_ends_the_run():
    class Dying(VirtualDriver):
        async def execute(self, batch):
            if batch.swaps:
                self.lab.layer.set_link("B-C", 0)
            return await super().execute(batch)

    assert "no pair came" in Report(Lab(FAST_HZ), Dying, patience_s=1).faults["swaps"]


@pytest.mark.parametrize("stated", [2, "rev B", None])
def test_a_drivers_own_timeout_fails_one_check_whatever_it_calls_its_revision(stated):
    class Late(VirtualDriver):
        revision = stated

        async def execute(self, batch):
            if batch.handovers:
                raise TimeoutError("the switch is silent")
            return await super().execute(batch)

    report = Report(Lab(FAST_HZ, rule_s=None), Late)
    assert "the switch is silent" in report.faults["handovers"]
    assert list(report.verdicts)[-1] == "reservations"


def test_swaps_that_always_fail_are_a_fault():
    faults = Report(Lab(FAST_HZ, swap_success=0)).faults
    assert faults == dict.fromkeys(["swaps", "swap rules"], "200 swaps in a row failed")


def port(rules=None, link=None, queue=None, swap=None, result=None, events=None):
    """A driver that passes each thing through a function on its way."""

    def through(change, thing):
        return change(thing) if change else thing

    def misread(given):
        swaps = [
            replace(own, left=through(queue, own.left), right=through(queue, own.right))
            for own in given.swaps
        ]
        links = [through(link, own) for own in given.links]
        return through(rules, replace(given, links=links, swaps=[through(swap, s) for s in swaps]))

    class Port(VirtualDriver):
        async def execute(self, given):
            given = replace(given, rules=given.rules and misread(given.rules))
            return through(result, await super().execute(given))

        async def reported(self):
            return through(events, await super().reported())

    return Port


def each(kind, change):
    return port(events=lambda es: [change(e) if isinstance(e, kind) else e for e in es])


def measuring(change):
    return port(link=lambda r: replace(r, measurement=r.measurement and change(r.measurement)))


def fail(_):
    raise DeviceError("the buffer ran over")


X_FOR_Z = {0: 0, 1: 2, 2: 1, 3: 3, SWAP_FAILED: SWAP_FAILED}
GATES = "gates and link probes"
MISTAKES = {
    "counts versions by itself": (
        "rule versions",
        port(result=lambda r: replace(r, rules_version=min(r.rules_version, 1))),
    ),
    "cuts ids to 32 bits": (GATES, port(link=lambda r: replace(r, id_base=r.id_base % 2**32))),
    "applies gates backwards": (
        GATES,
        port(link=lambda r: replace(r, gates=[own[::-1] for own in r.gates])),
    ),
    "has one list of gates": (GATES, port(link=lambda r: replace(r, gates=r.gates[:1] * 3))),
    "never probes": (GATES, port(link=lambda r: replace(r, probe_share=0))),
    "counts serials by itself": (GATES, each(Born, lambda e: replace(e, serial=e.serial + 10**6))),
    "counts time from its start": (GATES, each(Born, lambda e: replace(e, time_s=e.time_s - 1e3))),
    "reports twice": (GATES, port(events=lambda events: events * 2)),
    "loses its events": (GATES, port(events=fail)),
    "inverts outcomes": (GATES, each(Born, lambda e: replace(e, outcome=1 - e.outcome))),
    "measures before its gates": (
        "fixed bases",
        port(link=lambda r: replace(r, gates=((),) * 3) if r.measurement else r),
    ),
    "takes the basis X for none": (
        "fixed bases",
        measuring(lambda m: replace(m, basis=m.basis or None)),
    ),
    "ignores the bias": ("drawn bases", measuring(lambda m: replace(m, bias=0.5))),
    "never draws": (
        "drawn bases",
        measuring(lambda m: replace(m, basis=Basis.Z) if m.basis is None else m),
    ),
    "takes a window for the period": (
        "probe windows",
        measuring(lambda m: replace(m, probe_window_s=m.probe_window_s * m.probe_share)),
    ),
    "has no turns": ("turns", port(link=lambda r: replace(r, frame_s=0))),
    "forgets to count pairs": ("attempts", each(Attempted, lambda e: replace(e, pairs=0))),
    "counts in milliseconds": (
        "attempts",
        each(Attempted, lambda e: replace(e, seconds=e.seconds * 1e3)),
    ),
    "mixes up corrections": (
        "swap rules",
        each(Swapped, lambda e: replace(e, correction=X_FOR_Z[e.correction])),
    ),
    "mixes up sides": (
        "swap rules",
        each(Swapped, lambda e: replace(e, left=e.right, right=e.left)),
    ),
    "tells of a swap before its birth": ("swap rules", port(events=lambda events: events[::-1])),
    "has one order": ("order of use", port(queue=lambda q: replace(q, is_newest_first=False))),
    "has no max age": ("cut-offs", port(queue=lambda q: replace(q, max_age_s=1e9))),
    "cuts off by age": (
        "cut-offs",
        port(queue=lambda q: replace(q, max_age_s=min(q.max_age_s, q.cutoff_s))),
    ),
    "has no t_cut": ("expired qubits", port(rules=lambda r: replace(r, t_cut_s=1e9))),
    "reports what is lost": (
        "expired qubits",
        each(Born, lambda e: replace(e, action=Action.MEASURED) if e.action is Action.LOST else e),
    ),
    "moves no qubits": ("moving qubits", port(swap=lambda s: replace(s, moved_qubits=0))),
    "moves qubits one way": (
        "moving qubits",
        port(swap=lambda s: replace(s, moved_qubits=-abs(s.moved_qubits))),
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_port_fails_first_at_the_check_for_its_mistake(mistake):
    check, driver = MISTAKES[mistake]
    assert next(iter(Report(Lab(FAST_HZ), driver).faults), None) == check


def test_a_port_that_leaves_a_released_qubit_in_its_queue_fails(monkeypatch):
    start = _runner.RuleRunner.start

    def overlook_releases(self, batch, now_s):
        releases, batch.releases = batch.releases, []
        start(self, batch, now_s)
        batch.releases += releases

    monkeypatch.setattr(_runner.RuleRunner, "start", overlook_releases)
    assert "must leave its queue" in Report(Lab(FAST_HZ)).faults["queued qubits"]


def test_a_port_that_empties_its_queues_for_new_rules_fails():
    class Port(VirtualDriver):
        async def execute(self, batch):
            if batch.rules:
                await super().execute(replace(batch, rules=replace(batch.rules, swaps=())))
            return await super().execute(batch)

    assert list(Report(Lab(FAST_HZ), Port).faults) == ["replacing rules"]


def test_a_port_that_keeps_its_rules_through_a_reset_fails():
    class Port(VirtualDriver):
        rules = None

        async def execute(self, batch):
            self.rules = batch.rules or self.rules
            return await super().execute(replace(batch, rules=self.rules) if batch.reset else batch)

    assert "rules_version must be 0" in Report(Lab(FAST_HZ), Port).faults["resetting rules"]
