"""What the controller makes of the health that heartbeats report."""

import math
import random
from contextlib import nullcontext
from itertools import pairwise
from types import SimpleNamespace

import pytest

from ebitflow.cli import requests as commands
from ebitflow.client import types
from ebitflow.daemon.api.metrics import Snapshot
from ebitflow.daemon.config import load_config
from ebitflow.daemon.core.skew import skews_s
from ebitflow.daemon.core.state import Clock, Core, Saved
from ebitflow.daemon.shell.status import network_status
from ebitflow_api.v1 import control_pb2 as pb
from networks import network

LINKS = "AB BC CD DE"


class Network:
    def __init__(self):
        self.now_s, self.rng = 0.0, random.Random(1)
        config = load_config(None, {"topology": "net.yaml"}, {})
        self.core = Core(config, network(LINKS), Saved(), Clock(*[lambda: self.now_s] * 2))
        for node in "ABCDE":
            self.attach(node)
        self.core.events.recent.clear()

    def attach(self, node, session="first"):
        self.core.attach(pb.Hello(node=node, peer_address=node, heartbeat_s=1, session=session))

    def run(self, seconds, ahead_s=None, heard=LINKS, **health):
        """`heard` has receivers and senders. Each clock reads up to 0.1 s off."""

        def time_s(node):
            return (ahead_s or {}).get(node, 0) + self.rng.uniform(-0.1, 0.1)

        for _ in range(seconds):
            self.now_s += 1
            for node in self.core.roster.attached:
                lags_s = {b: time_s(a) - time_s(b) + 0.02 for a, b in heard.split() if a == node}
                device = {"lags_s": lags_s, **health.get(node, {})}
                self.core.heartbeat(node, pb.Heartbeat(device=device))
            self.core.check_deadlines()

    @property
    def status(self):
        return network_status(self.core, True, 0)

    @property
    def nodes(self):
        return {node.name: node for node in types.network_status(self.status).nodes}

    @property
    def off(self):
        return {name: node.clock_skew_s for name, node in self.nodes.items() if node.clock_skew_s}

    @property
    def events(self):
        return [text for _, text in self.core.events.recent]


@pytest.mark.parametrize("heard", [LINKS, LINKS + " BA CB DC ED"])
def test_a_healthy_network_raises_nothing_even_if_a_node_stalls_now_and_then(heard):
    net = Network()
    for _ in range(60):
        net.run(8, heard=heard)
        net.run(2, heard=heard, B={"lags_s": {"C": 4.0}})
    assert net.events == [] and {node.clock_skew_s for node in net.nodes.values()} == {0}


@pytest.mark.parametrize("heard", [LINKS, LINKS + " BA CB DC ED"])
@pytest.mark.parametrize(("node", "skew_s"), [("A", 3), ("B", -3), ("C", 1), ("E", -2e9)])
def test_the_node_that_is_off_is_named_once_and_cleared_once(heard, node, skew_s):
    net = Network()
    net.run(90, {node: skew_s}, heard)
    assert net.off == {node: pytest.approx(skew_s, abs=0.4)}
    net.run(70, heard=heard)
    assert net.off == {} and [text.split()[1] for text in net.events] == [node, node]
    assert ("ahead" if skew_s > 0 else "behind") in net.events[0] and "no longer" in net.events[1]


def test_a_long_delay_both_ways_is_no_skew_and_small_errors_do_not_add_up_along_a_chain():
    assert skews_s({("A", "B"): 2.0, ("B", "A"): 2.1}) == {"A": 0, "B": 0}
    assert set(skews_s(dict.fromkeys(pairwise(map(str, range(99))), 0.2)).values()) == {0}


def test_without_a_majority_both_are_named_and_parts_of_a_network_are_judged_apart():
    assert skews_s({("A", "B"): 3.0, ("C", "D"): 0.0}) == {"A": 3, "B": -3, "C": 0, "D": 0}


def test_a_false_lag_does_not_outweigh_peers_that_agree():
    assert set(skews_s({("A", "B"): 9.0, ("B", "C"): 0.0, ("C", "A"): 0.0}).values()) == {0}


def test_a_fault_is_told_once_and_its_counts_start_again_with_the_agent():
    net = Network()
    assert net.nodes["B"].failed_calls is None
    for count in range(1, 100):
        net.run(1, B={"failed_calls": count, "fault": f"qubit {count} is lost", "clock_steps": 1})
    assert (net.nodes["B"].failed_calls, net.nodes["B"].device_fault) == (99, "qubit 99 is lost")
    assert net.events == [
        "node B has a failing device: qubit 1 is lost",
        "node B has a clock that jumped",
        "node B has a steady clock again",
    ]
    net.attach("B", "second")
    net.run(1, B={"clock_steps": 1})
    assert (net.nodes["B"].failed_calls, net.nodes["B"].device_fault) == (0, "")
    assert net.events[-1] == "node B has a clock that jumped"


def test_a_silent_node_keeps_its_fault_but_not_its_skew_and_a_removed_one_neither():
    net = Network()
    net.run(5, {"E": 3}, E={"fault": "cold"})
    net.core.detach("E", "killed")
    net.run(30, heard="AB BC CD")
    assert net.nodes["E"].device_fault == "cold" and list(net.off) == ["E"]
    net.run(100, heard="AB BC CD")
    assert (net.nodes["E"].device_fault, net.nodes["E"].clock_skew_s) == ("cold", None)
    assert not any("no more" in text for text in net.events)
    net.core.set_topology(network("AB BC"))
    net.run(1, heard="AB BC")
    assert set(net.core.devices.by_node) == set(net.core.devices.skews_s) == set("ABC")


def test_nonsense_is_dropped_or_made_harmless():
    net = Network()
    lags_s = {"A": math.nan, "B": 7.0, "C": -math.inf, "D": 1e308, "nobody": 5.0}
    fault = "\x1b[2J\nforged" + "x" * 10**5
    net.run(5, heard="", B={"lags_s": lags_s, "fault": fault, "failed_calls": 2**64 - 1})
    assert {node.clock_skew_s for node in net.nodes.values()} == {None}
    assert net.nodes["B"].device_fault.isprintable() and len(net.nodes["B"].device_fault) == 200


def test_status_and_metrics_show_it(monkeypatch, capsys):
    net = Network()
    net.run(5, {"C": -30}, "AB BC CD", B={"failed_calls": 1200, "fault": "cold", "clock_steps": 1})
    client = SimpleNamespace(network=lambda: types.network_status(net.status))
    monkeypatch.setattr(commands, "_connect", lambda *_: nullcontext(client))
    capsys.readouterr()
    commands.status()
    printed = capsys.readouterr().out
    for words in ("B has a failing device: cold.", "1,200 failed device calls", "1 clock step "):
        assert words in printed
    assert printed.count("has a clock") == 1 and "s behind the others" in printed
    samples = {
        (sample.name.removeprefix("ebitflow_node_"), sample.labels.get("node")): sample.value
        for family in Snapshot(net.status, []).collect()
        for sample in family.samples
    }
    names = ("device_failing", "failed_calls_total", "clock_steps_total", "clock_skew_seconds")
    assert [[samples[name, node] for name in names] for node in "AB"] == [[0] * 4, [1, 1200, 1, 0]]
    assert samples[names[3], "C"] == pytest.approx(-30, abs=0.4)
    assert math.isnan(samples[names[3], "E"])
