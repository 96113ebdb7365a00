"""What each agent can do decides its plan and its schedule."""

import pytest

from ebitflow.cli import requests as commands
from ebitflow.client import types
from ebitflow.daemon.config import Config
from ebitflow.daemon.core.outer import run_job
from ebitflow.daemon.core.scheduler import Scheduler
from ebitflow.daemon.core.solver import Solver
from ebitflow.daemon.core.state import Clock, Core, Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.status import network_status
from ebitflow.planner.strategies import make_search
from ebitflow_api.messages.schedule import DIRECT, RESERVATIONS, RULES, TERMS, Schedule
from ebitflow_api.v1 import control_pb2 as pb
from networks import network

RELEASED = (TERMS, RESERVATIONS)


def controller(rule_s=1e-5, **features):
    topology = network("AB BC CD", 1000, 0.99, memory_qubits=2, t2_s=1, rule_s=rule_s)
    config = Config("", make_search(effort=0.01))
    core = Core(config, topology, Saved(), Clock(lambda: 0.0, lambda: 0.0))
    for node in "ABCD":
        own = features.get(node, (*RELEASED, DIRECT, RULES))
        core.attach(pb.Hello(node=node, peer_address=node, heartbeat_s=1, features=own))
    return core


def served(core, destination="D"):
    """Return the planned rate of a request that measures, and the schedules."""
    core.open(core.new_request("r", "", Terms("A", destination, measure="Z")))
    core.finish_job(job := core.next_job(first=True), run_job(job))
    inputs = core.take_news()
    allocation = Solver("bell-diagonal", "total").solve(inputs)
    decision = Scheduler("bell-diagonal").cut(inputs, allocation, outdated=False)
    schedules = {node: Schedule.from_proto(own) for node, own in decision.schedules.items()}
    return sum(share.rate_hz for share in allocation.mixes["r"]), schedules


def routes(schedules):
    return {step.route for own in schedules.values() for step in own.steps if step.op == "run"}


def test_with_every_feature_devices_run_rules_and_repeaters_reach_both_ends():
    _, schedules = served(controller())
    assert all(schedule.rules_on_device for schedule in schedules.values())
    assert routes(schedules) == {tuple("ABCD")}
    assert all(set(own.peers) == set("ABCD") - {node} for node, own in schedules.items())


@pytest.mark.parametrize("rule_s", [None, 0.002])
def test_rules_that_are_not_stated_or_no_faster_than_the_agent_are_not_used(rule_s):
    _, schedules = served(controller(rule_s))
    assert not any(schedule.rules_on_device for schedule in schedules.values())


def test_one_released_agent_makes_the_whole_run_relay():
    _, schedules = served(controller(C=RELEASED))
    assert routes(schedules) == {()} and "D" not in schedules["B"].peers


@pytest.mark.parametrize(("features", "is_early"), [(RELEASED, False), ((*RELEASED, DIRECT), True)])
def test_a_single_link_is_measured_at_birth_only_if_both_ends_can(features, is_early):
    _, schedules = served(controller(B=features), "B")
    assert [f.waiting.measure_early for f in schedules["A"].flows if f.request] == [is_early]


def test_a_stated_rule_time_that_a_driver_cannot_keep_is_planned_without_and_told():
    core = controller(B=(*RELEASED, DIRECT))
    rate_hz, schedules = served(core)
    assert [node for node, own in schedules.items() if not own.rules_on_device] == ["B"]
    assert 0 < rate_hz < 0.7 * served(controller())[0]
    assert sum("node B has a rule_s, but" in str(event) for event in core.events.recent) == 1
    nodes = types.network_status(network_status(core, True, 0)).nodes
    assert [node.name for node in nodes if node.lacks_rules] == ["B"]
    assert "cannot run rules" in next(commands._troubles(nodes[1]))


def test_nothing_is_told_of_rules_that_are_not_stated():
    core = controller(None, B=RELEASED)
    assert not any("rule" in str(event) for event in core.events.recent)
    assert not any(node.lacks_rules for node in network_status(core, True, 0).nodes)
