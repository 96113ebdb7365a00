"""The commands that need no running network."""

import json

import pytest

from networks import document
from running import ebitflow


@pytest.fixture
def chain(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(document("AB BC", fidelity=0.92)))
    return tmp_path / "net.json"


def test_plan_prints_the_contracts_json(chain):
    plan = json.loads(ebitflow("plan", chain, "A", "C", "--strategy", "code", "--json").stdout)
    assert (plan["strategy"], plan["state_model"], plan["upper_bound_bps"]) == (
        "code",
        "werner",
        None,
    )
    assert 0 < plan["capacity_bps"] < plan["limit_bps"]
    assert set(plan["timing"]) == {"outer_s", "inner_s"}
    seen = set()
    for step in plan["steps"]:
        assert seen >= set(step.get("inputs", ()))
        seen.add(step["id"])
    assert all(protocol["step"] in seen for protocol in plan["protocols"])


def test_plan_prints_a_summary_and_trees(chain):
    text = ebitflow("plan", chain, "A", "C").stdout
    assert text.startswith("A to C: ")
    assert "swap A-C at B" in text and "└─ 2 x " in text and "generate A-B" in text


def test_topology_lists_every_node(chain):
    nodes = json.loads(ebitflow("topology", chain, "--json").stdout)["nodes"]
    assert nodes == [{"name": name} for name in "ABC"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan NET A c", "net.json: unknown node 'c'; did you mean 'C'?"),
        ("plan NET A A", "both 'A'"),
        ("plan NET A C --resolution 0", "resolution is 0"),
        ("plan NET A C --profile copper", "profile is 'copper'"),
        ("topology missing.yaml", "missing.yaml: No such file"),
        ("demo NET --request A", "two nodes"),
        ("demo NET --seconds nan", "--seconds is 'nan'"),
        ("agent A --driver laser", "no driver 'laser'; installed: emulated"),
        ("status --controller nowhere", "write host:port"),
    ],
)
def test_bad_input_exits_2_with_a_message(chain, arguments, message):
    done = ebitflow(*(chain if word == "NET" else word for word in arguments.split()))
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
