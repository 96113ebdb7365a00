"""`--block-pairs auto`."""

import re

import pytest

from ebitflow import InputError, ServiceError, load_topology, plan
from ebitflow.keyrate.blocks import AUTO
from ebitflow.keys import messages as m
from ebitflow.keys.config import Settings
from ebitflow.keys.growth import next_block_pairs
from ebitflow.keys.peer import RemotePeer
from ebitflow.research.bench.key_plans import LAB
from key_services import SeededNetwork, eventually, key_services

GROWING = Settings(AUTO, max_keys=100)


@pytest.mark.parametrize(
    ("block", "stock_bits", "served_bits", "pairs"),
    [
        ({"key_bits": 600}, 600, 0, 20_000),
        ({"key_bits": 600}, 1100, 512, 20_000),
        ({"key_bits": 600}, 1000, 512, None),
        ({"key_bits": 7000}, 7000, 0, None),
        ({"key_bits": 600, "pairs": 700_000}, 600, 0, 1_000_000),
        ({"key_bits": 600, "pairs": 2_000_000}, 600, 0, None),
        ({"x_error_rate": 0.09}, 0, 0, 20_000),
        ({"x_error_rate": 0.01}, 0, 0, None),
        ({"x_error_rate": 0.01, "disclosed_bits": 3000}, 0, 0, 20_000),
        ({"x_error_rate": 0.01, "disclosed_bits": 3000, "pairs": 80_000}, 0, 0, None),
        ({"x_error_rate": 0.25}, 0, 0, AUTO),
        ({}, 0, 0, AUTO),
        ({}, 256, 0, None),
    ],
)
def test_the_next_size_follows_from_stock_and_errors(block, stock_bits, served_bits, pairs):
    last = m.BlockReport(**{"block": "b", "pairs": 10_000} | block)
    assert next_block_pairs(last, stock_bits, served_bits, GROWING) == pairs


async def test_blocks_start_small_and_double_and_both_ends_have_their_keys(certificates):
    async with key_services(certificates, settings=GROWING) as services:
        await services.filled()
        first, *later = [r.target for r in services.network.requests.values() if r.bias]
        assert first < 5000 and later[:2] == [2 * first, 4 * first]
        assert not services.links["C"]["A"].totals["discarded"]
        keys = await services.enc("A", "sae.C", number=40)
        assert await services.dec("C", "sae.A", keys) == (200, {"keys": keys})


async def test_blocks_grow_to_fit_errors_that_the_plan_does_not_know(certificates):
    (network := SeededNetwork()).error_rate = 0.035
    async with key_services(certificates, network, settings=GROWING) as services:
        link = services.links["A"]["C"]
        await eventually(lambda: link.totals["distilled"])
        assert link.totals["discarded"]


async def test_both_ends_show_the_expected_rate_and_the_time_to_the_next_key(certificates):
    (network := SeededNetwork()).flowing.clear()
    async with key_services(certificates, network, settings=GROWING) as services:
        await eventually(lambda: "next key" in services.links["C"]["A"].state)
        [request] = network.open_requests
        for node, slave in ("AC", "CA"):
            _, body = await services.call(node, f"sae.{slave}/status")
            state = body["status_extension"]["state"]
            bps, seconds = re.search(r"([\d.]+) key bit/s.* next key in (\d+) s", state).groups()
            assert float(bps) == pytest.approx(request.key.bps, rel=0.01)
            assert int(seconds) == round(request.target / 1000)
        with pytest.raises(InputError, match="must state its size"):
            await services.links["C"]["A"].answer(m.Collect(block="b", request="0"))


async def test_a_follower_that_does_not_know_auto_is_told_to_upgrade(certificates, monkeypatch):
    async def refuse(peer, question, reply):
        raise ServiceError("ABORTED", "the settings differ: A has --block-pairs=0 --epsilon=1e-10")

    monkeypatch.setattr(RemotePeer, "ask", refuse)
    async with key_services(certificates, settings=GROWING, started="A") as services:
        await eventually(lambda: "too old for auto; upgrade it" in services.links["A"]["C"].state)


def test_the_walk_throughs_lab_plans_its_first_key_within_ten_minutes():
    lab = load_topology(LAB)
    key = plan(lab, "Alice", "Bob", unit="key", block_pairs="auto", effort=0.05).key
    assert key.first_key_s < 600 and key.bps * key.first_key_s > 256
