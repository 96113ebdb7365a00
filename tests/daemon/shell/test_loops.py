"""The inner loop on its real threads, when the solver or the scheduler raises."""

import asyncio
from contextlib import closing

import pytest
from structlog.testing import capture_logs

from ebitflow import ServiceError
from ebitflow.daemon.config import Config
from ebitflow.daemon.core import state
from ebitflow.daemon.core.inner import SearchedRequest
from ebitflow.daemon.core.outer import SearchResult
from ebitflow.daemon.core.requests import Stored
from ebitflow.daemon.core.scheduler import Scheduler
from ebitflow.daemon.core.solver import Solver
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.core.trials import Trial, trial_of
from ebitflow.daemon.shell import loops
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.status import request_status
from ebitflow.daemon.shell.threads import SerialThread
from ebitflow.planner.model.goal import Search
from ebitflow.planner.model.steps import generate
from ebitflow.planner.schedules.wiring import Wiring
from ebitflow_api.messages.schedule import TERMS, Schedule
from ebitflow_api.service import tasks
from ebitflow_api.v1 import control_pb2 as pb
from networks import network


class Controller(SharedState):
    """Its agents acknowledge at once, and each request is for the two ends of one link."""

    def __init__(self, *threads):
        super().__init__(Config("", Search("code", "werner")), network("AB BC CD"), state.Saved())
        self.inner, self.held = loops.InnerLoop(self, *threads), {}
        for node in "ABCD":
            self.core.attach(
                pb.Hello(node=node, peer_address=node, heartbeat_s=60, features=[TERMS])
            )

    def send(self, outgoing):
        for node, message in outgoing:
            self.held[node] = Schedule.from_proto(message.prepare)
            self.core.acknowledge(node, pb.Ack(epoch=message.prepare.epoch))

    def open(self, key, a, b):
        self.core.open(Stored(key, "", Terms(a, b), 0.0))
        step = generate(self.core.topology.links[f"{a}-{b}"])
        for first in (True, False):
            while job := self.core.next_job(first=first):
                self.core.finish_job(job, SearchResult((step,)))

    async def reaches(self, **states):
        await self.holds(lambda: {k: r.state for k, r in self.core.requests.open.items()} == states)

    async def holds(self, condition):
        async with asyncio.timeout(30):
            await self.until(condition)

    def running(self):
        return tasks.running(self.inner.run(), loops.keep_deadlines(self))


@pytest.fixture
def controller(monkeypatch):
    monkeypatch.setattr(state, "_FAILED_S", 0.2)
    monkeypatch.setattr(loops, "_RETRY_S", 0.05)
    with closing(SerialThread("solve")) as solving, closing(SerialThread("cut")) as cutting:
        yield Controller(solving, cutting)


def spoil(patch, kind, method, is_spoilt):
    real = getattr(kind, method)

    def spoilt(*arguments, **options):
        if is_spoilt(*arguments):
            raise ZeroDivisionError("no rate")
        return real(*arguments, **options)

    patch.setattr(kind, method, spoilt)


FAULTS = {
    "solver": (Solver, "solve", lambda _, inputs: any(r.id == "bad" for r in inputs.requests)),
    "flows": (Wiring, "__init__", lambda _, __, mixes, *rest: mixes.get("bad")),
    "terms": (Schedule, "to_proto", lambda own: any(t.request == "bad" for t in own.terms)),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_request_that_raises_is_blocked_alone_and_tried_again(controller, fault):
    with capture_logs() as logs:
        async with controller.running():
            with pytest.MonkeyPatch.context() as patch:
                spoil(patch, *FAULTS[fault])
                controller.open("old", "A", "B")
                await controller.reaches(old="active")
                controller.open("bad", "B", "C")
                controller.open("new", "C", "D")
                await controller.reaches(old="active", bad="blocked", new="active")
                reason = request_status(controller.core.requests.open["bad"]).reason
                assert "failed for it: ZeroDivisionError: no rate" in reason
                assert {flow.request for flow in controller.held["C"].flows} == {"", "new"}
                # Its ends would stop it for good if they lost its terms.
                listed = {terms.request for terms in controller.held["C"].terms}
                assert listed == ({"new"} if fault == "terms" else {"bad", "new"})
            await controller.reaches(old="active", bad="active", new="active")
    assert any(isinstance(line.get("exc_info"), ZeroDivisionError) for line in logs)


async def test_a_trial_that_raises_blocks_no_request(controller, monkeypatch):
    spoil(monkeypatch, Trial, "share", lambda *_: True)
    core = controller.core
    trial = trial_of(core.topology, "A", [core.topology.links["A-B"]])
    monkeypatch.setattr(core.blame, "is_review_due", lambda now_s: False)
    core.blame.trials = {"A": trial}
    with capture_logs() as logs:
        async with controller.running():
            controller.open("one", "A", "B")
            await controller.reaches(one="active")
    assert ("trial", "A") in [(line.get("part"), line.get("of")) for line in logs]


@pytest.mark.parametrize(
    "fault",
    [
        (Solver, "solve", lambda *_: True),
        (Solver, "solve", lambda _, inputs: inputs.requests),
        (Scheduler, "cut", lambda *_: True),
        (Scheduler, "cut", lambda _, __, allocation: allocation.mixes),
    ],
)
async def test_a_failure_that_is_no_requests_fault_leaves_the_last_plan(controller, fault):
    async with controller.running():
        controller.open("old", "A", "B")
        await controller.reaches(old="active")
        with pytest.MonkeyPatch.context() as patch, capture_logs() as logs:
            spoil(patch, *fault)
            controller.open("new", "C", "D")
            await controller.holds(lambda: sum("exc_info" in line for line in logs) > 1)
            assert controller.core.requests.open["old"].state == "active"
        await controller.reaches(old="active", new="active")


async def test_a_guarantee_that_makes_the_solver_raise_is_refused(controller, monkeypatch):
    spoil(monkeypatch, Solver, "available", lambda *_: True)
    with pytest.raises(ServiceError, match="cannot judge"):
        await controller.inner.available(SearchedRequest("r", "", Terms("A", "B"), SearchResult()))
