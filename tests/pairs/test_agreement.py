"""Exact counts in seeded virtual time, with the controller's own core."""

import random
import sys

import pytest

from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow_agent.executor.delivery.account import LocalPair
from ebitflow_agent.executor.delivery.agreement import FirstEnd, SecondEnd
from ebitflow_agent.executor.state.outcomes import AgreementMessage
from ebitflow_api.messages.schedule import Terms
from networks import network

SQUARE = network("AB BD AC CD", rate_hz=300)
FEW_QUBITS = network("AB BD", rate_hz=300, memory_qubits=4, t2_s=1.0)
PAIRS = {"unit": "pairs", "min_fidelity": 0.85}


def mishaps(seed):
    rng = random.Random(seed)
    return lambda: [0.02 * rng.randint(0, 3) for _ in range(rng.choices([0, 1, 2], [1, 15, 4])[0])]


def agreed(loop, request):
    """The pairs of a request that has ended, once both ends are seen to have the same."""
    accounts = [loop.accounts[end] for end in "AD"]
    loop.run(30, lambda: all(a[request.id].is_final for a in accounts) and request.stored.ending)
    at_a, at_d = (loop.published[request.id, end] for end in "AD")
    assert list(at_a) == list(at_d) == list(range(request.stored.progress.pairs))
    assert [half[:3] for half in at_a.values()] == [half[:3] for half in at_d.values()]
    assert len({half.pair for half in at_a.values()}) == len(at_a)
    assert request.stored.progress.is_final
    assert loop.network.world.ledger.misdelivered == 0
    return list(at_a.values())


@pytest.mark.parametrize("seed", range(60))
def test_two_ends_agree_whatever_each_gets_and_whatever_is_lost(seed):
    rng = random.Random(seed)
    target = rng.choice([1, 2, 10, 50])
    limit = {rng.choice(["target_pairs", "target_bits"]): target}
    ends = FirstEnd(Terms("r", "B", **limit), 1), SecondEnd(Terms("r", "A", **limit), 1)
    due = []
    for tick in range(20_000):
        now_s, half = tick / 100, LocalPair(tick, 0.9, rng.uniform(0.2, 1), tick, 0.0)
        due += [(now_s + rng.uniform(0, 0.1), end, half) for end in ends if rng.random() < 0.9]
        for _, end, news in [entry for entry in due if entry[0] <= now_s]:
            if isinstance(news, AgreementMessage):
                end.hear(news, now_s)
            elif end.admit(news.pair, news.bits, now_s):
                end.add(news, now_s) if rng.random() < 0.95 else end.forgo(news.pair, news.bits)
        due = [entry for entry in due if entry[0] > now_s]
        for end, other in (ends, ends[::-1]):
            if said := end.speak(now_s, 0.2, 1.0):
                said = AgreementMessage.from_proto(said.to_proto())
                due += [
                    (now_s + rng.uniform(0, 0.1), other, said) for _ in range(rng.randint(0, 2))
                ]
        first, second = (end.published for end in ends)
        assert first == second[: len(first)]
        if all(end.is_final for end in ends):
            break
    assert first == second and all(end.is_final and not end.is_in_doubt for end in ends)
    worths = [half.bits if "target_bits" in limit else 1 for half in first]
    assert sum(worths[:-1]) < target <= sum(worths)


@pytest.mark.parametrize("measure", ["", "random"])
@pytest.mark.parametrize("topology", [SQUARE, FEW_QUBITS], ids=["credits", "reserved"])
def test_a_target_is_met_exactly_with_lost_and_repeated_messages(topology, measure):
    loop = ClosedLoop(topology, seed=1, mishaps=mishaps(1), effort=0.02)
    for target in (1, 10, 1000 if topology is SQUARE else 100):
        request = loop.open("A", "D", target=target, measure=measure, **PAIRS)
        assert loop.run(90, lambda request=request: request.state == "completed")
        assert len(agreed(loop, request)) == target


def test_with_no_mishap_the_devices_hand_over_the_target_and_no_more():
    loop = ClosedLoop(network("AB BD"))
    request = loop.open("A", "D", target=10, **PAIRS)
    loop.run(1)
    assert len(agreed(loop, request)) == 10
    assert sum(map(sum, loop.network.world.ledger.tallies.values())) == 10


def test_an_account_that_ended_long_ago_is_no_larger_than_a_new_one():
    def size(account):
        return sum(sys.getsizeof(part) for part in vars(account).values())

    loop = ClosedLoop(network("AB BD", rate_hz=300))
    request = loop.open("A", "D", target=300, **PAIRS)
    loop.run(25)
    assert len(agreed(loop, request)) == 300
    loop.open("A", "D", target=1, **PAIRS)
    loop.run(1)
    for end in "AD":
        account = loop.accounts[end][request.id]
        assert account.is_final and account.pairs == 300
        assert size(account) < size(type(account)(account.terms, 1)) + 100


def test_a_target_in_bits_is_passed_by_less_than_a_pair():
    loop = ClosedLoop(FEW_QUBITS, effort=0.02)
    request = loop.open("A", "D", target=100)
    loop.run(1)
    bits = [half.bits for half in agreed(loop, request)]
    assert sum(bits[:-1]) < 100 <= sum(bits) and len(set(bits)) > 1


@pytest.mark.parametrize(
    ("terms", "ending"), [({"target": 1500}, "completed"), ({"end_time_s": 4.0}, "expired")]
)
def test_agents_keep_to_the_terms_while_the_controller_is_down(terms, ending):
    loop = ClosedLoop(SQUARE)
    key = loop.open("A", "D", **terms, **PAIRS).id
    loop.run(1)
    loop.is_down = True
    loop.run(4)
    count = len(loop.published[key, "A"])
    loop.run(2)
    loop.restart_controller()
    request = loop.core.requests.find(key)
    assert request.stored.progress.pairs < 1000 < count == len(agreed(loop, request))
    assert request.state == ending and count == terms.get("target", count)


def test_the_count_of_a_closed_request_is_the_agents():
    loop = ClosedLoop(SQUARE, mishaps=mishaps(2))
    request = loop.open("A", "D")
    loop.run(3)
    before = request.stored.progress.pairs
    loop.core.end(request, "closed")
    assert len(agreed(loop, request)) > before > 0


@pytest.mark.parametrize("restarted", ["A", "D"])
def test_the_count_goes_on_after_an_end_restarts(restarted):
    loop = ClosedLoop(SQUARE)
    request = loop.open("A", "D", target=2000, **PAIRS)
    loop.run(2)
    loop.restart_agent(restarted)
    assert loop.run(20, lambda: request.state == "completed")
    at_a, at_d = (loop.published[request.id, end] for end in "AD")
    assert request.stored.progress.pairs == max(at_a) + 1 == max(at_d) + 1 == 2000
    assert all(at_a[index].pair == at_d[index].pair for index in at_a.keys() & at_d.keys())


def test_an_end_says_so_if_it_cannot_settle_its_last_pairs():
    is_cut = False
    loop = ClosedLoop(SQUARE, mishaps=lambda: [] if is_cut else [0.0])
    request = loop.open("A", "D")
    loop.run(2)
    is_cut = True
    loop.core.end(request, "closed")
    accounts = [loop.accounts[end][request.id] for end in "AD"]
    assert loop.run(15, lambda: all(account.is_final for account in accounts))
    assert all(account.is_in_doubt for account in accounts)
