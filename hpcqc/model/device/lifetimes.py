"""How the levels of one qudit relax and dephase. Rates are in 1/ns."""

from dataclasses import dataclass

import numpy as np

from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import RealArray


@dataclass(frozen=True)
class Lifetimes:
    """Transition j − 1 ↔ j relaxes at Γ_j = 1/T1_j, of which the share p goes upwards and the rest downwards.

    So at rest each level holds p/(1 − p) times the population of the one below. Above the rates that are listed, Γ_j
    grows in proportion to j, and every transition has the pure dephasing of the last one listed.
    """

    decay_rates: tuple[float, ...] = (0.0,)  # Γ_1, Γ_2, ...
    dephasing_rates: tuple[float, ...] = (0.0,)  # 1/T2 − (Γ_j + Γ_{j+1})/2 of the transitions 0-1, 1-2, ...
    thermal_population: float = 0.0  # p

    def decays(self, count: int) -> RealArray:
        """The rates Γ_1 to Γ_count."""
        listed = len(self.decay_rates)
        higher = self.decay_rates[-1] / listed * np.arange(listed + 1, count + 1)
        return np.concatenate([self.decay_rates, higher])[:count]

    def decay(self, levels: int) -> Triplets:
        """The collapse operator Σ √((1 − p)·Γ_j)·|j−1⟩⟨j|. With one rate and p = 0, it is a/√T1."""
        upper = np.arange(1, levels)
        return Triplets(upper - 1, upper, np.sqrt((1 - self.thermal_population) * self.decays(levels - 1)))

    def excitation(self, levels: int) -> Triplets:
        """The collapse operator Σ √(p·Γ_j)·|j⟩⟨j−1|. With one rate, it is a†·√(p/T1)."""
        upper = np.arange(1, levels)
        return Triplets(upper, upper - 1, np.sqrt(self.thermal_population * self.decays(levels - 1)))

    def dephasing(self, levels: int) -> Triplets:
        """The diagonal collapse operator that rises by √(2/Tφ) across each transition. With one rate, n·√(2/Tφ)."""
        listed = np.array(self.dephasing_rates[: levels - 1])
        pure = np.maximum(listed - self._thermal_broadening(levels)[: len(listed)], 0)
        rates = np.take(pure, np.arange(levels - 1), mode="clip")
        return Triplets.diagonal(np.r_[0, np.cumsum(np.sqrt(2 * rates))])

    def _thermal_broadening(self, levels: int) -> RealArray:
        """What p adds to each transition's 1/T2 (levels − 1,), which the pure dephasing has to leave room for.

        Level j is left at the rate (1 − p)·Γ_j + p·Γ_{j+1}, so transition j ↔ j + 1 gains p·(Γ_{j+2} − Γ_j)/2.
        """
        rates = np.r_[0, self.decays(levels - 1), 0]
        return np.asarray(self.thermal_population * (rates[2:] - rates[:-2]) / 2)
