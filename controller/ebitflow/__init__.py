"""A control plane for quantum repeater networks.

    import ebitflow

    network = ebitflow.load_topology("topohub:topozoo/Surfnet")
    print(ebitflow.plan(network, "Delft", "Utrecht").capacity_bps)

The names in `__all__` are public and stable. Every module beneath this package is private.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ebitflow.client.asynchronous import AsyncClient
    from ebitflow.client.blocking import Client
    from ebitflow.client.types import (
        LinkStatus,
        NetworkStatus,
        NodeStatus,
        Pair,
        ProtocolStatus,
        RequestStatus,
    )
    from ebitflow.keyrate.outlook import KeyForecast
    from ebitflow.planner.model.steps import Step
    from ebitflow.planner.planning import plan
    from ebitflow.planner.result import Bottleneck, LinkLoad, Plan, Protocol
    from ebitflow.simulation.run import Simulation, simulate
    from ebitflow.topology.load import load_topology
    from ebitflow.topology.model import Link, Node, Topology
    from ebitflow_api.errors import InputError, NotFoundError, ServiceError

__all__ = [
    "AsyncClient",
    "Bottleneck",
    "Client",
    "InputError",
    "KeyForecast",
    "Link",
    "LinkLoad",
    "LinkStatus",
    "NetworkStatus",
    "Node",
    "NodeStatus",
    "NotFoundError",
    "Pair",
    "Plan",
    "Protocol",
    "ProtocolStatus",
    "RequestStatus",
    "ServiceError",
    "Simulation",
    "Step",
    "Topology",
    "load_topology",
    "plan",
    "simulate",
]

# Loaded on first use, so that a client never pays for numba and a planner never for gRPC.
_HOMES = {
    "ebitflow.client.asynchronous": "AsyncClient",
    "ebitflow.client.blocking": "Client",
    "ebitflow.client.types": (
        "LinkStatus NetworkStatus NodeStatus Pair ProtocolStatus RequestStatus"
    ),
    "ebitflow.keyrate.outlook": "KeyForecast",
    "ebitflow.planner.planning": "plan",
    "ebitflow.planner.result": "Bottleneck LinkLoad Plan Protocol",
    "ebitflow.simulation.run": "Simulation simulate",
    "ebitflow.planner.model.steps": "Step",
    "ebitflow.topology.load": "load_topology",
    "ebitflow.topology.model": "Link Node Topology",
    "ebitflow_api.errors": "InputError NotFoundError ServiceError",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'ebitflow' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
