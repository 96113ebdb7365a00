import pytest

from ebitflow.simulation.hardware import network_spec
from ebitflow_agent.testbed.clock import Clock
from networks import network


@pytest.mark.parametrize(
    ("hardware", "asked", "speed"),
    [({}, None, 1), ({"tick_s": 2e-5}, None, 0.01), ({"tick_s": 2e-5}, 0.5, 0.5)],
)
def test_time_starts_as_slowly_as_the_stated_reaction_time_needs(hardware, asked, speed):
    walls_s = iter([0.0, 10.0])
    clock = Clock(lambda: next(walls_s), 0.0, network_spec(network("AB", **hardware)), asked)
    assert clock.now_s() == pytest.approx(10 * speed)
