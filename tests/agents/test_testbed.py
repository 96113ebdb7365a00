"""The testbed's single operations against the density-matrix figures."""

import json
import math
from collections import Counter
from pathlib import Path

import pytest

from ebitflow_agent.drivers import SWAP_FAILED, Batch, Gate, Handover
from ebitflow_agent.testbed.spec import LinkSpec, NetworkSpec, NodeSpec
from ebitflow_agent.testbed.world import World
from ebitflow_api.messages.audit import delivered

DENSITY_MATRICES = json.loads((Path(__file__).parents[1] / "data/operations.json").read_text())
PAIRS = 10_000


def world(links, p1=1, p2=1, eta=1, swap_success=1, memory_qubits=None):
    node = NodeSpec(p1, p2, eta, 1, swap_success, 10, memory_qubits)
    specs = {key: LinkSpec((key[0], key[1]), 1e6, tuple(state[1:])) for key, state in links.items()}
    return World(NetworkSpec(dict.fromkeys("ABC", node), specs, 0.02), seed=1)


def generate(lab, link, now_s=0):
    lab.execute(link[0], Batch(generate={link: PAIRS}), now_s)
    return [lab.execute(end, Batch(), now_s + 1).heralds[0].qubits for end in link[:2]]


def hand_over(lab, qubits_by_node, now_s=3):
    for node, qubits in qubits_by_node.items():
        lab.execute(
            node, Batch(handovers=[Handover(q, n, "r", "p") for n, q in enumerate(qubits)]), now_s
        )
    return lab.ledger.tallies["r", "p"]


def assert_drawn_from(counts, probabilities):
    total = sum(counts)
    for count, p in zip(counts, probabilities, strict=True):
        assert abs(count - total * p) <= 4.5 * math.sqrt(total * p * (1 - p)) + 1


@pytest.mark.parametrize("row", DENSITY_MATRICES[1::3])
def test_swaps_draw_the_right_errors(row):
    lab = world({"AB": row["first"], "BC": row["second"]}, row["p1"], row["p2"], row["eta"])
    (a, left), (right, c) = generate(lab, "AB"), generate(lab, "BC", 1)
    outcomes = lab.execute("B", Batch(swaps=list(zip(left, right, strict=True))), 2).swaps
    lab.execute("C", Batch(gates=[(q, Gate(o)) for q, o in zip(c, outcomes, strict=True) if o]), 2)
    assert_drawn_from(hand_over(lab, {"A": a, "C": c}), row["swapped"])


@pytest.mark.parametrize("row", DENSITY_MATRICES[2::3])
def test_purifications_draw_the_right_errors(row):
    lab = world({"AB": row["first"], "AB2": row["second"]}, row["p1"], row["p2"], row["eta"])
    kept, spent = generate(lab, "AB"), generate(lab, "AB2", 1)
    a, b = (
        lab.execute(node, Batch(purifications=list(zip(k, s, strict=True))), 2).purifications
        for node, k, s in zip("AB", kept, spent, strict=True)
    )
    passed = [n for n in range(PAIRS) if a[n] == b[n]]
    success = row["purify_success"]
    assert_drawn_from([len(passed), PAIRS - len(passed)], [success, 1 - success])
    survivors = {node: [qubits[n] for n in passed] for node, qubits in zip("AB", kept, strict=True)}
    assert_drawn_from(hand_over(lab, survivors), row["purified"])


@pytest.mark.parametrize("rotation", ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"])
def test_a_rotation_at_both_ends_permutes_the_errors(rotation):
    state = dict(zip("IXYZ", (0.4, 0.1, 0.2, 0.3), strict=True))
    lab = world({"AB": list(state.values())})
    a, b = generate(lab, "AB")
    lab.execute("B", Batch(gates=[(qubit, Gate[rotation]) for qubit in b]), 2)
    lab.execute("A", Batch(gates=[(qubit, Gate[rotation + "_CONJUGATE"]) for qubit in a]), 2)
    assert_drawn_from(hand_over(lab, {"A": a, "B": b}), [state[e] for e in "I" + rotation])


@pytest.mark.parametrize("fault", ["one-sided rotation", "wrong partner", "expiry"])
def test_mistreated_pairs_are_fully_mixed(fault):
    lab = world({"AB": (1, 0, 0, 0)})
    a, b = generate(lab, "AB")
    if fault == "one-sided rotation":
        lab.execute("B", Batch(gates=[(qubit, Gate.ZXY) for qubit in b]), 2)
    ends = {"A": a, "B": b[::-1] if fault == "wrong partner" else b}
    assert_drawn_from(hand_over(lab, ends, 12 if fault == "expiry" else 3), [0.25] * 4)
    assert (lab.ledger.misdelivered > 0) == (fault == "wrong partner")


def test_linear_optics_swaps_fail_half_the_time():
    lab = world({"AB": (1, 0, 0, 0), "BC": (1, 0, 0, 0)}, swap_success=0.5)
    (_, left), (right, _) = generate(lab, "AB"), generate(lab, "BC", 1)
    seen = Counter(lab.execute("B", Batch(swaps=list(zip(left, right, strict=True))), 2).swaps)
    assert_drawn_from([seen[o] for o in (SWAP_FAILED, 0, 1, 2, 3)], [0.5] + [0.125] * 4)


def test_a_full_memory_stores_no_more():
    assert len(generate(world({"AB": (1, 0, 0, 0)}, memory_qubits=7), "AB")[0]) == 7


def test_delivered_bits_are_the_hashing_bound_of_each_protocol():
    result = delivered([(1000, 0, 0, 0), (500, 500, 0, 0)])
    assert (result.pairs, result.fidelity, result.bits) == (2000, 0.75, 1000)
