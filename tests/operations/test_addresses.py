import asyncio
import socket
import ssl
import struct
from contextlib import AsyncExitStack

import aiohttp
import aiomqtt
import grpc
import pytest
from aiohttp import web
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from ebitflow import InputError
from ebitflow.demo.processes import Child, stop
from ebitflow.deployment.certificates import secure_network
from ebitflow_api.service import rpc
from ebitflow_api.service import web as http
from ebitflow_api.service.address import join, split
from ebitflow_api.service.identity import Credentials, Identity


def has_ipv6():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6):
            return True
    except OSError:
        return False


needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="loopback has no IPv6 address")


class Resolver(asyncio.DatagramProtocol):
    """A DNS server that gives every name one IPv4 address, or says that there is no such name."""

    host, unknown_answers = None, 0

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, query, sender):
        question = query[12 : query.index(0, 12) + 5]
        answer = b""
        if self.host and question.endswith(b"\0\1\0\1"):
            answer = struct.pack("!HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(self.host)
        self.unknown_answers += not self.host and question.endswith(b"\4test\0\0\1\0\1")
        flags = 0x8180 if self.host else 0x8183
        header = query[:2] + struct.pack("!5H", flags, 1, bool(answer), 0, 0)
        self.transport.sendto(header + question + answer, sender)


@pytest.fixture
async def resolver(monkeypatch):
    transport, made = await asyncio.get_running_loop().create_datagram_endpoint(
        Resolver, ("127.0.0.1", 0)
    )
    monkeypatch.setattr(rpc, "_RESOLVER", f"dns://{join(*transport.get_extra_info('sockname'))}/")
    yield made
    transport.close()


async def start_server(address, tls=None):
    server, address = rpc.server(address, tls)
    health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), server)
    await server.start()
    return server, address


async def answers(stub):
    try:
        return bool(await stub.Check(health_pb2.HealthCheckRequest(), timeout=20))
    except grpc.aio.AioRpcError:
        return False


@pytest.mark.parametrize("unknown_answers", [0, 7])
@pytest.mark.slow
async def test_a_name_that_has_moved_is_found_within_five_seconds(resolver, unknown_answers):
    """By its own timers gRPC would ask again after 30 s, or 16 s after the seventh failure."""
    old, address = await start_server("127.0.0.1:0")
    port, resolver.host = split(address)[1], "127.0.0.1"
    async with rpc.channel(f"controller.test:{port}", None, Identity("controller")) as channel:
        stub = health_pb2_grpc.HealthStub(channel)
        assert await answers(stub)
        resolver.host = None if unknown_answers else "127.0.0.1"
        await old.stop(0)
        while not await answers(stub) and resolver.unknown_answers < unknown_answers:
            await asyncio.sleep(0.2)
        new, _ = await start_server(f"127.0.0.2:{port}")
        resolver.host = "127.0.0.2"
        async with asyncio.timeout(5):
            while not await answers(stub):
                await asyncio.sleep(0.2)
    await new.stop(0)


@pytest.mark.slow
async def test_a_name_is_found_within_five_seconds_of_leaving_an_address_that_is_silent(resolver):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port, resolver.host = silent.getsockname()[1], "127.0.0.1"
        silent.setblocking(False)
        new, _ = await start_server(f"127.0.0.2:{port}")
        async with rpc.channel(f"controller.test:{port}", None, Identity("controller")) as channel:
            stub = health_pb2_grpc.HealthStub(channel)
            stuck = asyncio.ensure_future(answers(stub))
            with (await asyncio.get_running_loop().sock_accept(silent))[0]:
                resolver.host = "127.0.0.2"
                async with asyncio.timeout(5):
                    await stuck
                    while not await answers(stub):
                        await asyncio.sleep(0.2)
    await new.stop(0)


@needs_ipv6
async def test_grpc_and_https_work_over_ipv6(tmp_path):
    secure_network(tmp_path, [])
    tls, user = Credentials(tmp_path / "controller"), Credentials(tmp_path / "monitor")

    async def greet(request):
        return web.Response(text=http.caller(request).role)

    app = web.Application()
    app.router.add_get("/", greet)
    async with AsyncExitStack() as stack:
        server, address = await start_server("[::1]:0", tls)
        stack.push_async_callback(server.stop, 0)
        channel = await stack.enter_async_context(
            rpc.channel(address, user, Identity("controller"))
        )
        assert await answers(health_pb2_grpc.HealthStub(channel))
        address = await stack.enter_async_context(http.serving(app, "[::1]:0", tls))
        session = await stack.enter_async_context(aiohttp.ClientSession())
        page = await session.get(f"https://{address}/", ssl=user.context(ssl.Purpose.SERVER_AUTH))
        assert await page.text() == "monitor"
        with pytest.raises(InputError, match="already in use"):
            await stack.enter_async_context(http.serving(web.Application(), address, None))


@needs_ipv6
async def test_the_broker_listens_on_ipv6(tmp_path):
    broker = Child(["broker", "--listen", "[::1]:0"], tmp_path / "log")
    try:
        host, port = split(broker.wait_ready()["broker"])
        async with aiomqtt.Client(host, port) as client:
            await client.subscribe("topic")
            await client.publish("topic", "hello")
            assert (host, (await anext(client.messages)).payload) == ("::1", b"hello")
    finally:
        stop([broker])


@pytest.mark.parametrize("text", ["::1", "[::1]", "[]:1", "host", ":1", "host:65536"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="write host:port"):
        split(text)


def test_an_advertised_ipv6_host_may_have_brackets():
    assert join("[::1]", 5) == join("::1", 5) == "[::1]:5"
    assert split(":::5") == split("[::]:5") == ("::", 5)
