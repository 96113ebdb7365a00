import asyncio
import shutil
import ssl
import time
from pathlib import Path

import aiohttp
import grpc
import pytest
from aiohttp import web
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from structlog.testing import capture_logs

from ebitflow import InputError, NotFoundError, ServiceError
from ebitflow.demo.mosquitto import run_mosquitto
from ebitflow.deployment import authority
from ebitflow.deployment.certificates import issue, renew, revoke, secure_network
from ebitflow_api.service import mqtt, revocations, rpc, tasks
from ebitflow_api.service import web as http
from ebitflow_api.service.identity import Credentials, Identity
from running import ebitflow, needs_mosquitto

LOST, OTHER = Identity.of("client", "lost"), Identity.of("client", "other")
ASK = health_pb2.HealthCheckRequest()


@pytest.fixture
def certs(tmp_path):
    secure_network(tmp_path / "certs", ["A"], [LOST, OTHER])
    return tmp_path / "certs"


@pytest.fixture
def stolen(certs, tmp_path):
    return Credentials(shutil.copytree(certs / LOST.common_name, tmp_path / "stolen"))


@pytest.fixture
def tls(certs):
    return Credentials(certs / "controller")


def is_refused(gate, credentials):
    try:
        return not gate.check(credentials.cert.read_bytes())
    except ServiceError:
        return True


async def test_grpc_ends_a_revoked_callers_streams_and_nobody_elses(certs, tls, stolen):
    server, address = rpc.server("127.0.0.1:0", tls)
    health_pb2_grpc.add_HealthServicer_to_server(checks := health.aio.HealthServicer(), server)
    async with (
        rpc.serving(server),
        tasks.running(revocations.follow(None, tls)),
        rpc.channel(address, stolen, Identity("controller")) as thief,
        rpc.channel(address, Credentials(certs / "client.other"), Identity("controller")) as other,
    ):
        ended = health_pb2_grpc.HealthStub(thief).Watch(ASK)
        kept = health_pb2_grpc.HealthStub(other).Watch(health_pb2.HealthCheckRequest(service="x"))
        await ended.read(), await kept.read()
        revoke(certs, "client.lost")
        for call in (ended.read, lambda: health_pb2_grpc.HealthStub(thief).Check(ASK)):
            with pytest.raises(grpc.aio.AioRpcError, match=r"client\.lost is revoked") as error:
                await call()
            assert error.value.code() == grpc.StatusCode.UNAUTHENTICATED
        await checks.set("x", health_pb2.HealthCheckResponse.NOT_SERVING)
        assert (await kept.read()).status == health_pb2.HealthCheckResponse.NOT_SERVING


async def test_https_ends_a_running_request_and_refuses_the_next(certs, tls, stolen):
    entered = asyncio.Event()

    async def wait(request):
        entered.set()
        await asyncio.Future()

    app = web.Application()
    app.router.add_get("/", wait)
    connector = aiohttp.TCPConnector(ssl=stolen.context(ssl.Purpose.SERVER_AUTH))
    async with (
        http.serving(app, "127.0.0.1:0", tls) as address,
        aiohttp.ClientSession(f"https://{address}", connector=connector) as session,
    ):
        running = asyncio.ensure_future(session.get("/"))
        await entered.wait()
        tls.gate.add(revoke(certs, "client.lost"))
        for response in (await running, await session.get("/")):
            assert response.status == 401
            assert "client.lost is revoked" in (await response.json())["message"]


@needs_mosquitto
async def test_mqtt_does_not_connect_to_a_revoked_broker(certs):
    shipped = (Path(__file__).parents[2] / "deploy/mosquitto.conf").read_text()
    config = shipped.replace("listener 8883", "").replace("/etc/ebitflow", str(certs.parent))
    revoke(certs, "broker")
    connected = []

    async def work(client):
        connected.append(client)
        await asyncio.Future()

    with run_mosquitto(config) as broker, capture_logs() as logs:
        async with tasks.running(mqtt.stay_connected(broker, Credentials(certs / "node.A"), work)):
            while not (connected or any("no broker" in entry["event"] for entry in logs)):
                await asyncio.sleep(0.02)
    assert not connected and "broker is revoked" in logs[-1]["cause"]


def test_a_revoked_identity_gets_a_new_key_and_the_old_stays_refused(certs, tls, stolen):
    renew(certs)
    renewed = Credentials(shutil.copytree(certs / "client.lost", certs.parent / "renewed"))
    assert renewed.cert.read_bytes() != stolen.cert.read_bytes()
    assert renewed.key.read_bytes() == stolen.key.read_bytes()
    tls.gate.add(revoke(certs, "client.lost"))
    assert certs / "client.lost" not in renew(certs)
    assert issue(certs, [LOST, OTHER]) == [LOST]
    new = Credentials(certs / "client.lost")
    assert new.key.read_bytes() != stolen.key.read_bytes()
    assert [is_refused(tls.gate, one) for one in (stolen, renewed, new)] == [True, True, False]


def test_an_identity_whose_folder_is_gone_or_was_never_recorded_is_revoked(certs, tls, stolen):
    for path in (certs / "issued.pem", *certs.rglob("crl.pem")):
        path.unlink()
    tls.gate.add(revoke(certs, "client.other"))
    shutil.rmtree(certs / "client.lost")
    tls.gate.add(revoke(certs, "client.lost"))
    assert is_refused(tls.gate, stolen) and is_refused(
        tls.gate, Credentials(certs / "client.other")
    )
    with pytest.raises(NotFoundError, match=r"did you mean 'client\.lost'"):
        revoke(certs, "client.lots")


def test_no_list_but_the_authoritys_counts_and_none_forgives(certs, tls, stolen, tmp_path):
    empty = (certs / "crl.pem").read_bytes()
    tls.gate.add(revoke(certs, "client.lost"))
    tls.gate.add(empty)
    assert is_refused(tls.gate, stolen)
    secure_network(tmp_path / "foreign", [])
    for text in (revoke(tmp_path / "foreign", "monitor"), b"junk", empty[:90]):
        with pytest.raises(InputError, match="revocation list"):
            tls.gate.add(text)
    (certs / "crl.pem").unlink()
    revoke(certs, "client.other")
    assert is_refused(Credentials(certs / "testbed").gate, stolen)


def test_a_service_does_not_start_on_a_list_that_it_cannot_read(certs):
    (certs / "testbed/crl.pem").write_text("junk")
    with pytest.raises(InputError, match=r"testbed/crl\.pem: this is no revocation list"):
        rpc.server("127.0.0.1:0", Credentials(certs / "testbed"))


def test_the_ends_of_peers_certificates_are_known_until_they_are_revoked(certs, tls, monkeypatch):
    monkeypatch.setattr(authority, "CERTIFICATE_DAYS", 3)
    issue(certs, [Identity.of("client", "brief")])
    tls.gate.check((certs / "client.brief/cert.pem").read_bytes())
    days = {name: (end_s - time.time()) / 86400 for name, end_s in tls.gate.end_times_s().items()}
    assert days == pytest.approx({"client.brief": 3, "controller": 730, "authority": 3650}, abs=0.1)
    tls.gate.add(revoke(certs, "client.brief"))
    assert "client.brief" not in tls.gate.end_times_s()


def test_the_command_says_so_if_the_controller_was_not_told(certs, stolen, unused_tcp_port):
    done = ebitflow("revoke", certs, "client.lost", "--controller", f"127.0.0.1:{unused_tcp_port}")
    assert done.returncode == 1 and "do not know yet" in done.stderr
    assert is_refused(Credentials(certs / "node.A").gate, stolen)
