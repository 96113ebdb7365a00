from ebitflow.daemon.core.events import Events
from ebitflow.daemon.core.requests import Requests, Stored
from ebitflow.daemon.core.terms import Terms
from ebitflow.planner.model.evaluate import Column
from ebitflow.planner.model.resources import Share
from ebitflow.planner.model.steps import generate
from networks import network

LINK = network("AB").links["A-B"]
COLUMN = Column(generate(LINK), LINK.state, {}, 1, {})


def test_each_fall_below_a_guarantee_counts_once_and_only_a_new_mix_has_a_new_epoch():
    requests = Requests(lambda request: None, Events(lambda: 0.0))
    request = requests.add(Stored("r", "", Terms("A", "B", guaranteed_rate=100), 0.0))
    seen = []
    plans = [(150, True), (150, False), (90, False), (40, False), (100, False), (99, False)]
    for epoch, (rate, improving) in enumerate(plans, 1):
        requests.set_plan(request, [Share(COLUMN, 1.0, rate)], "", improving, epoch)
        seen.append((request.epoch, request.guarantee_broken, request.guarantee_breaks))
    assert seen == [(1, 0, 0), (1, 0, 0), (3, 1, 1), (4, 1, 1), (5, 0, 1), (6, 1, 2)]
