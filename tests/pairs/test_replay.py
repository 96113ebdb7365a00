"""The client against an agent's stream over real gRPC, with pairs that the test supplies."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from ebitflow import ServiceError
from ebitflow.client.pairs import PairReader
from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.delivery.accounts import Delivery
from ebitflow_agent.runtime import records
from ebitflow_agent.runtime.applications import Applications
from ebitflow_api.messages.schedule import TERMS, Terms
from ebitflow_api.service import rpc
from ebitflow_api.v1.pairs_pb2_grpc import add_PairsServicer_to_server


class Node:
    """An agent's applications, and all that a reader asks of the controller."""

    def __init__(self):
        self.name, self.address, self.features = "A", "127.0.0.1:0", (TERMS,)
        self.accounts = {}
        self.restart()

    def restart(self):
        self.applications = Applications("A", lambda: 3.0)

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
        halves = [LocalPair(n, 0.9, 0.5, 7, 1.0) for n in range(first, account.pairs)]
        self.applications.deliver([Delivery(account, first, halves)])

    async def get_request(self, request_id):
        return SimpleNamespace(source="A", destination="B")

    async def network(self):
        return SimpleNamespace(nodes=[self])

    async def watch(self, request_id):
        yield await asyncio.Future()

    async def pairs(self, start, request="r"):
        async for batch in PairReader(self, None, 20, "A").batches(request, start):
            for pair in batch:
                yield pair


@pytest.fixture
def node(monkeypatch):
    monkeypatch.setattr(records, "KEPT_PAIRS", 100)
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
