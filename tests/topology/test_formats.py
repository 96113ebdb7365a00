import codecs
import json

import networkx as nx
import pytest

from ebitflow import InputError, load_topology
from ebitflow.topology.layout import layout
from ebitflow.topology.readers.hub import hub_names
from read_networks import lengths

TABLE = "source,target,length_km\nKöln,Bonn,25.5\nBonn,NO,1200\n"
EXPECTED = [("Köln", "Bonn", 25.5), ("Bonn", "NO", 1200)]

GML = """Creator "me" graph [ # a comment
  node [ id 0 label "K&ouml;ln" Latitude 0 Longitude 0 graphics [ x 1 ] ]
  node [ id 1 label "Twin" Latitude 0 Longitude 1 ]
  node [ id 2 label "Twin" Latitude 0 Longitude 1.0 ]
  node [ id 3 label "Nowhere" ]
  edge [ source 0 target 1 ] edge [ source 0 target 1 ] edge [ source 1 target 2 ]
  edge [ source 2 target 3 ] edge [ source 0 target 0 ] edge [ source 0 target 3 length_m 1500 ]
]"""


def as_graphml(gml):
    graph = nx.parse_gml(
        gml.replace("graph [", "graph [ multigraph 1").replace("graphics [ x 1 ]", ""), label="id"
    )
    return '<?xml version="1.0" encoding="utf-8"?>' + "\n".join(nx.generate_graphml(graph))


@pytest.mark.parametrize("name", ["zoo.gml", "zoo.graphml"])
def test_zoo_files_keep_parallel_links_and_say_what_changed(load, name):
    text = GML if name.endswith(".gml") else as_graphml(GML)
    topology = load(name, text)
    # A degree of the equator is 111.19 km.
    expected = [("Köln", "Nowhere", 1.5), *[("Köln", "Twin", 111.19)] * 2, ("Twin", "Twin#2", 0)]
    assert sorted(lengths(topology)) == expected
    for words in ("called 'Twin#2'", "(Twin#2-Nowhere): left out", "(Köln-Köln): left out"):
        assert any(words in warning for warning in topology.warnings)
    assert ("Twin#2", "Nowhere", 7) in lengths(load(name, text, default_length_km=7))
    assert len(set(layout(topology).values())) == 3


def test_networkx_graphs_and_their_json_agree(load):
    graph = nx.MultiDiGraph()
    graph.add_edges_from([((0, 1), 2), (2, (0, 1)), (2, (0, 1))], distance=9, fidelity=0.9)
    for key in ("links", "edges"):
        from_file = load("g.json", json.dumps(nx.node_link_data(graph, edges=key)))
        assert from_file.links == load_topology(graph).links
        assert lengths(from_file) == [("(0, 1)", "2", 9), ("2", "(0, 1)", 9)]


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        codecs.BOM_UTF16_BE + TABLE.replace(",", "\t").encode("utf-16-be"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace("ö", "o\u0308"),
        "Our fibres, 2026\n\n" + TABLE.replace("\n", "\n,,\n"),
        "sep=;\nFrom;TO;Distance\nKöln;Bonn;25,5\nBonn;NO;1.200\n",
        'Note,Node 1,Node 2,Length (m)\nx, Köln , Bonn ,"25,500.0"\n,Bonn,NO,1 200 000\n',
        "a|b|km\nKöln|Bonn|25.5 km\nBonn|NO|1.2e3",
    ],
)
def test_tables_read_the_same_however_they_were_saved(load, content):
    assert lengths(load("links.csv", content)) == EXPECTED


def test_another_code_page_can_be_named(load):
    content = "a,b,km\nŁódź,Kraków,5".encode("cp1250")
    with pytest.raises(InputError, match=r"line 2: .* code page cannot be told"):
        load("links.csv", content)
    assert list(load("links.csv", content, encoding="cp1250").nodes) == ["Łódź", "Kraków"]


BOMB = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 9}">' for n in range(12))
ALIASES = "".join(f"  - &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(25))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'a,b,km\nX,Y,"1,200"', "line 2: 1,200 may have a decimal mark or a thousands"),
        ("a.csv", "a;b;km\nX;Y;1,5\nY;Z;2.5", "different decimal marks"),
        ("a.csv", "a,b,km\nX,Y,25,5", "line 2: it has more cells than the header"),
        ("a.csv", "from,source,to,km\nX,Y,Z,1", "from and source mean the same"),
        ("a.csv", "a,b,length,distance\nX,Y,1,2", "disagree on length_km"),
        ("a.csv", "a,b,distance\nX,Y,25000", "may be metres"),
        ("a.csv", "Von,Nach,Weg\nB,C,30", "needs a header.* --column source=NAME"),
        ("a.csv", "a,b,km\nX,Y,far", r"line 2 \(X-Y\): km is 'far'"),
        ("a.csv", b"PK\x03\x04", "save it as CSV"),
        (
            "a.gml",
            "graph [ node [ id 0 ] edge [ source 0 target 9 ] ]",
            "edge 1: no node has the id 9",
        ),
        ("a.gml", "graph [ node [ id 0 ", "ends early"),
        ("a.graphml", "<graphml><graph>", "not valid XML"),
        ("a.gml", "graph [ " * 99, "nested deeper"),
        ("a.graphml", "<a>" * 99, "nested deeper"),
        ("a.json", "[" * 99 + "]" * 99, "nested deeper"),
        ("a.json", "[" * 9999, "nested deeper"),
        ("a.yaml", "[" * 99 + "]" * 99, "nested deeper"),
        ("a.graphml", f'<!DOCTYPE g [<!ENTITY e0 "x">{BOMB}]><graphml>&e12;</graphml>', "entities"),
        ("a.yaml", f"nodes:\n  - &a0 A\n{ALIASES}links: []", "node 2: expected keys with values"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_doubtful_or_dangerous_files_are_refused_with_the_cause(load, name, content, message):
    with pytest.raises(InputError, match=message):
        load(name, content)


def test_a_huge_file_is_refused(load):
    with pytest.raises(InputError, match="over the limit of 32 MB"):
        load("a.csv", b" " * (33 * 2**20))


@pytest.mark.slow
def test_every_zoo_and_sndlib_network_loads():
    names = [name for name in hub_names() if name.startswith(("topozoo", "sndlib"))]
    assert len(names) >= 229
    assert all(load_topology(f"topohub:{name}").links for name in names)
