"""The commands that need no running network."""

import json
from xml.etree import ElementTree

import pytest

from networks import document
from running import ebitflow, example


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


def test_simulate_delivers_what_is_planned_on_slow_links(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(document("AB BC", rate_hz=5)))
    options = ("--pairs", 1500, "--effort", 0.02, "--json")
    run = json.loads(ebitflow("simulate", tmp_path / "net.json", "A", "C", *options).stdout)
    assert run["delivered_pairs"] >= 1500 and run["planned_rate_hz"] < 0.95 * 5
    assert run["delivered_rate_hz"] == pytest.approx(run["planned_rate_hz"], rel=0.08)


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


def test_plan_draws_names_as_text(tmp_path):
    (tmp_path / "net.csv").write_text("from,to,km\n$\\frac$,<b>,10\n<b>,C,10")
    for name in ("plan.svg", "plan.png"):
        assert (
            ebitflow(
                "plan", tmp_path / "net.csv", "$\\frac$", "C", "--plot", tmp_path / name
            ).returncode
            == 0
        )
    texts = set(ElementTree.parse(tmp_path / "plan.svg").getroot().itertext())
    assert {"$\\frac$", "<b>", "swap"} <= texts
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_compare_has_every_strategy_and_optimal_leads(chain):
    entries = json.loads(ebitflow("compare", chain, "A", "C", "--json").stdout)
    assert {entry["strategy"] for entry in entries} == {
        "rate-dp",
        "rate-lp",
        "ec-lp",
        "code",
        "optimal",
    }
    assert entries[-1]["capacity_bps"] == max(entry["capacity_bps"] for entry in entries)


def test_the_library_example_runs():
    assert "Upgrade R3-Bob first." in example("plan_from_networkx.py")


@pytest.mark.slow
def test_bench_writes_json():
    (figure,) = json.loads(ebitflow("bench", "--only", "dp", "--json").stdout)["figures"]
    assert (figure["benchmark"], figure["at_least"]) == ("dp", 50) and figure["value"] > 1
