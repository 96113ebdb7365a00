"""The facts that show only in use: JSON output, exit statuses, metrics and MQTT messages.

The same functions observe a release when it is pinned, and the checkout when it is tested.
"""

import asyncio
import json
import socket
import time
from contextlib import contextmanager
from urllib.request import urlopen

import aiomqtt
from prometheus_client.parser import text_string_to_metric_families

from ebitflow import Client
from release.facts import leaves, shape
from running import until

LATECOMER = "Ås / 1"
"""A node whose name cannot stand in a topic. Its agent runs only while MQTT is observed."""


def links(pairs):
    """Their errors are uneven, so that good plans purify and rotate."""
    errors = {"x": 0.005, "y": 0.005, "z": 0.04}
    return [{"a": a, "b": b, "rate_hz": 400, "length_km": 10, "errors": errors} for a, b in pairs]


def few_qubits():
    """A row from A to D whose plans have waits, with a run of two swaps."""
    row = [{"a": a, "b": b, "rate_hz": 400, "fidelity": 0.99} for a, b in ("AB", "BC", "CD")]
    return {"hardware": {"memory_qubits": 2, "t2_s": 1}, "links": row}


@contextmanager
def dead_address():
    """A port of our own that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def offline(program, folder):
    """Of the commands that need no running network."""
    net, saved, false = (folder / name for name in ("net.json", "plan.json", "false.json"))
    nodes = [{"name": "A", "position": [1, 2], "hardware": {"memory_qubits": 500}}, "Alone"]
    net.write_text(json.dumps({"nodes": nodes, "links": links(["AB", "BC"])}))
    plan = program.json("plan", net, "A", "C")
    saved.write_text(json.dumps(plan))
    false.write_text(json.dumps(plan | {"capacity_bps": 2 * plan["capacity_bps"]}))
    bounded = program.json("plan", net, "A", "B", "--state-model", "werner", "--bound")
    (small := folder / "small.json").write_text(json.dumps(few_qubits()))
    outputs = {
        "plan with waits": [program.json("plan", small, "A", "D", "--effort", 0.05)],
        "simulate": [program.json("simulate", net, "A", "C", "--pairs", 200)],
        "topology": [program.json("topology", net)],
        "plan": [plan, bounded, program.json("plan", net, "A", "Alone")],
        "compare": [program.json("compare", net, "A", "B")],
        "verify": [program.json("verify", net, saved, "--shots", 10_000)],
        "bench": [program.json("bench", "--only", "dp")],
    }
    # Which defaults a topology spells out is not promised, only that it reads back the same.
    del outputs["topology"][0]["hardware"]
    facts = _shapes(outputs)
    facts |= {f"plan: default {key}": plan[key] for key in ("strategy", "state_model", "profile")}
    for entry in outputs["compare"][0]:
        facts[f"compare: has {entry['strategy']}, {entry['state_model']}"] = True
    with dead_address() as nobody:
        words = {"NET": net, "FALSE": false, "NOBODY": nobody, "MISSING": folder / "missing.yaml"}
        for line in (
            "--version",
            "plan NET A Nowhere",
            "plan NET A C --no-such-option",
            "topology MISSING",
            "verify NET FALSE --shots 10000",
            "status --controller NOBODY",
            "backup MISSING --controller NOBODY",
            "restore NET MISSING",
            "simulate NET A Nowhere",
            *(f"topology NET --profile {name}" for name in ("fiber", "paper", "paper-pmd")),
            *(f"controller NET --check --policy {p}" for p in ("proportional", "max-min", "total")),
            *(f"controller NET --check --strategy {name}" for name in ("optimal", "code")),
        ):
            facts[f"{line}: exit status"] = program.run(*(words.get(w, w) for w in line.split()))[0]
    return facts


def demo(program, folder):
    (folder / "pair.json").write_text(json.dumps({"links": links(["AB"])}))
    flags = ("--strategy", "code", "--seconds", 0.3)
    return _shapes({"demo": [program.json("demo", folder / "pair.json", *flags)]})


def _shapes(outputs):
    facts = {}
    for command, documents in outputs.items():
        facts |= shape(documents, f"{command}: JSON")
    # Its keys are names of nodes.
    return {key: kind for key, kind in facts.items() if "JSON.memory_qubits." not in key}


def online(program, cluster):
    """Of a cluster with the nodes A, C and LATECOMER. Also returns a sample of MQTT messages."""
    at = ("--controller", cluster.address("controller"))
    terms = ("--max-rate", 50, "--target", 1e9, "--seconds", 3600)
    opened = program.json("request", "open", "A", "C", *terms, *at)
    key = opened["id"]
    with Client(cluster.address("controller")) as client:
        until(lambda: _has_every_figure(client.get_request(key)))
    messages = asyncio.run(_messages(cluster))
    outputs = {
        "request show": [program.json("request", "show", key, *at)],
        "request list": [program.json("request", "list", *at)],
        "request pairs": [program.first_line("request", "pairs", key, "A", *at)],
        "status": [status := program.json("status", *at)],
    }
    with urlopen(f"http://{cluster.address('http')}/metrics", timeout=60) as answer:
        facts = _shapes(outputs) | metrics(answer.read().decode())
    closed = program.json("request", "close", key, *at)
    watched = program.json("request", "watch", key, *at)
    terms = ("--pairs", "--min-fidelity", 0.8, "--target", 1, "--measure", "random", "--bias", 0.7)
    measured = program.json("request", "open", "A", "C", *terms, *at)
    pair = program.first_line("request", "pairs", measured["id"], "A", *at)
    facts |= _shapes({"measured request pairs": [pair]})
    facts |= {f"measured request open: {name}": measured[name] for name in ("measure", "bias")}
    # Which figures these have depends on the moment, so only their keys are pinned.
    for command, document in (("open", opened), ("close", closed), ("watch", watched)):
        facts |= {f"request {command}: JSON.{name}": None for name in document}
    facts |= {f"status: default {k}": status[k] for k in ("strategy", "state_model", "policy")}
    for topic, documents in messages.items():
        facts |= shape(documents, f"MQTT {topic}")
        facts[f"MQTT {topic} version"] = documents[0]["version"]
    return facts, {topic: documents[-1] for topic, documents in messages.items()}


def _has_every_figure(status):
    return status.protocols and None not in (status.delivered_bps, status.measured_bps)


def metrics(text):
    facts = {}
    for family in text_string_to_metric_families(text):
        # The client library adds these of its own accord.
        for sample in (s for s in family.samples if not s.name.endswith("_created")):
            facts[f"metric {sample.name}"] = family.type
            for label, value in sample.labels.items():
                label += f"={value}" * (label == "state")
                facts[f"metric {sample.name}{{{label}}}"] = True
    return facts


async def _messages(cluster):
    """By topic: A's reports, audits, and all that an agent says from its start to its last will."""
    host, port = cluster.address("broker").rsplit(":", 1)
    heard, awaited = {}, {"fidelity", "tally", "last will"}
    async with aiomqtt.Client(host, int(port)) as mqtt:
        await mqtt.subscribe("ebitflow/v1/#")
        await asyncio.to_thread(cluster.start_agents, LATECOMER)
        deadline_s = time.monotonic() + 45
        while awaited:
            try:
                async with asyncio.timeout(deadline_s - time.monotonic()):
                    message = await anext(mqtt.messages)
            except TimeoutError:
                raise AssertionError(f"MQTT brought no {awaited}, only {list(heard)}") from None
            document = json.loads(message.payload)
            node, values = document.get("node"), leaves(document)
            if node == LATECOMER and "links" in document:
                cluster.agents[LATECOMER].process.kill()
            elif node == LATECOMER:
                awaited -= set() if document["online"] else {"last will"}
            elif node == "A" and values.get("/links/0/fidelity") is not None:
                awaited -= {"fidelity"}
            elif document.get("tallies"):
                awaited -= {"tally"}
            else:
                continue
            heard.setdefault(message.topic.value, []).append(document)
    return heard
