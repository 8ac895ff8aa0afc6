"""How the levels of one qudit decay and dephase. Rates are in 1/ns."""

from dataclasses import dataclass

import numpy as np

from hpcqc.model.operators.system import Triplets
from hpcqc.runtime.units import RealArray


@dataclass(frozen=True)
class Lifetimes:
    """Above the rates that are listed, level j decays in proportion to j, and every transition dephases alike."""

    decay_rates: tuple[float, ...] = (0.0,)  # of level 1 to 0, of 2 to 1, ...
    dephasing_rates: tuple[float, ...] = (0.0,)  # 1/Tφ of the transitions 0-1, 1-2, ...

    def decays(self, count: int) -> RealArray:
        """(count,) the rates of levels 1, 2, ..."""
        known = len(self.decay_rates)
        return np.asarray(
            np.r_[self.decay_rates, self.decay_rates[-1] / known * np.arange(known + 1, count + 1)][:count]
        )

    def decay(self, levels: int) -> Triplets:
        """The collapse operator Σ √Γ_j·|j−1⟩⟨j|. With one rate, it is a/√T1."""
        upper = np.arange(1, levels)
        return Triplets(upper - 1, upper, np.sqrt(self.decays(levels - 1)))

    def dephasing(self, levels: int) -> Triplets:
        """The diagonal one that rises by √(2/Tφ) across each transition. With one rate, it is n·√(2/Tφ)."""
        rates = np.take(self.dephasing_rates, np.arange(levels - 1), mode="clip")
        return Triplets.diagonal(np.r_[0, np.cumsum(np.sqrt(2 * rates))])
