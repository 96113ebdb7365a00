"""Runs plans in virtual time, for tests."""

import math

import pytest

from ebitflow.planner.model.goal import Goal
from ebitflow.planner.planning import make_plan
from ebitflow.planner.strategies import make_search
from ebitflow.simulation.run import REQUEST, network_running, warm_up_s


class Planned:
    def __init__(self, topology, source, destination, measured=False, **search):
        self.topology, self.search = topology, make_search(**search)
        goal = Goal(source, destination, is_measured=measured)
        self.plan, self.mix = make_plan(topology, goal, self.search)

    def network(self, seed=1, **options):
        mixes = {REQUEST: self.mix}
        return network_running(self.topology, self.search.state_model, mixes, seed, **options)

    def delivered(self, seconds, seed=1, **options):
        network = self.network(seed, **options)
        start = network.run(warm_up_s(self.topology, self.mix))
        end = network.run(seconds)
        assert end.misdelivered == 0
        return end.since(start, REQUEST)

    def assert_met(self, got, seconds, share=0.95):
        fidelity = self.plan.fidelity
        assert got.pairs >= share * self.plan.rate_hz * seconds
        error = math.sqrt(fidelity * (1 - fidelity) / got.pairs)
        assert got.fidelity == pytest.approx(fidelity, abs=4 * error)

    def assert_delivered(self, seconds, seed=1, share=0.95):
        self.assert_met(got := self.delivered(seconds, seed), seconds, share)
        return got
