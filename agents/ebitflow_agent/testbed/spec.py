"""The hardware that the testbed plays."""

from collections.abc import Mapping
from dataclasses import dataclass

from ebitflow_api.messages.reaction import USUAL_REACTION_S


@dataclass(frozen=True)
class NodeSpec:
    p1: float
    p2: float
    eta: float
    p_rotation: float
    swap_success: float
    t_cut_s: float
    memory_qubits: int | None
    gate_s: float = 0.0
    t1_s: float | None = None
    t2_s: float | None = None
    rule_s: float | None = None


@dataclass(frozen=True)
class LinkSpec:
    ends: tuple[str, str]
    rate_hz: float
    errors: tuple[float, float, float]
    """The probabilities of X, Y and Z."""
    rate_per_qubit_hz: float | None = None


@dataclass(frozen=True)
class NetworkSpec:
    nodes: Mapping[str, NodeSpec]
    links: Mapping[str, LinkSpec]
    tick_s: float
    """How often a busy agent calls its device, if it works in batches."""
    reaction_s: float = USUAL_REACTION_S
    """How soon an agent is meant to act on a pair that it has reserved."""
