import json

import pytest

import networks
from ebitflow import InputError, load_topology, plan
from ebitflow.planner.evidence.verify import verify
from ebitflow.planner.planfile import read_plan
from networks import CASES, case, network, random_document
from running import ebitflow


def checks_of(tmp_path, topology, document, shots=20_000):
    (tmp_path / "plan.json").write_text(json.dumps(document))
    return verify(*read_plan(tmp_path / "plan.json", lambda profile: topology), shots, seed=1)


@pytest.fixture(scope="module")
def saved():
    return plan(*case("chain-7-mixed")).to_json()


@pytest.mark.parametrize("model", ["werner", "bell-diagonal"])
@pytest.mark.parametrize("seed", range(3))
def test_stim_agrees_with_the_planner_on_uneven_hardware(tmp_path, seed, model):
    topology = load_topology(random_document(seed, nodes=5, extra_links=2))
    document = json.loads(plan(topology, "N0", "N4", state_model=model).to_json())
    checks = checks_of(tmp_path, topology, document)
    assert len(checks) > 3 and all(check.holds for check in checks)
    assert all(abs(c.sampled - c.exact) <= 1.5 * c.margin + 1e-6 for c in checks)


def alter_rotation(document):
    step = next(s for s in document["steps"][::-1] if s["op"] == "purify" and "rotations" in s)
    step["rotations"][0] = step["rotations"][0][::-1]


def alter_rate(document):
    document["protocols"][0]["rate_hz"] *= 1.001


def alter_all_rates(document):
    document["capacity_bps"] *= 1.001
    for protocol in document["protocols"]:
        protocol["rate_hz"] *= 1.001


def alter_fidelity(document):
    document["protocols"][-1]["fidelity"] += 1e-4


@pytest.mark.parametrize("alter", [alter_rotation, alter_rate, alter_all_rates, alter_fidelity])
def test_a_false_claim_is_found(tmp_path, saved, alter):
    alter(document := json.loads(saved))
    assert not all(c.holds for c in checks_of(tmp_path, case("chain-7-mixed")[0], document))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.pop("steps"), "steps is missing"),
        (lambda d: d["steps"].reverse(), "is no earlier step"),
        (lambda d: d["steps"][0].update(ends=["N0", "N6"]), "no such link"),
        (lambda d: d["steps"][-1].update(rotations=["XXY", "XYZ"]), "a rotation is 'XXY'"),
        (lambda d: d["steps"][-1].update(ends=["N0", "N1"]), "its inputs"),
        (lambda d: d["protocols"][0].update(step="s0"), "no step that ends at"),
        (lambda d: d["protocols"][0].update(rate_hz=-1), "protocol 1: rate_hz is -1"),
        (lambda d: d.update(version=3), "version 3 is newer"),
    ],
)
def test_a_malformed_plan_is_refused(tmp_path, saved, change, message):
    change(document := json.loads(saved))
    with pytest.raises(InputError, match=message):
        checks_of(tmp_path, case("chain-7-mixed")[0], document)


def test_the_command_exits_0_1_or_2(tmp_path, saved):
    (tmp_path / "net.json").write_text(json.dumps(CASES["chain-7-mixed"]["topology"]))
    alter_rate(false := json.loads(saved))
    for text, status in ((saved, 0), (json.dumps(false), 1), (saved[:-9], 2)):
        (tmp_path / "plan.json").write_text(text)
        done = ebitflow("verify", tmp_path / "net.json", tmp_path / "plan.json")
        assert (done.returncode, "FALSE" in done.stdout) == (status, status == 1)


@pytest.fixture(scope="module")
def decaying():
    topology = network(
        "AB BC CD", 2000, 0.95, memory_qubits=6, t1_s=0.5, t2_s=0.2, p_rotation=0.999
    )
    return topology, plan(topology, "A", "D", effort=0.03).to_json()


def test_stim_agrees_with_the_planner_on_memories_that_decay(tmp_path, decaying):
    topology, text = decaying
    assert '"purify"' in text and json.loads(text)["version"] == 2
    assert all(check.holds for check in checks_of(tmp_path, topology, json.loads(text)))


def test_stim_agrees_on_twirled_pairs_that_decay(tmp_path):
    topology = network("AB BC CD", 2000, memory_qubits=4, t2_s=0.1)
    document = json.loads(plan(topology, "A", "D", strategy="code", effort=0.03).to_json())
    assert document["protocols"] and all(c.holds for c in checks_of(tmp_path, topology, document))


@pytest.mark.parametrize(
    "hardware", [{"t2_s": 0.19}, {"t1_s": 0.45}, {"memory_qubits": 5}, {"tick_s": 0.01}]
)
def test_a_plan_is_false_on_worse_memories(tmp_path, decaying, hardware):
    given = {"memory_qubits": 6, "t1_s": 0.5, "t2_s": 0.2, "p_rotation": 0.999}
    worse = network("AB BC CD", 2000, 0.95, **given | hardware)
    assert not all(check.holds for check in checks_of(tmp_path, worse, json.loads(decaying[1])))


def test_a_plan_for_perfect_memories_is_false_on_ones_that_decay(tmp_path, saved):
    topology = case("chain-7-mixed", t2_s=1)[0]
    assert not all(check.holds for check in checks_of(tmp_path, topology, json.loads(saved)))


@pytest.mark.parametrize("measure", [None, "random"])
def test_a_plan_for_rules_is_false_where_a_node_that_needs_them_has_none(tmp_path, measure):
    def chain(ruled):
        nodes = [{"name": name, "hardware": {"rule_s": 1e-5}} for name in ruled]
        return load_topology(
            networks.document("AB BC", 2000, memory_qubits=2, t2_s=1) | {"nodes": nodes}
        )

    written = json.loads(plan(chain("ABC"), "A", "C", measure=measure, effort=0.02).to_json())

    def false_claims(ruled):
        return [c.subject for c in checks_of(tmp_path, chain(ruled), written) if not c.holds]

    assert false_claims("ABC") == []
    assert false_claims("AC") == ["reaction time"]
    assert false_claims("B") == ["reaction time"] * bool(measure)
