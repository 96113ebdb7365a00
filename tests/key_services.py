"""Key services in this process, over real TLS, on a network of seeded outcomes."""

import asyncio
import ssl
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext, suppress
from types import SimpleNamespace

import aiohttp
import numpy as np

from ebitflow import NotFoundError, Pair
from ebitflow.demo.keys import free_ports
from ebitflow.keys.cascade import Reference, correct
from ebitflow.keys.config import Config, Settings, read_saes
from ebitflow.keys.service import run_key_service
from ebitflow.physics.states import werner
from ebitflow.planner.model.key import read_key_goal
from ebitflow_api.service.identity import Credentials

SMALL = Settings(block_pairs=16_000, max_keys=8)


async def eventually(condition):
    async with asyncio.timeout(60):
        while not (value := condition()):
            await asyncio.sleep(0.005)
    return value


def draw_pairs(rng, count, bias, x_errors, z_errors):
    """For each end, whether it chose Z and what it saw."""
    in_z = (rng.random((2, count)) < bias).astype(np.uint8)
    chance = np.where(in_z[0] != in_z[1], 0.5, np.where(in_z[0], z_errors, x_errors))
    first = rng.integers(0, 2, count, np.uint8)
    return (in_z[0], first), (in_z[1], first ^ (rng.random(count) < chance))


def reconcile(count, errors, seed):
    """Return how many errors are left, and how many bits crossed."""
    rng = np.random.default_rng(seed)
    theirs = rng.integers(0, 2, count, np.uint8)
    ours = theirs.copy()
    ours[rng.choice(count, errors, replace=False)] ^= 1
    reference, steps, crossed = Reference(theirs.copy(), b"seed"), correct(ours, b"seed"), 0
    with suppress(StopIteration):
        question = next(steps)
        while True:
            crossed += len(answer := reference.answer(question))
            question = steps.send(answer)
    assert reference.disclosed_bits == crossed
    return np.count_nonzero(ours ^ theirs), crossed


class SeededNetwork:
    """The calls of `AsyncClient` that a key service makes."""

    def __init__(self, planned_error_rate=0.002):
        self.planned_error_rate = planned_error_rate
        self.error_rate = 0.002
        self.requests = {}
        self.flowing = asyncio.Event()
        """While it is clear, streams stop half way."""
        self.flowing.set()
        self.halted_streams = 0
        self.told = {}
        """By node: where its agent departs from a request. "drawn" is its true chance of Z."""

    @property
    def open_requests(self):
        return [request for request in self.requests.values() if request.state != "closed"]

    async def open_request(self, source, destination, **terms):
        key = read_key_goal(terms["unit"], None, terms["block_pairs"], terms["epsilon"])
        expected = key.forecast(werner(1 - 1.5 * self.planned_error_rate), 1000.0)
        request = SimpleNamespace(
            id=str(len(self.requests)),
            source=source,
            destination=destination,
            state="active" if expected.bps else "blocked",
            reason="" if expected.bps else "no protocol reaches the fidelity",
            improving=False,
            key=expected,
            planned_rate_hz=1000.0,
            error_rate=self.error_rate,
            delivered_pairs=0,
            **terms,
        )
        self.requests[request.id] = request
        return request

    async def get_request(self, request_id):
        if request_id not in self.requests:
            raise NotFoundError("unknown request")
        return self.requests[request_id]

    async def list_requests(self):
        return self.open_requests

    async def close_request(self, request_id):
        (await self.get_request(request_id)).state = "closed"

    async def watch(self, request_id):
        yield self.requests[request_id]

    async def pairs(self, request_id, node, start):
        request = self.requests[request_id]
        rng, rate = np.random.default_rng(int(request_id)), request.error_rate
        told = {"measure": "random", "bias": request.bias, "driver_revision": 2}
        told |= self.told.get(node, {})
        told.setdefault(
            "partner", request.destination if node == request.source else request.source
        )
        ends = draw_pairs(rng, request.target, told.pop("drawn", request.bias), rate, rate)
        in_z, outcomes = (array.tolist() for array in ends[node == request.source])
        for index in range(start, request.target):
            if index == request.target // 2 and not self.flowing.is_set():
                self.halted_streams += 1
                await self.flowing.wait()
            yield Pair(index, 0.9, basis="XZ"[in_z[index]], outcome=outcomes[index], **told)


class Services:
    """Each node peers with all the others. `sae.extra` is a second SAE at C."""

    def __init__(self, certificates, network, nodes, settings):
        self.certificates, self.network, self._settings = certificates, network, settings
        self.ports = dict(zip(nodes, free_ports(len(nodes)), strict=True))
        self.links, self._running = {}, {}

    async def start(self, node, settings=None, saes=("sae.extra=C",), identity=None):
        peers = {peer: f"127.0.0.1:{port}" for peer, port in self.ports.items()}
        listen = peers.pop(node)
        tls = Credentials(self.certificates / (identity or f"keys.{node}"))
        saes = read_saes(list(self.ports), saes)
        config = Config(node, peers, saes, listen, tls, settings or self._settings)

        async def serve():
            async with run_key_service(config, nullcontext(self.network)) as service:
                self.links[node] = service.links
                await asyncio.Future()

        task = self._running[node] = asyncio.create_task(serve())
        await eventually(lambda: node in self.links or (task.done() and task.result()))

    async def stop(self, node):
        task = self._running.pop(node)
        task.cancel()
        await asyncio.wait([task])
        del self.links[node]
        assert task.cancelled(), task.exception()

    async def stop_all(self):
        for node in list(self._running):
            await self.stop(node)

    async def filled(self):
        def all_paused():
            return all(
                link.state.startswith("paused") and link.stock.size_bytes
                for links in self.links.values()
                for link in links.values()
            )

        await eventually(all_paused)

    async def call(self, node, path, method="GET", who=None, **options):
        """Return the status, and the body as JSON if it is that."""
        tls = Credentials(self.certificates / (who or f"sae.{node}"))
        path = path if path.startswith("/") else f"/api/v1/keys/{path}"
        url = f"https://127.0.0.1:{self.ports[node]}{path}"
        options.setdefault("ssl", tls.context(ssl.Purpose.SERVER_AUTH))
        async with aiohttp.ClientSession() as session, session.request(method, url, **options) as r:
            is_json = r.content_type == "application/json"
            return r.status, await (r.json() if is_json else r.text())

    async def enc(self, node, slave, **query):
        status, body = await self.call(node, f"{slave}/enc_keys", params=query)
        assert status == 200, body
        return body["keys"]

    async def dec(self, node, master, keys, who=None):
        asked = {"key_IDs": [{"key_ID": key["key_ID"]} for key in keys]}
        return await self.call(node, f"{master}/dec_keys", "POST", who, json=asked)


@asynccontextmanager
async def key_services(certificates, network=None, nodes="AC", settings=SMALL, started=None):
    services = Services(certificates, network or SeededNetwork(), nodes, settings)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(services.stop_all)
        for node in nodes if started is None else started:
            await services.start(node)
        yield services
