import pytest

from ebitflow import ServiceError
from ebitflow.keys.config import Settings
from ebitflow.keys.network import Requests
from key_services import SeededNetwork

PLANS = ((0.88, 9000.0), (0.93, 4000.0), (0.97, 1500.0), (0.99, 100.0))


async def chosen(block_pairs, plans=PLANS):
    requests = Requests(network := SeededNetwork(plans), ("A", "C"), Settings(block_pairs))
    offer, _ = requests.choose(await requests.survey())
    assert not network.open_requests
    return offer.fidelity


async def test_smaller_blocks_ask_for_better_pairs():
    assert await chosen(1_000_000) == 0.93
    assert await chosen(20_000) == 0.97


async def test_measured_errors_overrule_the_plans_fidelity():
    requests = Requests(SeededNetwork(PLANS), ("A", "C"), Settings(1_000_000))
    offer, _ = requests.choose(offers := await requests.survey())
    requests.learn(offer, 0.09)
    assert requests.choose(offers)[0].fidelity == 0.97
    # After an attack it must try again, or it would never see the attack end.
    requests.learn(offer, 0.25)
    assert requests.choose(offers)[0].fidelity == 0.93


async def test_a_network_that_can_give_no_key_says_why():
    with pytest.raises(ServiceError, match=r"need a fidelity of 0\.9.* no protocol reaches"):
        await chosen(10_000, PLANS[:1])
    with pytest.raises(ServiceError, match="raise --block-pairs"):
        await chosen(1000)


async def test_only_our_own_forgotten_requests_are_closed():
    network = SeededNetwork()
    terms = {"unit": "pairs", "measure": "random", "min_fidelity": 0.9}
    for destination, key in (("C", "key-block-1"), ("D", "key-block-2"), ("C", "")):
        await network.open_request("A", destination, idempotency_key=key, **terms)
    await Requests(network, ("A", "C"), Settings()).close_forgotten()
    assert [request.id for request in network.open_requests] == ["1", "2"]
