import json
import math

import pytest

from ebitflow import InputError, load_topology
from ebitflow.topology.native import write_native
from networks import random_document


def load(tmp_path, text, name="net.yaml"):
    (tmp_path / name).write_text(text)
    return load_topology(tmp_path / name)


def test_a_links_own_figures_override_the_profile(tmp_path):
    topology = load(
        tmp_path,
        """
        hardware: {profile: paper, f0: 0.95}
        nodes: [{name: Z, hardware: {eta: 0.9}}]
        links:
          - {a: A, b: B, length_km: 70}
          - {a: A, b: B, length_km: 70, rate_hz: 5, fidelity: 0.97}
          - {a: B, b: C, rate_hz: 1, errors: {x: 0.01, z: 0.04}}
        """,
    )
    first, parallel, biased = topology.links.values()
    assert list(topology.nodes) == ["Z", "A", "B", "C"]
    assert list(topology.links) == ["A-B", "A-B#2", "B-C"]
    assert (round(first.rate_hz), first.fidelity) == (2759, 0.95)
    assert (parallel.rate_hz, parallel.fidelity) == (5, 0.97)
    assert biased.state == (0.95, 0.01, 0, 0.04)
    assert [topology.nodes[name].hardware.eta for name in "ZA"] == [0.9, 0.995]


def test_memories_delays_and_measured_losses_are_read_and_written(tmp_path):
    topology = load(
        tmp_path,
        """
        hardware: {t1_s: 1, t2_s: 2, memory_qubits: 4}
        links:
          - {a: A, b: B, rate_per_qubit_hz: 10, delay_s: 0.001}
          - {a: B, b: C, loss_db: 10}
        """,
    )
    first, second = topology.links.values()
    assert (first.rate_hz, first.delay_s, second.rate_hz) == (40, 0.001, pytest.approx(1200))
    assert (topology.nodes["C"].hardware.t2_s, topology.warnings) == (2, ())
    again = load_topology(write_native(topology))
    assert (again.nodes, again.links) == (topology.nodes, topology.links)


def test_names_that_look_alike_get_a_warning(tmp_path):
    text = "links:\n- {a: A, b: Bonn, rate_hz: 1}\n- {a: BONN., b: C, rate_hz: 1}"
    assert "'Bonn' and 'BONN.' are read as two nodes" in load(tmp_path, text).warnings[0]


def test_names_stay_as_typed(tmp_path):
    text = "links:\n- {a: NO, b: 007, rate_hz: 1}\n- {a: 1e3, b: null, rate_hz: 1e3}"
    assert list(load(tmp_path, text).nodes) == ["NO", "007", "1e3", "null"]


@pytest.mark.parametrize("seed", range(5))
def test_what_is_written_reads_back_the_same(tmp_path, seed):
    document = random_document(seed, limited_memory=True)
    del document["nodes"][seed]["hardware"]
    topology = load_topology(document)
    again = load(tmp_path, json.dumps(write_native(topology)), "net.json")
    assert (again.nodes, again.links, again.timing) == (
        topology.nodes,
        topology.links,
        topology.timing,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "links: [{a: A, b: B, rate_hz: 1, fidelity: 98}]",
            r"link 1 \(A-B\): fidelity is 98; write a fraction",
        ),
        ("links: [{a: A, b: B, length_km: -1}]", "length_km is -1"),
        ("links: [{a: A, b: B, rate_hz: .nan}]", "rate_hz is '.nan'"),
        ("links: [{a: A, b: B, rate_hz: 1e999}]", "rate_hz is 1e999"),
        ('{"links": [{"a": "A", "b": "B", "rate_hz": NaN}]}', "rate_hz is 'NaN'"),
        ('{"links": [{"a": "A", "b": "B", "rate_hz": true}]}', "rate_hz is 'True'"),
        ("links: [{a: A, b: A, rate_hz: 1}]", "both ends are the same"),
        ("links: [{a: A, rate_hz: 1}]", "link 1: b is missing"),
        (
            "links: [{a: A, b: B, lenght_km: 1}]",
            "unknown key 'lenght_km'; did you mean 'length_km'",
        ),
        ("links: [{a: A, b: B, rate_hz: 1, rate_hz: 2}]", "line 1: the key 'rate_hz' stands twice"),
        ("links: [{a: A, b: B, rate_hz: 1, errors: [0.5, 0.5, 0.5]}]", "add up to more than 1"),
        (
            "hardware: {profile: fibre}\nlinks: []",
            "hardware: profile is 'fibre'; write one of fiber",
        ),
        ("hardware: {memory_qubits: 2.5}\nlinks: []", "write a whole number"),
        (
            "hardware: {t1_s: 1}\nnodes: [A, {name: B, hardware: {t2_s: 2.1}}]\nlinks: []",
            "node B: t2_s is 2.1, above twice t1_s",
        ),
        *(
            (template.replace("KEY", f"{key}: {value}"), f"{place}: {key} is '?{value}'?; write")
            for template, place, keys in (
                ("hardware: {KEY}\nlinks: []", "hardware", ("t1_s", "t2_s", "tick_s")),
                ("nodes: [{name: A, hardware: {KEY}}]\nlinks: []", r"node 1 \(A\)", ("t2_s",)),
                (
                    "links: [{a: A, b: B, length_km: 1, KEY}]",
                    r"link 1 \(A-B\)",
                    ("rate_per_qubit_hz", "delay_s", "loss_db"),
                ),
            )
            for key in keys
            for value in ("-1", ".nan", "NaN")
        ),
        ("nodes: [A, A]\nlinks: []", "node 2: another node is named 'A'"),
        ("version: 2\nlinks: []", "version 2 is newer"),
        ("links:\n  - {a: A]\n  - b", "line 2: not valid YAML"),
        ("links:\n\t- {a: A}", "line 2: not valid YAML: there is a tab"),
        ("- 1", "expected keys with values, found a list"),
        ("", "the file is empty"),
    ],
)
def test_bad_input_names_the_file_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(tmp_path, text)
    assert "net.yaml" in str(error.value)


def test_topohub_networks_go_by_node_name():
    topology = load_topology("topohub:topozoo/Surfnet")
    assert len(topology.nodes) == 50
    assert topology.links["Westerbork-Dwingeloo"].length_km == 16.15
    with pytest.raises(InputError, match="did you mean 'topozoo/Surfnet'"):
        load_topology("topohub:topozoo/surfnett")


@pytest.mark.parametrize("value", [-1e-6, math.nan, math.inf, "fast"])
def test_a_bad_rule_time_is_refused_with_its_place(value):
    with pytest.raises(InputError, match=r"hardware: rule_s is .*; write seconds"):
        load_topology({"hardware": {"rule_s": value}, "links": []})
    with pytest.raises(InputError, match=r"node 1 \(A\): rule_s is .*; write seconds"):
        load_topology({"nodes": [{"name": "A", "hardware": {"rule_s": value}}], "links": []})


def test_a_node_without_rules_is_written_back_without_them():
    nodes = [{"name": name, "hardware": {"rule_s": 0}} for name in "AB"] + ["C"]
    topology = load_topology({"nodes": nodes, "links": []})
    again = load_topology(write_native(topology))
    assert [node.hardware.rule_s for node in again.nodes.values()] == [0, 0, None]
