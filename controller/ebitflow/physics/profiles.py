"""A link's rate and fidelity from its length."""

import math
from dataclasses import dataclass
from statistics import NormalDist

PROFILES = ("fiber", "paper", "paper-pmd")


@dataclass(frozen=True, slots=True)
class Profile:
    name: str = "fiber"
    r_local_hz: float = 12_000.0
    alpha_db_per_km: float = 0.21
    f0: float = 0.98
    dgd_ps_per_sqrt_km: float = 0.1
    coherence_ps: float = 1.6

    def rate_hz(self, length_km: float) -> float:
        bels = self.alpha_db_per_km * length_km / 10
        # The paper's law has e where decibels have 10.
        return self.r_local_hz * math.pow(10 if self.name == "fiber" else math.e, -bels)

    def fidelity(self, length_km: float) -> float:
        delay_ps = self.dgd_ps_per_sqrt_km * math.sqrt(length_km / 2)
        if self.name != "paper-pmd" or delay_ps == 0:
            return self.f0
        coherent = NormalDist(delay_ps, delay_ps).cdf(self.coherence_ps)
        return 0.25 + (self.f0 - 0.25) * coherent**2
