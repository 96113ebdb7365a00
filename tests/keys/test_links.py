"""Two ends of a link, with restarts and lost messages."""

import asyncio
import base64
import random
import shutil
from dataclasses import replace

import pytest
from structlog.testing import capture_logs

from ebitflow import ServiceError
from ebitflow.deployment.certificates import revoke
from ebitflow.keyrate.bound import serfling_length
from ebitflow.keys import leader, reading
from ebitflow.keys import messages as m
from ebitflow.keys.distillation import Responder
from ebitflow.keys.peer import RemotePeer
from ebitflow_api.service.identity import Credentials
from key_services import SMALL, SeededNetwork, eventually, key_services


async def assert_keys_agree(services, master="A", slave="C"):
    keys = await services.enc(master, f"sae.{slave}", number=2)
    assert await services.dec(slave, f"sae.{master}", keys) == (200, {"keys": keys})


async def test_a_full_store_holds_no_request_until_keys_are_taken(certificates):
    async with key_services(certificates) as services:
        await services.filled()
        assert not services.network.open_requests
        link = services.links["A"]["C"]
        blocks = link.totals["distilled"]
        await services.enc("C", "sae.A", number=5)
        await eventually(lambda: link.totals["distilled"] > blocks)


async def test_an_empty_store_or_an_absent_peer_is_503(certificates):
    (network := SeededNetwork()).flowing.clear()
    async with key_services(certificates, network, started="C") as services:
        status, body = await services.call("C", "sae.A/enc_keys")
        assert status == 503 and "not been heard from" in body["message"]
        await services.start("A")
        await eventually(lambda: network.halted_streams == 2)
        for node, slave in ("AC", "CA"):
            status, body = await services.call(node, f"sae.{slave}/enc_keys")
            assert status == 503 and "0 are in store" in body["message"]


async def test_each_peer_has_its_own_stock_and_speaks_for_its_own_saes_alone(certificates):
    async with key_services(certificates, nodes="ACD") as ours:
        await ours.filled()
        keys = await ours.enc("C", "sae.D")
        assert (await ours.dec("A", "sae.C", keys))[0] == 400
        posing = m.Order(
            master="sae.D", master_node="C", slave="sae.A", slave_node="A", number=1, key_bytes=8
        )
        answer = await ours.call("A", "/peer/v1/Order", "POST", "keys.C", json=posing.model_dump())
        assert answer == (400, {"message": "the key service of A has no --sae sae.D=C"})
        for master, slave in ("CA", "CD", "DA"):
            await assert_keys_agree(ours, master, slave)


@pytest.mark.parametrize(("victim", "survivor"), ["AC", "CA"])
async def test_a_restart_in_mid_block_drops_the_stock_at_both_ends(certificates, victim, survivor):
    async with key_services(certificates) as services:
        network = services.network
        await services.filled()
        network.flowing.clear()
        theirs = await services.enc(victim, f"sae.{survivor}", number=4)
        lost = await services.enc(survivor, f"sae.{victim}")
        await eventually(lambda: network.halted_streams == 2)
        await services.stop(victim)
        assert (await services.call(survivor, f"sae.{victim}/enc_keys"))[0] == 503
        await services.start(victim)
        await eventually(lambda: network.halted_streams == 4)
        assert services.links[survivor][victim].stock.size_bytes == 0
        assert len(network.open_requests) == 1
        network.flowing.set()
        await services.filled()
        assert await services.dec(survivor, f"sae.{victim}", theirs) == (200, {"keys": theirs})
        assert (await services.dec(victim, f"sae.{survivor}", lost))[0] == 400
        await assert_keys_agree(services)


@pytest.mark.slow
async def test_lost_repeated_and_late_messages_never_reuse_or_mismatch_a_key(
    certificates, monkeypatch
):
    rng, deliver, earlier = random.Random(1), RemotePeer.ask, []

    async def unreliable(peer, question, reply):
        fate = rng.random() * (100 if isinstance(question, m.AskParities) else 1)
        if fate < 0.1 and earlier:
            await asyncio.gather(deliver(*rng.choice(earlier[-8:])), return_exceptions=True)
        if not isinstance(question, m.AskParities):
            earlier.append((peer, question, reply))
        if 0.1 < fate < 0.13:
            raise ServiceError("UNAVAILABLE", "the question was lost")
        answer = await deliver(peer, question, reply)
        if 0.13 < fate < 0.18:
            raise ServiceError("UNAVAILABLE", "the answer was lost")
        return answer

    monkeypatch.setattr(RemotePeer, "ask", unreliable)
    monkeypatch.setattr(leader, "_LONGEST_WAIT_S", 0.03)
    served = []

    async def fetch(master, slave):
        while len(served) < 40:
            path = f"sae.{slave}/enc_keys?number=2&size={rng.choice([64, 128, 192])}"
            status, body = await services.call(master, path)
            if status == 200:
                assert await services.dec(slave, f"sae.{master}", body["keys"]) == (200, body)
                served.extend(body["keys"])
            else:
                assert status == 503
                await asyncio.sleep(0.03)

    async with key_services(certificates) as services:
        await asyncio.gather(fetch("A", "C"), fetch("C", "A"))
    secrets = [base64.b64decode(key["key"]) for key in served]
    windows = [secret[i : i + 6] for secret in secrets for i in range(len(secret) - 5)]
    assert len(set(windows)) == len(windows)
    assert len({key["key_ID"] for key in served}) == len(served)


async def test_a_bad_block_is_discarded_with_its_reason_and_the_next_is_tried(certificates):
    (network := SeededNetwork()).error_rate = 0.25
    async with key_services(certificates, network) as services:
        for link in (services.links["A"]["C"], services.links["C"]["A"]):
            await eventually(lambda link=link: link.totals["discarded"])
            assert "too many errors" in link.last_block.discarded
            assert link.stock.size_bytes == 0
        network.error_rate = 0
        await services.filled()
        await assert_keys_agree(services)


async def test_a_block_that_the_plan_no_longer_feeds_is_given_up(certificates, monkeypatch):
    monkeypatch.setattr(leader, "_STARVED_S", 0.05)
    (network := SeededNetwork()).flowing.clear()
    async with key_services(certificates, network) as services:
        await eventually(lambda: network.halted_streams)
        [request] = network.open_requests
        request.state, request.planned_rate_hz, request.reason = "blocked", 0, "a link is down"
        report = await eventually(lambda: services.links["A"]["C"].last_block)
        assert report.discarded == "too few pairs come: a link is down"


async def test_ends_with_different_settings_both_say_so(certificates):
    async with key_services(certificates, started="A") as services:
        await services.start("C", replace(SMALL, epsilon=1e-6))
        for link in (services.links["A"]["C"], services.links["C"]["A"]):
            await eventually(lambda link=link: "--epsilon=1e-06" in link.state)
        assert not services.network.requests


async def test_a_follower_with_the_older_bound_gets_keys_that_it_accepts(certificates, monkeypatch):
    deliver = RemotePeer.ask

    async def without_revision(peer, question, reply):
        answer = await deliver(peer, question, reply)
        return reply.model_validate(answer.model_dump(exclude={"revision"}))

    monkeypatch.setattr(RemotePeer, "ask", without_revision)
    finish = Responder.finish

    def by_the_older_bound(responder, asked):
        with monkeypatch.context() as older:
            older.setattr("ebitflow.keys.distillation.key_length", serfling_length)
            return finish(responder, asked)

    monkeypatch.setattr(Responder, "finish", by_the_older_bound)
    async with key_services(certificates) as services:
        await services.filled()
        await assert_keys_agree(services)
        assert not services.links["A"]["C"].totals["discarded"]


def test_the_older_bound_gives_what_its_release_did():
    assert serfling_length(64_000, 4_000, 190, 18_400, 1e-10) == 9_965
    assert serfling_length(0, 0, 0, 0, 1e-10) == 0


async def test_an_sae_that_the_ends_place_differently_gets_no_key(certificates):
    async with key_services(certificates, started="A") as services:
        await services.start("C", saes=["sae.extra=A"])
        await services.filled()
        for node, other in ("AC", "CA"):
            status, body = await services.call(node, "sae.extra/enc_keys")
            assert status == 503 and f"{other} has no --sae sae.extra={other}" in body["message"]
        await assert_keys_agree(services)


@pytest.mark.parametrize(("revoked", "other"), ["AC", "CA"])
async def test_a_revoked_peer_is_neither_asked_nor_answered(certificates, tmp_path, revoked, other):
    shutil.copytree(certificates, folder := tmp_path / "certificates")
    async with key_services(folder) as services:
        await services.filled()
        Credentials(folder / f"keys.{other}").gate.add(revoke(folder, f"keys.{revoked}"))
        for master, slave in ("AC", "CA"):
            status, body = await services.call(master, f"sae.{slave}/enc_keys")
            assert status == 503 and "revoked" in body["message"]


async def test_another_nodes_service_at_the_peers_address_is_refused(certificates):
    async with key_services(certificates, started="") as services:
        await services.start("C", identity="keys.D")
        await services.start("A")
        await eventually(lambda: "Hostname mismatch" in services.links["A"]["C"].state)
        assert not services.network.requests


@pytest.mark.parametrize("node", "AC")
@pytest.mark.parametrize(
    ("told", "cause"),
    [
        ({"measure": "Z", "bias": None}, "was told to measure Z"),
        ({"bias": 0.999}, "random with a bias of 0.999"),
        ({"partner": "D"}, "a pair with D"),
        ({"measure": None, "bias": None, "drawn": 0.999}, "of its pairs in Z"),
    ],
    ids=["measure", "bias", "partner", "old agent"],
)
async def test_either_service_refuses_a_block_on_other_terms(certificates, node, told, cause):
    (network := SeededNetwork()).told[node] = told
    async with key_services(certificates, network) as services:
        report = await eventually(lambda: services.links["A"]["C"].last_block)
        assert cause in report.discarded and f"{node} " in report.discarded
        assert not any(
            link.stock.size_bytes for links in services.links.values() for link in links.values()
        )


async def test_agents_too_old_to_state_their_terms_still_give_key(certificates):
    (network := SeededNetwork()).told = {node: {"measure": None, "bias": None} for node in "AC"}
    async with key_services(certificates, network) as services:
        await services.filled()
        await assert_keys_agree(services)


class ReplayingNetwork(SeededNetwork):
    """Its controller answers with the first block's request again, and its agents replay."""

    block = None

    async def open_request(self, source, destination, **terms):
        if terms["bias"] is None:
            return await super().open_request(source, destination, **terms)
        self.block = self.block or await super().open_request(source, destination, **terms)
        return self.block


@pytest.mark.parametrize(("restarted", "other"), ["AC", "CA"])
async def test_a_block_is_distilled_once_while_either_service_remembers_it(
    certificates, monkeypatch, restarted, other
):
    monkeypatch.setattr(leader.Requests, "learn", lambda *_: None)
    settings = replace(SMALL, max_keys=200)
    async with key_services(certificates, ReplayingNetwork(), settings=settings) as services:
        link = services.links[other][restarted]
        await eventually(lambda: link.totals["discarded"])
        assert "have been read before" in link.last_block.discarded
        await services.stop(restarted)
        await services.start(restarted)
        fresh = services.links[restarted][other]
        await eventually(lambda: fresh.totals["discarded"])
        assert (link.totals["distilled"], fresh.totals["distilled"]) == (1, 0)


async def test_only_the_latest_requests_are_remembered(monkeypatch):
    monkeypatch.setattr(reading, "_REMEMBERED_REQUESTS", 2)
    reader = reading.BlockReader(network := SeededNetwork(), "A")
    terms = {"unit": "key", "block_pairs": None, "epsilon": None, "bias": 0.5, "target": 9}
    keys = [(await network.open_request("A", "C", **terms)).id for _ in range(3)]
    for key in (*keys, keys[0]):
        await reader.read(reading.BlockTerms(key, "C", 9, 0.5))
    with pytest.raises(ServiceError, match="read before at A"):
        await reader.read(reading.BlockTerms(keys[2], "C", 9, 0.5))


@pytest.mark.parametrize(
    ("node", "revision", "cause"),
    [("A", 1, "driver of A is of revision 1"), ("C", None, "agent of C is too old")],
)
async def test_an_old_driver_or_agent_gives_key_and_both_ends_warn(
    certificates, node, revision, cause
):
    (network := SeededNetwork()).told[node] = {"driver_revision": revision}
    with capture_logs() as logs:
        async with key_services(certificates, network) as services:
            await services.filled()
            await assert_keys_agree(services)
            for end, peer in ("AC", "CA"):
                _, body = await services.call(end, f"sae.{peer}/status")
                [warning] = body["status_extension"]["warnings"]
                assert cause in warning
    assert [cause in e["reason"] for e in logs if "not be secret" in e["event"]] == [True, True]
