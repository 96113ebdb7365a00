import asyncio
import select

import pytest

from ebitflow.simulation.hardware import network_spec
from ebitflow_agent.testbed.clock import Clock
from ebitflow_agent.testbed.event_loop import punctual_loop
from networks import network


@pytest.mark.parametrize(
    ("hardware", "asked", "speed"),
    [({}, None, 1), ({"tick_s": 2e-5}, None, 0.01), ({"tick_s": 2e-5}, 0.5, 0.5)],
)
def test_time_starts_as_slowly_as_the_stated_reaction_time_needs(hardware, asked, speed):
    walls_s = iter([0.0, 10.0])
    clock = Clock(lambda: next(walls_s), 0.0, network_spec(network("AB", **hardware)), asked)
    assert clock.now_s() == pytest.approx(10 * speed)


@pytest.mark.parametrize("is_refused", [False, True])
def test_the_testbeds_loop_sleeps_for_less_than_a_millisecond_where_it_can(monkeypatch, is_refused):
    asked_s, usual = [], select.select

    def noting(readers, writers, others, timeout_s):
        asked_s.append(timeout_s)
        return usual([-1] if is_refused else readers, writers, others, timeout_s)

    monkeypatch.setattr(select, "select", noting)
    with asyncio.Runner(loop_factory=punctual_loop) as runner:
        while not asked_s:
            assert runner.run(asyncio.sleep(4e-4, "woken")) == "woken"
    assert 0 < asked_s[0] <= 4e-4
