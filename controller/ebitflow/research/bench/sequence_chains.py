"""The chains on which ebitflow races SeQUeNCe's manager, as SeQUeNCe configs."""

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

_LINK_M = 20_000


@dataclass(frozen=True)
class Chain:
    routers: int
    memories: int
    raw_fidelity: float = 0.98
    coherence_s: float = 1.0

    def __str__(self) -> str:
        return (
            f"{self.routers} routers, {self.memories} memories, "
            f"F {self.raw_fidelity:g}, {self.coherence_s:g} s"
        )

    @property
    def names(self) -> list[str]:
        """Rising from the source, which saves the manager a message in each attempt."""
        return [f"r{index}" for index in range(self.routers)]

    @property
    def ends(self) -> tuple[str, str]:
        return self.names[0], self.names[-1]

    def config(self) -> dict[str, Any]:
        memory = {"fidelity": self.raw_fidelity, "coherence_time": self.coherence_s}
        # The manager's memories attempt in step, so slower detectors would cost it pairs.
        detectors = [{"efficiency": 0.9, "count_rate": 1e11}] * 2
        station = {
            "encoding_type": "single_heralded",
            "SingleHeraldedBSM": {"detectors": detectors},
        }
        router = {"type": "QuantumRouter", "template": "router", "memo_size": self.memories}
        gates = {"gate_fidelity": 0.995, "measurement_fidelity": 0.995}
        fibre = {"distance": _LINK_M, "attenuation": 2e-4}
        middle = {"type": "meet_in_the_middle", "template": "station"}
        places = list(enumerate(self.names))
        return {
            "formalism": "bell_diagonal",
            "templates": {"router": {"MemoryArray": memory}, "station": station},
            "nodes": [{"name": name, "seed": seed} | router | gates for seed, name in places],
            "qconnections": [
                {"node1": a, "node2": b} | fibre | middle for a, b in pairwise(self.names)
            ],
            "cconnections": [
                {"node1": a, "node2": b, "distance": (j - i) * _LINK_M}
                for (i, a), (j, b) in combinations(places, 2)
            ],
        }


CHAINS = (
    Chain(3, 4),
    Chain(5, 4),
    Chain(3, 10),
    Chain(5, 10),
    Chain(7, 10),
    Chain(5, 50),
    Chain(7, 50),
    Chain(4, 10, raw_fidelity=0.95),
    Chain(5, 50, raw_fidelity=0.95),
    Chain(3, 4, coherence_s=0.1),
    Chain(5, 10, coherence_s=0.1),
)
