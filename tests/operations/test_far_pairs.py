import asyncio
import math
from dataclasses import replace

import pytest

from ebitflow import load_topology
from ebitflow.daemon.config import load_config
from ebitflow.daemon.core.outer import FIRST_LIMITS_S, SearchResult
from ebitflow.daemon.core.requests import Stored
from ebitflow.daemon.core.state import Clock, Core, Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.searches import OuterLoop
from ebitflow.daemon.shell.shared import SharedState
from ebitflow_api.service import tasks
from ebitflow_api.v1.control_pb2 import Hello
from networks import network

CONFIG = load_config(None, {"topology": "unused"}, {})
FAR, NEAR = Stored("far", "", Terms("A", "C"), 0.0), Stored("near", "", Terms("A", "B"), 0.0)
RAN_OUT = SearchResult(ran_out=True)


def core_with(*requests, config=CONFIG):
    """As after a restart, once the agents' time to attach is over."""
    times_s = iter([0.0])
    clock = Clock(lambda: next(times_s, 100.0), lambda: 0.0)
    return Core(config, network("AB BC"), Saved(requests=requests), clock)


def test_a_far_pair_leaves_the_queue_and_holds_up_no_restart():
    core = core_with(FAR, NEAR)
    core.finish_job(core.next_job(first=True), RAN_OUT)
    far, near = core.next_job(first=True, overruns=1), core.next_job(first=True)
    assert (far.goal, near.goal) == (FAR.terms.goal, NEAR.terms.goal)
    assert near.search.time_limit_s < far.search.time_limit_s
    assert not core.has_rejoined()
    core.finish_job(near, SearchResult(is_first=True))
    assert core.is_ready_to_solve() and [r.id for r in core.inputs().requests] == ["near"]


def test_a_pair_too_far_for_every_limit_gets_a_reason():
    core = core_with(FAR)
    for overruns in range(len(FIRST_LIMITS_S)):
        assert core.requests.open["far"].state == "planning" and not core.inputs().requests
        core.finish_job(core.next_job(first=True, overruns=overruns), RAN_OUT)
    assert "time limit" in core.inputs().requests[0].found.error


def test_every_search_has_a_limit_and_one_that_runs_out_keeps_the_last_pool():
    core = core_with(FAR)
    core.finish_job(core.next_job(first=True), SearchResult(links={"A-B"}, is_first=True))
    full = core.next_job(first=False)
    assert full.search.time_limit_s < math.inf
    core.finish_job(full, RAN_OUT)
    assert core.cache.found(FAR.terms.goal).links == {"A-B"}


def test_a_configured_limit_holds_for_full_searches_and_cuts_no_first_one_short():
    core = core_with(FAR, config=replace(CONFIG, search=replace(CONFIG.search, time_limit_s=0)))
    first = core.next_job(first=True)
    assert first.search.time_limit_s > 0
    core.finish_job(first, SearchResult(is_first=True))
    assert core.next_job(first=False).search.time_limit_s == 0


@pytest.mark.slow
async def test_on_a_large_grid_a_near_pair_is_planned_while_a_far_one_is_still_searched():
    side = 55
    ends = [((x, y), (x + 1, y)) for x in range(side - 1) for y in range(side)]
    ends += [(a[::-1], b[::-1]) for a, b in ends]
    topology = load_topology(
        {"links": [{"a": str(a), "b": str(b), "length_km": 1} for a, b in ends]}
    )
    shared = SharedState(CONFIG, topology, Saved())
    core = shared.core
    for node in topology.nodes:
        core.attach(Hello(node=node, peer_address="127.0.0.1:1", session="s", heartbeat_s=60))
    far, near = (
        core.open(Stored(end, "", Terms("(0, 0)", end), 0.0)).terms.goal
        for end in ("(54, 54)", "(0, 1)")
    )
    with OuterLoop(shared) as outer:
        async with tasks.running(outer.run()), asyncio.timeout(150):
            await shared.until(lambda: core.cache.found(near))
    assert core.cache.found(near).protocols
    assert core.cache.was_tried(far) and not core.cache.found(far)
