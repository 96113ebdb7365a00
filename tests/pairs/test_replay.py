"""The client against an agent's stream over real gRPC, with pairs that the test supplies."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from ebitflow import ServiceError
from ebitflow.client import pairs as reading
from ebitflow.client.pairs import PairReader
from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.delivery.accounts import Delivery
from ebitflow_agent.runtime import records
from ebitflow_agent.runtime.applications import Applications
from ebitflow_api.messages.schedule import TERMS, Terms
from ebitflow_api.service import rpc
from ebitflow_api.v1.pairs_pb2 import PairBatch
from ebitflow_api.v1.pairs_pb2_grpc import add_PairsServicer_to_server


class Node:
    """An agent's applications, and all that a reader asks of the controller."""

    def __init__(self):
        self.name, self.address, self.features = "A", "127.0.0.1:0", (TERMS,)
        self.accounts = {}
        self.status = SimpleNamespace(source="A", destination="B", state="active")
        self.has_ended = asyncio.Event()
        self.restart()

    def restart(self, driver_revision=2):
        self.applications = Applications("A", lambda: 3.0, driver_revision)

    @asynccontextmanager
    async def serving(self):
        server, self.address = rpc.server(self.address, None)
        add_PairsServicer_to_server(self.applications, server)
        async with rpc.serving(server):
            yield

    def deliver(self, count, request="r", is_last=False):
        account = self.accounts.setdefault(request, Account(Terms(request, "B")))
        first, account.is_stopped = account.pairs, is_last
        account.pairs += count
        pairs = [LocalPair(n, 0.9, 0.5, 7, 1.0) for n in range(first, account.pairs)]
        self.applications.deliver([Delivery(account, first, pairs)])

    async def get_request(self, request_id):
        return self.status

    def end(self, pairs, is_final=True, is_in_doubt=False):
        count = {"count_is_final": is_final, "count_in_doubt": is_in_doubt}
        vars(self.status).update(state="closed", delivered_pairs=pairs, **count)
        self.has_ended.set()

    async def network(self):
        return SimpleNamespace(nodes=[self])

    async def watch(self, request_id):
        await self.has_ended.wait()
        yield self.status

    async def pairs(self, start, request="r"):
        async for batch in PairReader(self, None, 20, "A").batches(request, start):
            for pair in batch:
                yield pair


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setattr(records, "KEPT_PAIRS", 100)
    monkeypatch.setattr(reading, "_ANSWER_S", 0.3)
    return Node()


async def ids(stream):
    return [pair.id async for pair in stream]


async def test_a_reader_resumes_where_its_connection_broke(node):
    node.deliver(1)
    async with node.serving():
        first = await anext(stream := node.pairs(0))
    assert (first.id, first.qubit, first.age_s) == (0, 7, 2.0)
    node.deliver(9, is_last=True)
    rest = asyncio.create_task(ids(stream))
    async with node.serving():
        assert await rest == list(range(1, 10))


async def test_a_reader_is_told_if_the_agent_restarted_meanwhile(node):
    node.deliver(1)
    async with node.serving():
        await anext(stream := node.pairs(0))
    node.restart()
    node.deliver(5)
    async with node.serving():
        with pytest.raises(ServiceError, match="restarted") as error:
            await ids(stream)
    assert error.value.code == "DATA_LOSS"


async def test_pairs_beyond_the_retention_give_an_error_and_spare_a_smaller_request(node):
    node.deliver(10, "small", is_last=True)
    node.deliver(1)
    async with node.serving():
        await anext(slow := node.pairs(0))
        node.deliver(499, is_last=True)
        for stream, code in ((slow, "RESOURCE_EXHAUSTED"), (node.pairs(409), "OUT_OF_RANGE")):
            with pytest.raises(ServiceError, match="only those from 410 on") as error:
                await anext(stream)
            assert error.value.code == code
        assert await ids(node.pairs(410)) == list(range(410, 500))
        assert await ids(node.pairs(0, "small")) == list(range(10))
        assert await ids(node.pairs(None)) == await ids(node.pairs(500)) == []
        node.applications._records.forget_old(1e18)
        with pytest.raises(ServiceError, match="no longer has pair 0"):
            await anext(node.pairs(0, "small"))


async def test_a_released_agent_is_not_asked_to_replay(node):
    node.features = ()
    with pytest.raises(ServiceError, match="the agent of A is too old"):
        await anext(node.pairs(0))


async def test_a_stream_does_not_end_on_a_count_whose_pairs_are_not_recorded_yet(node):
    node.deliver(2)
    # As during a round's device call, the account is final before its last pair is passed on.
    node.accounts["r"].is_stopped = True
    async with node.serving():
        stream = node.pairs(0)
        assert [(await anext(stream)).id for _ in range(2)] == [0, 1]
        rest = asyncio.create_task(ids(stream))
        await asyncio.wait([rest], timeout=0.2)
        node.deliver(1, is_last=True)
        assert await rest == [2]


async def test_an_agent_of_the_second_release_is_asked_again_for_its_last_pairs(node, monkeypatch):
    def as_released(self, record, position):
        if position == 2 and record.pairs.end == 2:
            node.deliver(1, is_last=True)
        return PairBatch(record=record.id, next=position)

    monkeypatch.setattr(Applications, "_empty_batch", as_released)
    node.deliver(2, is_last=True)
    async with node.serving():
        assert await ids(node.pairs(0)) == [0, 1, 2]


@pytest.mark.parametrize(
    ("start", "count", "code"),
    [
        (0, (0, True, False), None),
        (None, (5, True, False), None),
        (0, (5, True, False), "OUT_OF_RANGE"),
        (0, (0, False, True), "DATA_LOSS"),
        (None, (5, True, True), "DATA_LOSS"),
    ],
)
async def test_only_a_final_count_ends_a_stream_that_the_agent_knows_nothing_of(
    node, start, count, code
):
    node.end(*count)
    async with node.serving():
        if code is None:
            assert await ids(node.pairs(start)) == []
            return
        with pytest.raises(ServiceError, match="no longer has") as error:
            await ids(node.pairs(start))
    assert error.value.code == code


async def test_a_reader_whose_agent_came_back_after_the_end_waits_for_the_final_count(node):
    node.deliver(3)
    async with node.serving():
        stream = node.pairs(0)
        assert [(await anext(stream)).id for _ in range(3)] == [0, 1, 2]
    node.restart()
    node.end(2, is_final=False)
    asked = asyncio.Event()

    async def later_status(request_id):
        asked.set()
        node.end(4)
        return node.status

    node.get_request = later_status
    async with node.serving():
        with pytest.raises(ServiceError) as error:
            await ids(stream)
    assert error.value.code == "DATA_LOSS" and asked.is_set()


async def test_a_reader_is_told_of_a_lost_count_and_of_a_doubt(node):
    node.accounts["r"] = account = Account(Terms("r", "B", is_agreed=False, unused_index=900))
    node.deliver(2)
    account.doubt = "the request ended while B was out of reach"
    node.deliver(0, is_last=True)
    async with node.serving():
        for start, cause in ((0, "indices from 900 on"), (900, "B was out of reach")):
            with pytest.raises(ServiceError, match=cause) as error:
                await ids(node.pairs(start))
            assert error.value.code == "DATA_LOSS"


async def test_a_reader_learns_the_terms_and_other_terms_never_reach_the_old_pairs(node):
    def deliver(pair, **terms):
        account = Account(Terms("r", "B", **terms))
        account.add(LocalPair(pair, 0.9, 0.5, 7, 1.0, basis=2, outcome=1), 0.0)
        account.stop()
        node.applications.deliver([Delivery(account, 0, account.published)])

    async with node.serving():
        deliver(5, owner="keys.A", measure="random", bias=0.8)
        assert [(p.id, p.measure, p.bias) async for p in node.pairs(0)] == [(5, "random", 0.8)]
        deliver(6, owner="client.eve", measure="Z")
        assert [(p.id, p.measure, p.bias) async for p in node.pairs(0)] == [(6, "Z", None)]


async def test_a_reader_that_cannot_follow_its_request_gets_the_error(node):
    node.watch = None
    async with node.serving(), asyncio.timeout(20):
        with pytest.raises(TypeError, match="not callable"):
            await anext(node.pairs(None))


async def test_raw_key_goes_to_one_reader_who_may_resume(node):
    node.accounts["r"] = Account(Terms("r", "B", owner="keys.A"))
    node.deliver(1)
    async with node.serving():
        await anext(stream := node.pairs(0))
    node.deliver(4, is_last=True)
    async with node.serving():
        assert await ids(stream) == [1, 2, 3, 4]
        for start in (0, 3, None):
            with pytest.raises(ServiceError, match="gives out once") as error:
                await ids(node.pairs(start))
            assert error.value.code == "FAILED_PRECONDITION"


@pytest.mark.parametrize(("stated", "told"), [(1, 1), (2, 2), ("board B", 1), (-3, 1)])
async def test_a_reader_learns_the_revision_of_the_driver(node, stated, told):
    node.restart(stated)
    account = Account(Terms("r", "B", measure="Z"))
    account.add(LocalPair(5, 0.9, 0.5, 7, 1.0, basis=2, outcome=1), 0.0)
    node.applications.deliver([Delivery(account, 0, account.published)])
    async with node.serving():
        assert (await anext(node.pairs(0))).driver_revision == told


async def test_a_restarted_end_whose_partner_cannot_agree_ends_its_stream_cleanly(node):
    terms = Terms("r", "B", is_agreed=False, target_pairs=300, unused_index=900)
    node.accounts["r"] = Account(terms)
    node.deliver(2, is_last=True)
    async with node.serving():
        assert await ids(node.pairs(900)) == [900, 901]
