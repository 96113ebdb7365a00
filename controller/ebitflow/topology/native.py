"""The native format, read and written."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ebitflow.physics.hardware import Hardware
from ebitflow.physics.profiles import PROFILES
from ebitflow.physics.states import is_werner
from ebitflow.reading import fields
from ebitflow.reading.fields import FRACTION, fault
from ebitflow.topology.draft import (
    COORDINATE,
    LINK_FIGURES,
    NODE_FIGURES,
    PROFILE_FIGURES,
    TIMING_FIGURES,
    Draft,
    DraftLink,
    DraftNode,
    check_size,
)
from ebitflow.topology.model import Link, Node, Topology

FORMAT_VERSION = 1

_NETWORK_FIGURES = NODE_FIGURES | TIMING_FIGURES | PROFILE_FIGURES


def read_native(document: object, name: str) -> Draft:
    top = fields.mapping(document, name)
    fields.check_version(top, FORMAT_VERSION, name)
    fields.mapping(top, name, ("version", "hardware", "nodes", "links"))
    place = f"{name}, hardware"
    hardware = fields.mapping(top.get("hardware") or {}, place, ["profile", *_NETWORK_FIGURES])
    draft = Draft(name, figures=fields.numbers(hardware, _NETWORK_FIGURES, place), is_native=True)
    if "profile" in hardware:
        draft.profile = fields.choice(hardware["profile"], "profile", PROFILES, place)
    nodes = fields.sequence(top.get("nodes") or [], "nodes", name)
    links = fields.sequence(fields.required(top, "links", name), "links", name)
    check_size(name, len(nodes), len(links))
    seen = set()
    for number, entry in enumerate(nodes, 1):
        node = _read_node(entry, f"{name}, node {number}")
        if node.name in seen:
            raise fault(f"{name}, node {number}", f"another node is named {node.name!r}")
        seen.add(node.name)
        draft.nodes.append(node)
    draft.links = [_read_link(link, f"{name}, link {n}") for n, link in enumerate(links, 1)]
    return draft


def _read_node(entry: object, place: str) -> DraftNode:
    if isinstance(entry, str):
        return DraftNode(fields.name(entry, "name", place))
    node = fields.mapping(entry, place, ("name", "position", "hardware"))
    name = fields.name(fields.required(node, "name", place), "name", place)
    place = f"{place} ({name})"
    position = None
    if not fields.is_absent(node.get("position")):
        x, y = fields.sequence(node["position"], "position", place, 2)
        position = (
            fields.number(x, "position", COORDINATE, place),
            fields.number(y, "position", COORDINATE, place),
        )
    hardware = fields.mapping(node.get("hardware") or {}, f"{place}, hardware", NODE_FIGURES)
    return DraftNode(name, position, fields.numbers(hardware, NODE_FIGURES, place))


def _read_link(entry: object, place: str) -> DraftLink:
    link = fields.mapping(entry, place)
    if isinstance(link.get("a"), str) and isinstance(link.get("b"), str):
        place = (
            f"{place} ({fields.name(link['a'], 'a', place)}-{fields.name(link['b'], 'b', place)})"
        )
    fields.mapping(link, place, ["a", "b", "id", "errors", *LINK_FIGURES])
    a, b = (fields.name(fields.required(link, end, place), end, place) for end in "ab")
    figures = fields.numbers(link, LINK_FIGURES, place)
    errors = None
    if not fields.is_absent(given := link.get("errors")):
        if isinstance(given, Mapping):
            by_axis = fields.mapping(given, f"{place}, errors", ("x", "y", "z"))
            given = [by_axis.get(axis, 0) for axis in "xyz"]
        x, y, z = (
            fields.number(error, "an error rate", FRACTION, place)
            for error in fields.sequence(given, "errors", place, 3)
        )
        errors = (x, y, z)
    link_id = fields.link_id(link["id"], "id", place) if "id" in link else None
    return DraftLink(place, a, b, figures, errors, link_id)


def write_native(topology: Topology) -> dict[str, Any]:
    """A document that reads back as the same network. Every link states its rate and fidelity."""
    all_hardware = [node.hardware for node in topology.nodes.values()]
    usual = Counter(all_hardware).most_common(1)[0][0]
    figures = asdict(topology.profile) | asdict(topology.timing) | asdict(usual)
    # A node cannot undo a network-wide limit, so that is stated only if all have one.
    for key in ("memory_qubits", "t1_s", "t2_s", "rule_s"):
        if any(getattr(hardware, key) is None for hardware in all_hardware):
            del figures[key]
    figures = {key: value for key, value in figures.items() if value is not None}
    return {
        "version": FORMAT_VERSION,
        "hardware": {"profile": figures.pop("name"), **figures},
        "nodes": [_write_node(node, figures) for node in topology.nodes.values()],
        "links": [_write_link(link) for link in topology.links.values()],
    }


def _write_node(node: Node, usual: Mapping[str, object]) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": node.name}
    if node.position is not None:
        entry["position"] = list(node.position)
    figures = {key: getattr(node.hardware, key) for key in Hardware.__slots__}
    if own := {key: value for key, value in figures.items() if value != usual.get(key)}:
        entry["hardware"] = own
    return entry


def _write_link(link: Link) -> dict[str, Any]:
    entry: dict[str, Any] = {"a": link.a, "b": link.b, "id": link.id}
    for key in ("length_km", "rate_per_qubit_hz", "delay_s"):
        if (value := getattr(link, key)) is not None:
            entry[key] = value
    entry |= {"rate_hz": link.rate_hz, "fidelity": link.fidelity}
    if not is_werner(link.state):
        entry["errors"] = dict(zip("xyz", link.state[1:], strict=True))
    return entry
