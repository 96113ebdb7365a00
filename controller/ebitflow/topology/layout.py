"""Where to draw each node."""

import math

import networkx as nx
import numpy as np

from ebitflow.topology.model import Topology

Point = tuple[float, float]

_PIVOTS = 30
_FEW_NODES = 300


def layout(topology: Topology) -> dict[str, Point]:
    """Positions as given, with the others placed by their links. North is up; any scale."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(topology.nodes)
    graph.add_edges_from(link.ends for link in topology.links.values())
    placed = {name: node.position for name, node in topology.nodes.items() if node.position}
    if len(set(placed.values())) < 2:
        return _by_hops(graph)
    xs, ys = np.array(list(placed.values())).T
    if np.abs(xs).max() <= 360 and np.abs(ys).max() <= 90:
        # These may be degrees, of which an eastward one is the shorter.
        squeeze = math.cos(math.radians(ys.mean()))
        placed = {name: (x * squeeze, y) for name, (x, y) in placed.items()}
    reach = 0.04 * max(np.ptp(xs), np.ptp(ys))
    corner = (min(x for x, _ in placed.values()), float(ys.min()))
    reached = [node for layer in nx.bfs_layers(graph, list(placed)) for node in layer]
    for number, name in enumerate(dict.fromkeys([*reached, *graph])):
        if name not in placed:
            x, y = np.mean(
                [placed[other] for other in graph[name] if other in placed] or [corner], axis=0
            )
            angle = 2.4 * number
            placed[name] = (float(x + reach * math.cos(angle)), float(y + reach * math.sin(angle)))
    return placed


def _by_hops(graph: "nx.Graph[str]") -> dict[str, Point]:
    """Scales the hop counts from a few far-flung nodes down to two dimensions."""
    names, columns = list(graph), []
    nearest = np.full(len(names), np.inf)
    for _ in range(_PIVOTS):
        hops = nx.single_source_shortest_path_length(graph, names[int(nearest.argmax())])
        apart = max(hops.values()) + 2
        columns.append(np.array([hops.get(name, apart) for name in names], float))
        nearest = np.minimum(nearest, columns[-1])
    squares = np.array(columns).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.zeros((len(names), 2))
    points[:, : len(sizes[:2])] = vectors[:, :2] * np.sqrt(sizes[:2])
    points /= np.abs(points).max() or 1
    if len(names) <= _FEW_NODES and len(graph.edges) >= len(names):
        # Nodes with the same hop counts lie on one spot until springs push them apart.
        points += np.random.default_rng(0).normal(0, 0.02, points.shape)
        moved = nx.spring_layout(graph, pos=dict(zip(names, points, strict=True)), seed=0)
        points = np.array([moved[name] for name in names])
    return {name: (x, y) for name, (x, y) in zip(names, points.tolist(), strict=True)}
