"""Describes a topology to the testbed."""

import random

from ebitflow.reading import fields
from ebitflow.simulation import sequence
from ebitflow.topology.model import Topology
from ebitflow_agent.testbed.physics import PhysicalLayer
from ebitflow_agent.testbed.rule_devices import with_rules
from ebitflow_agent.testbed.spec import LinkSpec, NetworkSpec, NodeSpec
from ebitflow_agent.testbed.world import World

BACKENDS = ("builtin", "sequence")


def network_spec(topology: Topology) -> NetworkSpec:
    nodes = {
        name: NodeSpec(**{key: getattr(node.hardware, key) for key in NodeSpec.__annotations__})
        for name, node in topology.nodes.items()
    }
    links = {
        key: LinkSpec(link.ends, link.rate_hz, link.state[1:], link.rate_per_qubit_hz)
        for key, link in topology.links.items()
    }
    return NetworkSpec(nodes, links, topology.period_s, topology.timing.reaction_s)


def physical_layer(
    topology: Topology, backend: str, seed: int | None, secret: random.Random | None = None
) -> PhysicalLayer:
    """`secret` draws the bases of rules, and is the operating system's by default."""
    spec = network_spec(topology)
    if fields.choice(backend, "backend", BACKENDS) == "builtin":
        return with_rules(World(spec, seed), spec, secret)
    return with_rules(sequence.physical_layer(topology, seed), spec, secret)
