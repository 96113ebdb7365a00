"""Clients that others wrote, against `ebitflow demo --keys`."""

import base64
import json
import shlex
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from etsi_qkd_014_client import QKD014Client
from qkdsec._cli import app as qkdsec_command
from qkdsec.client import ETSI014Client
from typer.testing import CliRunner

from ebitflow import InputError
from ebitflow.cli import app
from ebitflow.demo.processes import EBITFLOW
from networks import document


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    (folder / "net.json").write_text(
        json.dumps(document("AB BC", 10_000, 0.9995, p1=1, p2=1, eta=1))
    )
    command = [*EBITFLOW, "demo", "net.json", "--request", "C", "A", "--keys", "keys", "--hold"]
    command += ["--seconds", "0.1", "--block-pairs", "20000"]
    with (
        pytest.MonkeyPatch.context() as patch,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process,
    ):
        # The clients' library would let these override what it is told.
        for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
            patch.delenv(name, raising=False)
        patch.setenv("no_proxy", "localhost")
        try:
            told = ""
            while "Still running" not in told:
                line = process.stdout.readline()
                assert line, told
                told += line
            endpoints = json.loads((folder / "keys/endpoints.json").read_text())
            yield SimpleNamespace(
                told=told, **{node: SimpleNamespace(**entry) for node, entry in endpoints.items()}
            )
        finally:
            process.terminate()


def etsi_client(end):
    return QKD014Client(end.url.removeprefix("https://"), end.cert, end.key, end.ca)


def qkdsec_client(end):
    return ETSI014Client(end.url, client_cert=(end.cert, end.key), verify=end.ca)


@pytest.mark.slow
def test_each_client_fetches_the_key_that_the_other_got_at_the_far_end(demo):
    code, status = etsi_client(demo.A).get_status(demo.C.sae_id)
    assert code == 200 and status.stored_key_count > 0
    [sent] = etsi_client(demo.A).get_key(demo.C.sae_id)[1].keys
    with qkdsec_client(demo.C) as client:
        [got] = client.get_dec_keys(demo.A.sae_id, key_ids=[sent.key_id])
        assert got.key == base64.b64decode(sent.key) and len(got.key) == 32
        [sent] = client.get_enc_keys(demo.A.sae_id, size=128)
    [got] = etsi_client(demo.A).get_key_with_key_IDs(demo.C.sae_id, [sent.key_id])[1].keys
    assert base64.b64decode(got.key) == sent.key
    assert etsi_client(demo.A).get_key_with_key_IDs(demo.C.sae_id, [sent.key_id])[0] == 400


def doctor(end, slave, *options):
    """The probes that neither pass nor are skipped."""
    command = ["doctor", end.url, "-s", slave.sae_id, "-f", "json", *options]
    command += ["--cert", end.cert, "--key", end.key, "--ca-cert", end.ca]
    results = json.loads(CliRunner().invoke(qkdsec_command, command).stdout)["results"]
    return {r["name"]: r["status"] for r in results if r["status"] not in ("pass", "skip")}


@pytest.mark.slow
def test_the_doctor_finds_no_failure_unless_it_asks_for_a_key_twice(demo):
    wants_404 = {"error_contract_404": "warn"}
    assert doctor(demo.A, demo.A) == wants_404
    assert doctor(demo.A, demo.C, "--no-consume") == wants_404
    # Its round trip asks the master's own service for the key that is meant for the slave.
    assert doctor(demo.A, demo.C) == wants_404 | {"dec_keys_roundtrip": "fail"}


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.slow
def test_the_command_that_the_demo_prints_fetches_a_key(demo):
    command = shlex.split(demo.told.partition("To fetch one: ")[2].splitlines()[0])
    [key] = json.loads(subprocess.run(command, capture_output=True, timeout=60).stdout)["keys"]
    assert len(base64.b64decode(key["key"])) == 32


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--peer C", "write NODE=HOST:PORT"),
        ("--peer A=localhost:1", "not this one"),
        ("--peer C=localhost:1 --sae vpn=D", "unknown node 'D'"),
        ("--peer C=localhost:1 --sae sae.A=C", "at A already"),
        ("--peer C=localhost:1 --block-pairs 2000", "the smallest block that does has"),
        ("--peer C=localhost:1 --block-pairs auto", "is of keys.C"),
        ("--peer C=localhost:1 --epsilon 0", "--epsilon is 0"),
        ("--peer C=localhost:1 --controller 0.0.0.0:1 --plain-network", "not on loopback"),
        ("--peer D=localhost:1", "is of keys.C, and the key service of A needs keys.A"),
    ],
)
def test_bad_options_are_refused_with_the_cause(certificates, options, cause):
    arguments = ["keys", "A", "--tls", str(certificates / "keys.C"), *options.split()]
    with pytest.raises(InputError, match=cause):
        app(arguments, standalone_mode=False)


@pytest.mark.parametrize("size", ["0", "many"])
def test_a_block_size_is_a_number_or_auto(size):
    result = CliRunner().invoke(app, ["demo", "--block-pairs", size])
    assert result.exit_code == 2 and "auto" in result.output
