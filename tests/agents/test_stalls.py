"""An agent that is held up for longer than t_cut must not take its dead qubits for good ones."""

import random
from dataclasses import replace

import pytest

from ebitflow import plan
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.resources import Share
from ebitflow.planner.schedules.probes import LinkProbe
from ebitflow.planner.schedules.wiring import Wiring
from ebitflow.simulation.hardware import network_spec
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.testbed.world import World
from ebitflow_api.messages.schedule import Terms
from networks import network

TICK_S, STALL_S = 0.02, 2.0


def run_with_stall(stalled, in_device_call):
    """Return a perfect link's report, the ledger, and the ages of the pairs announced at A."""
    topology = network("AB", rate_hz=2000, fidelity=1, eta=1)
    evaluator = Evaluator(topology, "bell-diagonal")
    (column,) = evaluator.columns([plan(topology, "A", "B").protocols[0].step])
    wiring = Wiring(evaluator, {"r": [Share(column, 1, 1000)]}, {})
    schedules = wiring.schedules(
        topology, [LinkProbe(topology, topology.links["A-B"], 1000)], {"A": "", "B": ""}
    )
    world, now_s, ages_s = World(network_spec(topology), seed=1), 1.0, []
    executors = {node: Executor(node, random.Random(node)) for node in "AB"}
    for node, executor in executors.items():
        terms = Terms("r", "B" if node == "A" else "A", is_agreed=False)
        executor.program.prepare(replace(schedules[node], terms=(terms,)))
        executor.program.commit(1)
    born_s = {}
    for tick in range(40):
        now_s += TICK_S
        # B goes first, so that it deals with A's last pairs before A is held up.
        for node in "BA":
            stall_s = STALL_S * (tick == 20 and node == stalled)
            started_s, now_s = now_s + stall_s * (not in_device_call), now_s + stall_s
            batch = executors[node].begin(started_s, started_s)
            output = executors[node].finish(world.execute(node, batch, now_s))
            for peer, outcomes in output.messages.items():
                executors[peer].receive(node, outcomes, now_s)
                born_s |= {row[1]: row[3] / 1e6 for row in outcomes.made}
            ages_s += [now_s - born_s[pair] for news in output.delivered for pair, *_ in news.pairs]
    return executors["A"].gauge.reports()[0], world.ledger, ages_s


@pytest.mark.parametrize("in_device_call", [False, True])
@pytest.mark.parametrize("stalled", "AB")
def test_a_stall_fakes_no_link_error_and_announces_no_dead_pair(stalled, in_device_call):
    report, ledger, ages_s = run_with_stall(stalled, in_device_call)
    assert sum(report.probes) > 300 and report.mismatches == (0, 0, 0)
    assert len(ages_s) > 600 and max(ages_s) < 1.46
    (errors,) = ledger.tallies.values()
    assert in_device_call or errors[1:] == [0, 0, 0]
