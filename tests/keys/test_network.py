import pytest

from ebitflow import ServiceError
from ebitflow.keyrate.forecast import ErrorRates
from ebitflow.keys.config import Settings
from ebitflow.keys.network import Requests
from key_services import SeededNetwork


def requests_on(network, block_pairs=100_000):
    return Requests(network, ("A", "C"), Settings(block_pairs))


async def test_one_request_for_key_gives_the_plan_and_is_closed():
    offer = await requests_on(network := SeededNetwork(0.03)).ask()
    assert (offer.rate_hz, *offer.errors) == pytest.approx((1000, 0.03, 0.03))
    [request] = network.requests.values()
    assert (request.unit, request.block_pairs, request.state) == ("key", 100_000, "closed")


async def test_measured_errors_overrule_the_plans():
    requests = requests_on(SeededNetwork(0.03))
    planned = requests.expect(offer := await requests.ask())
    requests.learn(offer, ErrorRates(0.07, 0.06))
    worse = requests.expect(offer)
    assert worse.bps < planned.bps / 2 and worse.bias < planned.bias
    # After an attack it must try again, or it would never see the attack end.
    requests.learn(offer, ErrorRates(0.25, 0.25))
    assert requests.expect(offer) == planned


async def test_a_network_that_can_give_no_key_says_why():
    with pytest.raises(ServiceError, match="offers none: no protocol reaches"):
        await requests_on(SeededNetwork(0.07), 10_000).ask()


async def test_only_our_own_forgotten_requests_are_closed():
    network = SeededNetwork()
    terms = {"unit": "key", "block_pairs": None, "epsilon": None}
    for destination, key in (("C", "key-block-1"), ("D", "key-block-2"), ("C", "")):
        await network.open_request("A", destination, idempotency_key=key, **terms)
    await Requests(network, ("A", "C"), Settings()).close_forgotten()
    assert [request.id for request in network.open_requests] == ["1", "2"]
