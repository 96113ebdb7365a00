"""GML. NetworkX's reader rejects most of the Zoo, for repeated labels and parallel edges."""

import html
import re

from ebitflow.reading import fields
from ebitflow.reading.fields import fault
from ebitflow.reading.text import MAX_NESTING, too_deep
from ebitflow.topology.draft import Draft
from ebitflow.topology.readers.graphs import Edge, read_graph

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]]|[^\s\[\]"]+|"')
_Block = list[tuple[str, "str | _Block"]]


def _parse(text: str, name: str) -> _Block:
    stack: list[_Block] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.startswith("#"):
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and token[0] not in '[]"':
            key = token.casefold()
        elif key is not None and token == "[":
            block: _Block = []
            stack[-1].append((key, block))
            stack.append(block)
            key = None
            if len(stack) > MAX_NESTING:
                raise too_deep(name)
        elif key is not None and token not in ("]", '"'):
            stack[-1].append((key, html.unescape(token.strip('"'))))
            key = None
        else:
            line = text.count("\n", 0, match.start()) + 1
            raise fault(f"{name}, line {line}", f"not valid GML: {token[:40]} is out of place")
    if len(stack) > 1 or key is not None:
        raise fault(name, "not valid GML: it ends early")
    return stack[0]


def _blocks(parent: _Block, kind: str) -> list[_Block]:
    return [value for key, value in parent if key == kind and isinstance(value, list)]


def read_gml(text: str, name: str) -> Draft:
    graphs = _blocks(_parse(text, name), "graph")
    if len(graphs) != 1:
        raise fault(name, f"it holds {len(graphs)} graphs; write one")

    def flat(block: _Block) -> dict[str, str]:
        return {key: value for key, value in block if isinstance(value, str)}

    nodes, edges = [], []
    for number, node in enumerate(map(flat, _blocks(graphs[0], "node")), 1):
        nodes.append((fields.required(node, "id", f"{name}, node {number}"), node))
    for number, edge in enumerate(map(flat, _blocks(graphs[0], "edge")), 1):
        place = f"{name}, edge {number}"
        source, target = (fields.required(edge, end, place) for end in ("source", "target"))
        edges.append(Edge(place, source, target, edge))
    return read_graph(name, nodes, edges, directed=flat(graphs[0]).get("directed") == "1")
