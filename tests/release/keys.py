"""The facts of the key service, as an application sees them under `ebitflow demo --keys`."""

import base64
import json
import ssl
import subprocess
import uuid
from http.client import HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

from networks import document
from release.facts import shape
from release.observed import metrics
from running import until

_ENC, _DEC = "sae.B/enc_keys", "sae.A/dec_keys"
_UNKNOWN_ID = str(uuid.UUID(int=1))
# Who asks, at which node, and what.
_REFUSED = (
    ("A", "A", f"{_ENC}?number=0", None),
    ("A", "A", f"{_ENC}?size=65", None),
    # The testbed takes minutes to make so much key.
    ("A", "A", f"{_ENC}?number=128&size=8192", None),
    ("A", "A", _ENC, {"extension_mandatory": [{"unknown": 1}]}),
    ("A", "A", "sae.Nobody/enc_keys", None),
    ("B", "A", _ENC, None),
    ("B", "B", f"{_DEC}?key_ID={_UNKNOWN_ID}", None),
    ("B", "B", _DEC, {"key_IDs": []}),
)


def observe(program, folder):
    (folder / "net.json").write_text(json.dumps(document("AB", 10_000, 0.9995, p1=1, p2=1, eta=1)))
    arguments = ["demo", "net.json", "--request", "A", "B", "--keys", "keys", "--hold"]
    arguments += ["--seconds", "0.1", "--block-pairs", "20000"]
    file = folder / "keys/endpoints.json"
    command = [*program.command, *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as demo:
        try:
            until(lambda: file.exists() or demo.poll() is not None, 120)
            endpoints = json.loads(file.read_text())
            facts = shape([endpoints], "endpoints.json") | _calls(endpoints)
            return facts | _metrics(endpoints["A"])
        finally:
            demo.terminate()


def fetch(endpoint, path, body=None):
    """With a body it is a POST."""
    context = ssl.create_default_context(cafile=endpoint["ca"])
    context.load_cert_chain(endpoint["cert"], endpoint["key"])
    connection = HTTPSConnection(urlsplit(endpoint["url"]).netloc, context=context, timeout=60)
    try:
        method, text = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(method, path, text, {"Content-Type": "application/json"})
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def _calls(endpoints):
    def call(sae, node, path, body=None):
        endpoint = endpoints[sae] | {"url": endpoints[node]["url"]}
        status, text = fetch(endpoint, f"/api/v1/keys/{path}", body)
        return status, json.loads(text)

    def ask(node, path, body=None):
        status, answer = call(node, node, path, body)
        assert status == 200, f"{path} at {node}: {status} {answer}"
        return answer

    def has_keys(node, slave):
        return ask(node, f"{slave}/status")["stored_key_count"] >= 8

    until(lambda: has_keys("A", "sae.B") and has_keys("B", "sae.A"), 120)
    facts = {f"endpoints.json: SAE at {node}": at["sae_id"] for node, at in endpoints.items()}
    for method, body in (("GET", None), ("POST", {})):
        status = ask("A", "sae.B/status", body)
        status.pop("status_extension", None)
        facts |= shape([status], f"{method} status")
        for key in ("source_KME_ID", "target_KME_ID", "master_SAE_ID", "slave_SAE_ID", "key_size"):
            facts[f"{method} status: {key}"] = status[key]
    facts["size"] = {"range": [status["min_key_size"], status["max_key_size"]]}
    facts["number"] = {"range": [1, status["max_key_per_request"]]}

    for master, slave, query, body in (
        ("A", "B", "", None),
        ("B", "A", "?number=2&size=64", None),
        ("A", "B", "", {"number": 3, "size": 72, "extension_optional": [{"unknown": 1}]}),
    ):
        name = f"{master} asks enc_keys{query} {json.dumps(body)}"
        sent = ask(master, f"sae.{slave}/enc_keys{query}", body)
        ids = [str(uuid.UUID(key["key_ID"])) for key in sent["keys"]]
        secrets = {base64.b64decode(key["key"], validate=True) for key in sent["keys"]}
        again = (f"sae.{master}/dec_keys", {"key_IDs": [{"key_ID": key} for key in ids]})
        first = again if len(ids) > 1 else (f"sae.{master}/dec_keys?key_ID={ids[0]}",)
        assert ask(slave, *first) == sent, "the slave must get the master's keys"
        facts |= shape([sent], name)
        facts[f"{name}: bits"] = " ".join(str(8 * len(secret)) for secret in secrets)
        facts[f"{name}: a second dec_keys"] = call(slave, slave, *again)[0]

    for sae, node, path, body in _REFUSED:
        name = f"{sae} at {node} asks {path} {json.dumps(body)}"
        facts[f"{name}: status"], error = call(sae, node, path, body)
        facts |= shape([error], name)
    return facts


def _metrics(endpoint):
    monitor = Path(endpoint["cert"]).parents[1] / "monitor"
    files = {key: monitor / Path(endpoint[key]).name for key in ("cert", "key")}
    return metrics(fetch(endpoint | files, "/metrics")[1])
