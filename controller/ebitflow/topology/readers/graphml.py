"""GraphML. NetworkX's reader merges parallel edges that share an id, as the Zoo's do."""

import io
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from ebitflow.reading.fields import fault
from ebitflow.reading.text import MAX_NESTING, too_deep
from ebitflow.topology.draft import Draft
from ebitflow.topology.readers.graphs import Edge, read_graph


def _parse(text: str, name: str) -> Element:
    """Returns the root, with namespaces stripped from all tags."""
    # The text is decoded already, so what its declaration says of the encoding no longer holds.
    text = text.lstrip()
    text = text.partition("?>")[2] if text.startswith("<?xml") else text
    depth = 0
    try:
        for event, element in (parser := iterparse(io.StringIO(text), ("start", "end"))):
            element.tag = element.tag.rpartition("}")[2]
            depth += 1 if event == "start" else -1
            if depth > MAX_NESTING:
                raise too_deep(name)
    except ParseError as error:
        raise fault(name, f"not valid XML: {error}") from None
    except DefusedXmlException:
        raise fault(name, "XML entities are not allowed; write their text out") from None
    root: Element = parser.root
    return root


def read_graphml(text: str, name: str) -> Draft:
    root = _parse(text, name)
    graphs = root.findall("graph")
    if root.tag != "graphml" or len(graphs) != 1:
        raise fault(name, "expected a graphml element with one graph")
    if root.find(".//hyperedge") is not None:
        raise fault(name, "it has a hyperedge, but a link joins two nodes")
    keys = {key.get("id"): key.get("attr.name", key.get("id", "")) for key in root.findall("key")}

    defaults = {
        kind: {
            keys[key.get("id")]: "".join(default.itertext())
            for key in root.findall("key")
            if key.get("for", "all") in (kind, "all")
            and (default := key.find("default")) is not None
        }
        for kind in ("node", "edge")
    }

    def attributes(element: Element) -> dict[str, str]:
        own = {
            keys.get(d.get("key"), d.get("key", "")): "".join(d.itertext())
            for d in element.findall("data")
        }
        return defaults[element.tag] | own

    nodes = [((node.get("id") or "").strip(), attributes(node)) for node in graphs[0].iter("node")]
    edges = [
        Edge(
            f"{name}, edge {number}",
            edge.get("source", "").strip(),
            edge.get("target", "").strip(),
            attributes(edge),
        )
        for number, edge in enumerate(graphs[0].iter("edge"), 1)
    ]
    return read_graph(name, nodes, edges, directed=graphs[0].get("edgedefault") == "directed")
