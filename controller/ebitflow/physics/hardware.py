"""What a node can do, and the network's timing."""

import math
from dataclasses import dataclass

from ebitflow_api.messages.reaction import USUAL_REACTION_S


@dataclass(frozen=True, slots=True)
class Hardware:
    p1: float = 0.995
    """The chance that a one-qubit gate of a Bell measurement is free of error."""
    p2: float = 0.995
    """The same for a two-qubit gate."""
    eta: float = 0.995
    """The chance that a measurement is read correctly."""
    p_rotation: float = 1.0
    """The chance that this end's half of a rotation or twirl is free of error."""
    swap_success: float = 1.0
    t_cut_s: float = 1.46
    """A qubit is lost at this age."""
    gate_s: float = 1e-5
    """How long a swap or one end's half of a purification takes."""
    memory_qubits: int | None = None
    """None for no limit."""
    t1_s: float | None = None
    """None for a memory that does not relax."""
    t2_s: float | None = None
    """None for no dephasing beyond what relaxation causes, which is 2 T1."""
    rule_s: float | None = None
    """The time in which its device reacts by rules, or None for a device that runs none."""

    @property
    def relaxation_hz(self) -> float:
        return 1 / (self.t1_s or math.inf)

    @property
    def decays(self) -> bool:
        """Whether a qubit that is kept until t_cut loses enough to plan for."""
        return self.dephasing_hz * min(self.t_cut_s, 60.0) > 1e-3

    @property
    def dephasing_hz(self) -> float:
        return 1 / self.t2_s if self.t2_s else self.relaxation_hz / 2

    @property
    def swap_clean(self) -> float:
        return self.p1 * self.p1 * self.p2


@dataclass(frozen=True, slots=True)
class Timing:
    window_s: float = 0.1
    """T_w, the time over which the paper gathers pairs."""
    signal_s_per_km: float = 5e-6
    tick_s: float | None = None
    """The least time in which an agent reacts, or None for what our agents achieve."""

    @property
    def reaction_s(self) -> float:
        return self.tick_s or USUAL_REACTION_S

    def deadline_s(self, t_cut_s: float) -> float:
        """The time that the paper's protocols must stay under: T_p < T_w and T_p + T_w <= t_cut.

        A window that would take more than half of t_cut shrinks to that half.
        """
        return min(self.window_s, max(t_cut_s - self.window_s + 1e-12, t_cut_s / 2))
