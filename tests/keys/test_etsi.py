import base64
import ssl
import uuid

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ebitflow.deployment.certificates import issue
from ebitflow.keys.store import HeldKeys
from ebitflow_api.service.identity import Identity
from key_services import key_services

UNKNOWN = str(uuid.UUID(int=0))


@pytest.fixture
async def services(certificates):
    async with key_services(certificates) as running:
        await running.filled()
        yield running


async def stored(services, node="A", slave="sae.C"):
    return (await services.call(node, f"{slave}/status"))[1]["stored_key_count"]


async def test_either_end_may_be_master_by_get_or_post_and_each_key_comes_once(services):
    for master, slave in ("AC", "CA"):
        [key] = await services.enc(master, f"sae.{slave}")
        assert len(base64.b64decode(key["key"], validate=True)) == 32
        path = f"sae.{master}/dec_keys?key_ID={key['key_ID'].upper()}"
        assert await services.call(slave, path) == (200, {"keys": [key]})
        assert (await services.call(slave, path))[0] == 400

        asked = {"number": 3, "size": 72, "extension_optional": [{"any": 1}]}
        _, body = await services.call(master, f"sae.{slave}/enc_keys", "POST", json=asked)
        assert [len(base64.b64decode(key["key"])) for key in body["keys"]] == [9, 9, 9]
        assert await services.dec(slave, f"sae.{master}", body["keys"]) == (200, body)


async def test_fields_that_clients_add_are_ignored(services):
    keys = await services.enc("A", "sae.C", number=2, vendor="x")
    # As qkd-etsi-api-c-wrapper asks when it is built for QuKayDee.
    asked = {"key_IDs": [{"key_ID": keys[0]["key_ID"], "master_SAE_ID": "sae.A"}]}
    answer = await services.call("C", "sae.A/dec_keys", "POST", json=asked)
    assert answer == (200, {"keys": keys[:1]})
    path = f"sae.A/dec_keys?key_ID={keys[1]['key_ID']}&tag=1&tag=2"
    assert await services.call("C", path) == (200, {"keys": keys[1:]})
    asked = {"number": 2, "vendor": {"a": 1}, "extension_mandatory": []}
    status, body = await services.call("A", "sae.C/enc_keys?tag=1", "POST", json=asked)
    assert (status, len(body["keys"])) == (200, 2)


async def test_a_missing_key_has_the_standards_message_and_ours_in_details(services):
    cause = f"no key {UNKNOWN} from sae.A is here: it is unknown, used or expired"
    assert await services.dec("C", "sae.A", [{"key_ID": UNKNOWN}]) == (
        400,
        {
            "message": "one or more keys specified are not found on KME",
            "details": [{"cause": cause}],
        },
    )


async def test_what_http_cannot_parse_gets_json_and_no_traceback(services, caplog):
    too_long = {"message": "the URL or a header is over the limit of 8,190 bytes"}
    for length in (9000, 100_000):
        assert await services.call("A", "sae.C/dec_keys?key_ID=" + "a" * length) == (400, too_long)
    assert await services.call("A", "sae.C/status", headers={"X": "a" * 9000}) == (400, too_long)
    status, answer = await services.call("A", "sae.C/status", headers={"Content-Length": "x"})
    assert status == 400 and "not valid HTTP" in answer["message"]
    assert not [record for record in caplog.records if record.exc_info]
    assert (await services.call("A", "sae.C/status"))[0] == 200


async def test_a_fault_of_the_service_itself_is_still_logged(services, caplog, monkeypatch):
    monkeypatch.setattr(HeldKeys, "collect", lambda *arguments: 1 / 0)
    assert (await services.dec("C", "sae.A", [{"key_ID": UNKNOWN}]))[0] == 500
    assert "ZeroDivisionError" in caplog.text


async def test_status_has_the_standards_fields(services):
    for method in ("GET", "POST"):
        status, body = await services.call("C", "sae.A/status", method, "sae.extra")
        extension = body.pop("status_extension")
        assert status == 200 and body.pop("stored_key_count") == 8
        assert body == {
            "source_KME_ID": "keys.C",
            "target_KME_ID": "keys.A",
            "master_SAE_ID": "sae.extra",
            "slave_SAE_ID": "sae.A",
            "key_size": 256,
            "max_key_count": 8,
            "max_key_per_request": 128,
            "max_key_size": 8192,
            "min_key_size": 64,
            "max_SAE_ID_count": 0,
        }
        assert extension["state"] == "paused: the store is full" and extension["warnings"] == []


async def test_an_sae_gets_only_the_keys_meant_for_it(services):
    keys = await services.enc("A", "sae.extra")
    assert (await services.dec("C", "sae.A", keys))[0] == 401
    assert (await services.dec("C", "sae.C", keys, "sae.extra"))[0] == 400
    for master in ("sae.A", "sae.extra"):
        assert (await services.dec("A", master, keys))[0] == 400
    assert (await services.dec("C", "sae.A", [*keys, {"key_ID": UNKNOWN}], "sae.extra"))[0] == 400
    assert await services.dec("C", "sae.A", keys, "sae.extra") == (200, {"keys": keys})


async def test_two_saes_of_one_node_share_a_key_that_the_peer_drops(services):
    before = await stored(services)
    keys = await services.enc("C", "sae.extra")
    assert (await services.dec("A", "sae.C", keys))[0] == 400
    assert await services.dec("C", "sae.C", keys, "sae.extra") == (200, {"keys": keys})
    assert await stored(services) == before - 1


async def test_each_certificate_opens_only_its_own_door(services, tmp_path):
    doors = {"sae.A": "sae.C/status", "monitor": "/metrics", "keys.C": "/peer/v1/Order"}
    for who in (*doors, "sae.C", "keys.D", "keys.A"):
        for owner, path in doors.items():
            status, _ = await services.call("A", path, "POST" if "peer" in path else "GET", who)
            assert (status == 401) == (who != owner), (who, path)
    for call in ("enc_keys", f"dec_keys?key_ID={UNKNOWN}"):
        assert (await services.call("A", f"sae.C/{call}", who="operator.admin"))[0] == 401

    issue(tmp_path, [Identity.of("sae", "A")])
    context = ssl.create_default_context(cafile=services.certificates / "ca.pem")
    with pytest.raises(aiohttp.ClientError):
        await services.call("A", "sae.C/status", ssl=context)
    context.load_cert_chain(tmp_path / "sae.A/cert.pem", tmp_path / "sae.A/key.pem")
    with pytest.raises(aiohttp.ClientError):
        await services.call("A", "sae.C/status", ssl=context)


async def test_bad_requests_say_why_and_consume_nothing(services):
    keys = await services.enc("C", "sae.A")
    entry, before = f'{{"key_ID": "{keys[0]["key_ID"]}"}}', await stored(services)
    for call, body, cause in [
        ("enc_keys?number=0", b"", "number is 0"),
        ("enc_keys?number=129", b"", "from 1 to 128"),
        ("enc_keys?number=1&number=2", b"", "once"),
        ("enc_keys?size=257", b"", "multiple of 8"),
        ("enc_keys?size=8200", b"", "from 64 to 8192"),
        ("enc_keys?size=64", b"{}", "all in the body"),
        ("enc_keys", b'{"number": true}', "number is"),
        ("enc_keys", b'{"number": 1.5}', "whole"),
        ("enc_keys", b'{"number": NaN}', "number is"),
        ("enc_keys", b'{"number": 1, "number": 2}', "twice"),
        ("enc_keys", b'{"number": 1', "not valid JSON"),
        ("enc_keys", b"[1]", "expected keys"),
        ("enc_keys", b"\xff", "UTF-8"),
        ("enc_keys", b"[" * 50_000, "nest"),
        ("enc_keys", b"{}" + b" " * 70_000, "over the limit"),
        ("enc_keys", b'{"extension_mandatory": [{"a": 1}]}', "extension_mandatory"),
        ("enc_keys", b'{"additional_slave_SAE_IDs": ["sae.extra"]}', "one slave"),
        ("status", b"{", "not valid JSON"),
        ("dec_keys", b"", "key_IDs is missing"),
        ("dec_keys?key_ID=7", b"", "write a UUID"),
        ("dec_keys", f'{{"key_ID": "{UNKNOWN}", "key_IDs": [{entry}]}}', "not both"),
        ("dec_keys", f'{{"key_IDs": [{entry}], "extension_mandatory": [1]}}', "mandatory"),
        ("enc_keys?extension_mandatory=a", b"", "extension_mandatory"),
        ("enc_keys?extension_mandatory=a", b"{}", "all in the body"),
        ("dec_keys", b'{"key_IDs": [{"keyID": 1}]}', "key_ID is missing"),
        ("dec_keys", b'{"key_IDs": []}', "give 1 to 128"),
        ("dec_keys", f'{{"key_IDs": [{entry}, {entry}]}}', "twice"),
        ("dec_keys", f'{{"key_IDs": [{entry}, 5]}}', "entry 2"),
    ]:
        status, answer = await services.call("A", f"sae.C/{call}", "POST", data=body)
        assert status == 400 and cause in answer["message"], (call, body[:50], answer)
    assert await services.call("A", "nobody/enc_keys") == (400, {"message": "unknown SAE 'nobody'"})
    assert (await services.call("A", "sae.C/enc_keys", "HEAD"))[0] == 405
    assert (await services.call("A", "sae.C/enc_keys?number=8"))[0] == 503
    assert await stored(services) == before
    assert await services.dec("A", "sae.C", keys) == (200, {"keys": keys})


async def test_metrics_and_logs_show_errors_rate_and_stock_and_no_key(certificates, capfd):
    async with key_services(certificates) as services:
        await services.filled()
        [key] = await services.enc("A", "sae.C")
        pages = [(await services.call(node, "/metrics", who="monitor"))[1] for node in "AC"]
    for page, held in zip(pages, (0, 1), strict=True):
        values = {
            (sample.name.removeprefix("ebitflow_keys_"), sample.labels.get("basis")): sample.value
            for family in text_string_to_metric_families(page)
            for sample in family.samples
        }
        assert 0 < values["error_rate", "Z"] < 0.01 and values["error_rate", "X"] < 0.01
        assert values["rate_bps", None] > 0 and values["stock_bits", None] == 7 * 256
        assert (values["served_bits_total", None], values["held", None]) == (256, held)
    written = "".join([*pages, *capfd.readouterr()])
    secret = base64.b64decode(key["key"])
    assert "block distilled" in written
    assert not any(form in written for form in (key["key"], secret.hex(), repr(secret)[2:-1]))
