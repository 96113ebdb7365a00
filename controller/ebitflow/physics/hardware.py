"""What a node can do, and the network's timing."""

from dataclasses import dataclass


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
    """A qubit is perfect until this age and lost after it."""
    gate_s: float = 1e-5
    """How long a swap or one end's half of a purification takes."""
    memory_qubits: int | None = None
    """None for no limit."""

    @property
    def swap_clean(self) -> float:
        return self.p1 * self.p1 * self.p2


@dataclass(frozen=True, slots=True)
class Timing:
    window_s: float = 0.1
    """T_w, the time over which pairs are gathered."""
    signal_s_per_km: float = 5e-6
    tick_s: float = 0.02
    """How often an agent calls its device."""

    def deadline_s(self, t_cut_s: float) -> float:
        """The time that a protocol must stay under: T_p < T_w and T_p + T_w <= t_cut."""
        return min(self.window_s, t_cut_s - self.window_s + 1e-12)
