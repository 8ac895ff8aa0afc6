"""A gate whose global phase counts: the infidelity is ‖U − V‖²/E = 2·(1 − Re tr V†U/E).

Near the target that is the usual infidelity plus the square of the phase's error.
"""

import numpy as np

from hpcqc.problem.target import Match, Target
from hpcqc.runtime.units import ComplexArray, RealArray


class FixedPhase(Target):
    def match(self, finals: ComplexArray) -> Match:
        wanted = np.broadcast_to(self.final, finals.shape)
        overlaps = (wanted.conj() * finals).real.sum(axis=(1, 2)) / self.columns
        return Match(2 * overlaps - 1, 2 / self.columns * wanted, wanted)

    def distance(self, infidelity: float) -> float:
        return infidelity

    @property
    def unobserved_phases(self) -> RealArray:
        return np.zeros((0, self.columns))
