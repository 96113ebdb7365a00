"""What a driver returns is checked at the edge, and a fault names its field."""

import asyncio
import math
import random

import numpy as np
import pytest
from structlog.testing import capture_logs

from ebitflow_agent.drivers import (
    Action,
    Attempted,
    Basis,
    Batch,
    Born,
    CutOff,
    DriverConfig,
    Gate,
    Herald,
    ReservedPair,
    ReservingDriver,
    Result,
    Swapped,
)
from ebitflow_agent.executor.device.clocks import DeviceClock
from ebitflow_agent.executor.device.results import BadResult, NewPairs, checked_result
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.runtime.rounds import Rounds
from ebitflow_api.service import tasks
from ebitflow_api.v1 import peer_pb2

BATCH = Batch(swaps=[(1, 2)], purifications=[(3, 4)], measurements=[(5, Basis.Z)])
GOOD = {"time_s": 1.0, "swaps": [0], "purifications": [1], "measurements": [0]}


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("swaps", [7], "Result.swaps has the outcome 7"),
        ("swaps", (), "Result.swaps has 0 outcomes for 1 operations"),
        ("swaps", None, "Result.swaps is None"),
        ("purifications", [0, 0], "Result.purifications has 2 outcomes"),
        ("measurements", [2], "Result.measurements has the outcome 2"),
        ("measurements", [-1], "Result.measurements has the outcome -1"),
        ("measurements", [[0]], "Result.measurements is"),
        ("time_s", math.nan, "Result.time_s is nan"),
        ("time_s", "noon", "Result.time_s is 'noon'"),
        ("offered", {"A-B": -1}, "Result.offered is -1 for the link 'A-B'"),
        ("offered", {1: 3}, "Result.offered is 3 for the link 1"),
        ("rules_version", None, "Result.rules_version has None"),
        ("attempted_s", {"A-B": math.inf}, "Result.attempted_s is inf"),
        ("attempted_s", [1], "Result.attempted_s is"),
        ("lost", [1.5], "Result.lost is"),
        ("lost", [2**63], "Result.lost has a qubit handle of more than 64 bits"),
    ],
)
def test_a_result_that_cannot_be_right_names_its_field(field, value, message):
    with pytest.raises(BadResult, match=message):
        checked_result(BATCH, Result(**GOOD | {field: value}))


def test_arrays_and_enums_become_plain_numbers():
    given = Result(np.float64(1), [Gate.Y], np.array([True]), np.array([1], np.uint8))
    result = checked_result(BATCH, given)
    assert result == Result(1.0, [3], [1], [1])
    assert {type(x) for x in (*result.swaps, *result.purifications, *result.measurements)} == {int}


@pytest.mark.parametrize(
    ("herald", "message"),
    [
        (Herald("A-B", 11, [9], 1.0), "repeats a serial or a qubit's handle, at pair 11 of A-B"),
        (Herald("B-C", 0, [2], 1.0), "repeats"),
        (Herald("B-C", 0, [8, 8], 1.0), "repeats"),
        (Herald("A-B", -1, [9], 1.0), "the serial -1"),
        (Herald("A-B", 0.5, [9], 1.0), "the serial 0.5"),
        (Herald(None, 0, [9], 1.0), "the link None"),
        (Herald("A-B", 0, [9], math.inf), "time_s in Result.heralds is inf"),
        ((1, 2), "no list of new pairs"),
    ],
)
def test_a_bad_herald_is_not_let_through(herald, message):
    pairs, taken = NewPairs(), []
    pairs.take_heralds([first := Herald("A-B", 10, [1, 2], 1.0)], taken, may_repeat=False)
    with pytest.raises(BadResult, match=message):
        pairs.take_heralds([herald], taken, may_repeat=False)
    pairs.take_heralds([first], taken, may_repeat=True)
    assert taken == [first]


def test_a_reserved_pair_is_let_through_once_however_many_came_with_it():
    pairs, taken = NewPairs(), []
    many = [ReservedPair(7, serial, serial, 1.0) for serial in range(10_000)]
    pairs.take_reserved(many, taken)
    with pytest.raises(BadResult, match=r"heralded\(\) repeats .* pair 0"):
        pairs.take_reserved([many[0], fresh := ReservedPair(7, 10**6, -5, 1.0)], taken)
    assert taken == [*many, fresh]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Born(1, 2, 3, 1.0, 9), "Born.action is 9"),
        (Born(1, 2, 3, 1.0, Action.MEASURED, Basis.Z, 2), "Born.outcome is 2"),
        (Born(1, 2, 3, 1.0, Action.MEASURED, [0]), "Born.basis is"),
        (Born(1, 5, 6, 1.0, Action.KEPT), r"reported\(\) repeats"),
        (Swapped(1, 2, 7, 1.0), "Swapped.correction is 7"),
        (CutOff("q"), "CutOff.qubit has 'q'"),
        (Attempted("A-B", -1, 1.0), "figures of 0 or more"),
        ("hello", "which is no event"),
    ],
)
def test_a_bad_event_names_its_field_and_those_before_it_are_kept(event, message):
    taken = []
    with pytest.raises(BadResult, match=message):
        NewPairs().take_events([first := Born(1, 5, 6, 1.0, Action.KEPT), event], taken)
    assert taken == [first]
    with pytest.raises(BadResult, match="no list of events"):
        NewPairs().take_events(None, taken)


def test_a_clock_that_runs_as_fast_as_its_driver_says_does_not_step():
    clock = DeviceClock()
    clock.is_set, clock.fastest = True, 5.0
    steps_s = [clock.step_s(device_s, host_s) for host_s, device_s in enumerate([0, 5, 10, 17, 16])]
    assert steps_s == [0, 0, 0, 2, -6]


@pytest.mark.parametrize(
    "fields",
    [
        {"made": [1, 2, 3, 2**62, 0, 0]},
        {"purify": [1, 2, 3, 4, 0, 0, 2]},
        {"tracks": [1, 2, 0, 0, 2**62]},
        {"swaps": [1, 2, 0, 4, 0]},
        {"made": [1, -2, 3, 0, 0, 0]},
        {"probes": [1, -1]},
        {"sent_s": math.nan},
    ],
)
def test_a_peers_message_with_a_figure_that_cannot_be_is_refused(fields):
    with pytest.raises(ValueError, match=r"unknown|out of range"):
        Outcomes.from_proto(peer_pb2.Outcomes(**fields))


class Broken(ReservingDriver):
    """It fails its first three calls in one way."""

    def __init__(self, method, answer):
        super().__init__(DriverConfig("A", {}))
        self.method, self.answers = method, [answer] * 3

    def _fault(self, method, usual):
        answer = self.answers.pop() if method == self.method and self.answers else usual
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def time_s(self):
        return self._fault("time_s", 1.0)

    async def execute(self, batch):
        return self._fault("execute", Result(1.0))

    async def heralded(self):
        if self.method != "heralded" or not self.answers:
            await asyncio.Event().wait()
        return self._fault("heralded", ())


@pytest.mark.parametrize(
    ("method", "answer", "cause"),
    [
        ("execute", OSError("no route"), "OSError('no route')"),
        ("execute", asyncio.CancelledError(), "the driver's call was cancelled"),
        ("execute", None, "execute() returned None"),
        ("execute", Result(1.0, swaps=[1]), "Result.swaps has 1 outcomes for 0 operations"),
        ("heralded", KeyError(3), "KeyError(3)"),
        ("heralded", [(1, 2)], "heralded() gives [(1, 2)], which is no list of new pairs"),
        ("time_s", math.nan, "time_s() is nan, which is no time in seconds"),
    ],
)
async def test_an_agent_outlives_a_broken_driver_and_logs_the_cause_once(method, answer, cause):
    executor, driver = Executor("A", random.Random(1)), Broken(method, answer)
    with capture_logs() as lines:
        rounds = Rounds(executor, driver, lambda output: None, report_s=0.05)
        async with asyncio.timeout(20), tasks.running(rounds.run()):
            while driver.answers or executor.health.failures_in_a_row or not lines:
                rounds.answered.clear()
                await rounds.answered.wait()
    assert [(line["event"], line["cause"]) for line in lines] == [("a device call failed", cause)]
    assert executor.health.fault(executor._state.host_s) == cause
