"""Turns nodes and edges with attributes, from whatever format, into a draft."""

import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ebitflow.reading import fields
from ebitflow.reading.fields import Range, fault
from ebitflow.topology.draft import (
    LINK_FIGURES,
    NODE_FIGURES,
    PROFILE_FIGURES,
    TIMING_FIGURES,
    Draft,
    DraftLink,
    DraftNode,
    UniqueNames,
    check_size,
)
from ebitflow.topology.readers import units
from ebitflow.topology.readers.attributes import Attributes, FigureReader, as_number
from ebitflow.topology.readers.columns import UNITS, Columns, folded
from ebitflow.topology.readers.geography import (
    DEGREES,
    Point,
    drawn_at,
    great_circle_km,
    may_be_degrees,
)
from ebitflow.topology.readers.units import Span
from ebitflow.topology.reverses import merge_reverses

# On a link, eta is more often a transmissivity, and p1 and p2 ports.
_ENDS_FIGURES = {key: NODE_FIGURES[key] for key in NODE_FIGURES if key not in ("p1", "p2", "eta")}
EDGE_FIGURES = {
    **LINK_FIGURES,
    **_ENDS_FIGURES,
    "extra_loss_db": LINK_FIGURES["loss_db"],
    "transmission": Range(1e-100, 1, "a fraction above 0, such as 0.1"),
}
_NETWORK_FIGURES = {
    **NODE_FIGURES,
    **TIMING_FIGURES,
    **PROFILE_FIGURES,
    "fidelity": PROFILE_FIGURES["f0"],
}
_DEGREES_CRS = re.compile(r"4326|wgs ?84$|crs ?84|longlat", re.IGNORECASE)
_LEAST_GRID_M = 1e5
"""Map grids such as UTM have coordinates this large, and drawings do not."""


class Edge(NamedTuple):
    place: str
    source: Hashable
    target: Hashable
    attributes: Attributes
    one_way: bool = False
    route_km: float | None = None
    """Along its line on a map."""


@dataclass
class Graph:
    """What a file holds, before any attribute has a meaning."""

    name: str
    nodes: list[tuple[Hashable, Attributes]]
    edges: list[Edge]
    attributes: Attributes = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    """The parts of the file that are not in here."""

    def add_named_nodes(self) -> None:
        """For formats in which an edge is enough to make its ends exist."""
        listed = {key for key, _ in self.nodes}
        ends = dict.fromkeys(end for edge in self.edges for end in (edge.source, edge.target))
        self.nodes += [(end, {}) for end in ends if end not in listed]


def lowered(attributes: Attributes) -> dict[str, object]:
    return {heading.casefold(): value for heading, value in attributes.items()}


def is_true(value: object) -> bool:
    return isinstance(value, str | int) and str(value).strip().casefold() in ("true", "1")


def read_graph(graph: Graph, columns: Columns, *, has_default_length: bool) -> Draft:
    check_size(graph.name, len(graph.nodes), len(graph.edges))
    reader = _Reader(graph, columns)
    reader.read_nodes()
    reader.read_links(has_default_length=has_default_length)
    reader.read_network()
    columns.check_found(graph.name)
    return reader.draft


class _Reader:
    def __init__(self, graph: Graph, columns: Columns) -> None:
        self._graph, self._columns = graph, columns
        self.draft = Draft(graph.name, warnings=list(graph.warnings))
        self._nodes: dict[Hashable, DraftNode] = {}
        self._on_earth: set[Hashable] = set()

    def read_network(self) -> None:
        attributes, structure = self._graph.attributes, ("name", "crs", "directed", "multigraph")
        units.settle_units(self.draft, self._columns, [attributes], [None])
        reader = FigureReader(self._columns, _NETWORK_FIGURES, structure)
        self.draft.figures = figures = reader.read(attributes, self.draft.name)
        if "fidelity" in figures:
            figures.setdefault("f0", figures.pop("fidelity"))
        reader.report(self.draft)
        self.draft.ignore(self._graph.ignored)

    def read_nodes(self) -> None:
        name, nodes = self._graph.name, self._graph.nodes
        headings = dict.fromkeys(heading for _, attributes in nodes for heading in attributes)
        naming = ["label", "name"]
        if self._columns.is_taken("name"):
            naming = [h.casefold() for h in headings if self._columns.meaning(h) == "name"]
        structure = {*naming, "id", "x", "y", "pos", "position"}
        reader = FigureReader(self._columns, NODE_FIGURES | DEGREES, structure)
        labels = [
            _label(key, lowered(attributes), naming, f"{name}, node {number}")
            for number, (key, attributes) in enumerate(nodes, 1)
        ]
        crs = lowered(self._graph.attributes).get("crs")
        is_map = isinstance(crs, str) and _DEGREES_CRS.search(crs)
        unique = UniqueNames(set(labels))
        for (key, attributes), label in zip(nodes, labels, strict=True):
            place = f"{name}, node {key} ({label})"
            if key in self._nodes:
                raise fault(place, "another node has the same id")
            if (own := unique.take(label)) != label:
                self.draft.warnings.append(f"{place}: the name is taken, so it is called {own!r}")
            figures = reader.read(attributes, place)
            east, north = (figures.pop(axis, None) for axis in DEGREES)
            position = drawn_at(lowered(attributes)) if attributes else None
            if east is not None and north is not None:
                position = (east, north)
                self._on_earth.add(key)
            elif is_map and position and may_be_degrees([position]):
                self._on_earth.add(key)
            self._nodes[key] = DraftNode(own, position, figures)
        reader.report(self.draft)

    def read_links(self, *, has_default_length: bool) -> None:
        draft, edges = self.draft, self._graph.edges
        for edge in edges:
            for end in (edge.source, edge.target):
                if end not in self._nodes:
                    raise fault(edge.place, f"no node has the id {fields.shown(end)}")
        attributes, spans = self._with_length_units(), self._spans()
        if not any(span and span.is_sure for span in spans):
            units.guess_lengths(
                draft, self._columns, attributes, trusts_weight=not has_default_length
            )
        units.settle_units(draft, self._columns, attributes, spans)
        reader = FigureReader(self._columns, EDGE_FIGURES)
        mapped_km: dict[str, float] = {}
        hardware: dict[Hashable, dict[str, float]] = {}
        for edge, own, span in zip(edges, attributes, spans, strict=True):
            a, b = self._nodes[edge.source].name, self._nodes[edge.target].name
            place = f"{edge.place} ({a}-{b})"
            figures = reader.read(own, place)
            if a == b:
                draft.warnings.append(f"{place}: left out, because both ends are the same node")
                continue
            for key in [key for key in figures if key in _ENDS_FIGURES]:
                figure, worse = figures.pop(key), max if key in ("gate_s", "rule_s") else min
                for end in (edge.source, edge.target):
                    held = hardware.setdefault(end, {})
                    held[key] = worse(held.get(key, figure), figure)
            if "transmission" in figures:
                figures.setdefault("loss_db", -10 * math.log10(figures.pop("transmission")))
            if span and span.is_sure:
                mapped_km[place] = span.km
            draft.links.append(DraftLink(place, a, b, figures, one_way=edge.one_way))
        merge_reverses(draft)
        units.apply_coordinates(draft, mapped_km)
        reader.report(draft)
        self._finish_nodes(hardware)

    def _finish_nodes(self, from_links: Mapping[Hashable, Mapping[str, float]]) -> None:
        """A table of links has no other place for the nodes' hardware."""
        for key, figures in from_links.items():
            node = self._nodes[key]
            self._nodes[key] = replace(node, figures={**figures, **node.figures})
        if keys := dict.fromkeys(key for figures in from_links.values() for key in figures):
            self.draft.warn(
                f"links state {', '.join(keys)}, so each node that states none got the worst "
                "figure among its links"
            )
        self.draft.nodes = list(self._nodes.values())

    def _with_length_units(self) -> list[Attributes]:
        """Moves a unit that has a column of its own to the length beside it."""
        links = [edge.attributes for edge in self._graph.edges]
        headings = dict.fromkeys(heading for link in links for heading in link)
        meanings = {heading: self._columns.meaning(heading) for heading in headings}
        lengths = [heading for heading, meaning in meanings.items() if meaning == "length_km"]
        for heading in (h for h, meaning in meanings.items() if meaning == "length_unit"):
            for index, link in enumerate(links):
                unit = link.get(heading)
                if isinstance(unit, str) and folded(unit) in UNITS["length_km"]:
                    stated = {h: f"{link[h]} {unit}" for h in lengths if as_number(link.get(h))}
                    links[index] = {h: stated.get(h, v) for h, v in link.items() if h != heading}
        return links

    def _spans(self) -> list[Span | None]:
        points: dict[Hashable, Point] = {
            key: node.position for key, node in self._nodes.items() if node.position
        }
        is_degrees = may_be_degrees(points.values())
        is_grid = all(max(map(abs, point)) > _LEAST_GRID_M for point in points.values())

        def span(edge: Edge) -> Span | None:
            if edge.route_km is not None:
                return Span(edge.route_km, is_sure=True)
            if edge.source not in points or edge.target not in points:
                return None
            ends = points[edge.source], points[edge.target]
            is_sure = edge.source in self._on_earth and edge.target in self._on_earth
            if is_sure or is_degrees:
                return Span(great_circle_km(*ends), is_sure)
            return Span(math.dist(*ends) / 1000, is_sure=False) if is_grid else None

        return [span(edge) for edge in self._graph.edges]


def _label(key: Hashable, attributes: Attributes, naming: list[str], place: str) -> str:
    given = (attributes.get(heading) for heading in naming)
    names = (str(value) for value in given if isinstance(value, str | int))
    # Nan is a town, and NaN what pandas and igraph write for no name.
    label = next((name for name in names if name.strip() not in ("", "NaN", "nan")), str(key))
    return fields.name(label, "its name", place)
