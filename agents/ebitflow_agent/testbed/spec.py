"""The hardware that the testbed plays."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class NodeSpec:
    p1: float
    p2: float
    eta: float
    p_rotation: float
    swap_success: float
    t_cut_s: float
    memory_qubits: int | None


@dataclass(frozen=True)
class LinkSpec:
    ends: tuple[str, str]
    rate_hz: float
    errors: tuple[float, float, float]
    """The probabilities of X, Y and Z."""


@dataclass(frozen=True)
class NetworkSpec:
    nodes: Mapping[str, NodeSpec]
    links: Mapping[str, LinkSpec]
    tick_s: float
    """How often a busy agent calls its device."""
