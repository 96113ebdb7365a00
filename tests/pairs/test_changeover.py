"""Two ends that change their table of shares at will, over a channel that does its worst."""

import random
from types import SimpleNamespace

import pytest

from ebitflow_agent.executor.delivery.changeover import Changeover
from ebitflow_agent.executor.delivery.shares import Shares
from ebitflow_agent.executor.state.outcomes import Outcomes

TABLES = [Shares(["x", "y"], [limit, 1.0], digest=n) for n, limit in enumerate((0.1, 0.5, 0.9), 1)]


def taken(end, pair, born_us):
    picks = end.picks(SimpleNamespace(pair=pair, born_us=born_us))
    return picks[0] if len(picks) == 1 else None


def talk(ends, now_us):
    for side in (0, 1, 0, 1):
        wire = Outcomes(shares=[ends[side].message(7)]).to_proto()
        ends[1 - side].hear(*Outcomes.from_proto(wire).shares, now_us)


@pytest.mark.parametrize("seed", range(10))
def test_no_pair_goes_to_two_requests_whenever_each_end_decides(seed):
    rng, ends = random.Random(seed), [Changeover(TABLES[0], 1), Changeover(TABLES[0], 1)]
    said, undecided, both = [[], []], {}, 0
    for now in range(2, 4000):
        side = rng.randrange(2)
        if rng.random() < 0.05:
            ends[side].change_to(rng.choice(TABLES), now)
        said[side].append(ends[side].message(7))
        if old := said[1 - side]:
            ends[side].hear(rng.choice(old[-rng.choice((1, 1, 300)) :]), now)
        undecided[now] = side, taken(ends[side], now, now)
        if rng.random() < 0.9:
            first, request = undecided.pop(pair := rng.choice(list(undecided)[-20:]))
            if request and (other := taken(ends[1 - first], pair, pair)):
                assert other == request
                both += 1
    assert both > 500


def test_ends_that_agree_take_all_new_pairs_also_after_a_step_back_of_the_clock():
    ends = [Changeover(TABLES[0], 1), Changeover(TABLES[0], 1)]
    for end in ends:
        end.change_to(TABLES[2], 2)
    talk(ends, now_us=1000)
    assert all(taken(end, pair, 1001) for end in ends for pair in range(50))
    assert not all(taken(ends[0], pair, 5) for pair in range(50))
    ends[0].forget_births()
    assert all(taken(ends[0], pair, 5) for pair in range(50))
