"""Node-link JSON, as NetworkX and TopoHub write it, and NetworkX's graphs themselves."""

from collections.abc import Hashable, Mapping
from typing import Any

from ebitflow.reading import fields
from ebitflow.reading.fields import fault
from ebitflow.topology.draft import Draft
from ebitflow.topology.readers.graphs import Edge, read_graph


def is_node_link(document: Mapping[str, object]) -> bool:
    """The native format has `nodes` and `links` too, but its nodes have no ids."""
    nodes = document.get("nodes")
    first = nodes[0] if isinstance(nodes, list) and nodes else None
    has_ids = isinstance(first, Mapping) and "id" in first
    links = document.get("links")
    is_native = isinstance(links, list) and any(
        isinstance(k, Mapping) and "a" in k for k in links[:1]
    )
    return not is_native and (has_ids or {"directed", "multigraph"} <= document.keys())


def _id(entry: Mapping[str, object], key: str, place: str) -> Hashable:
    value = fields.required(entry, key, place)
    # NetworkX writes a tuple, such as a grid's node, as a list.
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str | int | float) for part in parts) or len(parts) > 8:
        raise fault(place, f"{key} is {fields.shown(value)}; write a name or a number")
    return f"({', '.join(map(str, parts))})" if isinstance(value, list) else str(value).strip()


def read_node_link(document: Mapping[str, object], name: str) -> Draft:
    nodes, edges = [], []
    for number, entry in enumerate(fields.sequence(document.get("nodes"), "nodes", name), 1):
        node = fields.mapping(entry, place := f"{name}, node {number}")
        nodes.append((_id(node, "id", place), node))
    key = "links" if "links" in document else "edges"
    for number, entry in enumerate(fields.sequence(document.get(key), key, name), 1):
        edge = fields.mapping(entry, place := f"{name}, link {number}")
        # TopoHub's dist is in kilometres, however long.
        attributes = {"dist_km" if key == "dist" else key: value for key, value in edge.items()}
        edges.append(
            Edge(place, _id(edge, "source", place), _id(edge, "target", place), attributes)
        )
    return read_graph(name, nodes, edges, directed=document.get("directed") in (True, "true"))


def read_networkx(graph: Any) -> Draft:
    name = str(graph.name or "graph")
    edges = (
        Edge(f"{name}, link {number}", *edge)
        for number, edge in enumerate(graph.edges(data=True), 1)
    )
    # Callers name nodes by their keys, so a label attribute must not replace those.
    nodes = ((key, {**attributes, "label": str(key)}) for key, attributes in graph.nodes(data=True))
    return read_graph(name, nodes, edges, directed=graph.is_directed())
