"""The SWAP of a ladder's levels 0 and d. From a small pulse it ends at the identity: the way out is of order d."""

import math

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.signals.refit import nearest_carriers

_NOISE_SHARE = 0.2  # of the ordinary start, so that seeds differ


class LevelSwapStart(Start):
    """The first attempt is two rotations of a spin, which reverse the levels 0 … d and then 1 … d − 1."""

    is_blind = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        system, d = problem.system, problem.columns - 1
        if d < 2 or not system.is_ladder or not np.array_equal(system.essential, np.arange(d + 1)):
            return False
        swapped = problem.target.initial[:, [d, *range(1, d), 0]]
        return np.allclose(np.abs(problem.target.final), np.abs(swapped))

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        noise = super().coefficients(seed, attempt)
        rotations = self._spin_rotations() if attempt == 0 else None
        return noise if rotations is None else rotations + _NOISE_SHARE * noise

    def _spin_rotations(self) -> RealArray | None:
        """(D,) on the first line, if that has a carrier for each transition."""
        system, basis, d = self.problem.system, self.problem.basis, self.problem.columns - 1
        strengths = (system.symmetric[0, :d] + system.antisymmetric[0, :d]) / 2
        carriers = nearest_carriers(np.array(basis.carriers[0]), -system.gaps[:d], basis)
        if not strengths.all() or (carriers < 0).any() or len(set(carriers)) < d:
            return None

        j, times = np.arange(d)[:, None], basis.fitting_times()
        first = basis.duration * d / (2 * d - 1)
        spin = np.where(
            times < first, np.sqrt((j + 1) * (d - j)) / first, np.sqrt(j * (d - 1 - j)) / (basis.duration - first)
        )
        detunings = -system.gaps[:d] - basis.frequencies[carriers]
        # The quadratic phase keeps the tones from peaking together.
        phases = math.pi * j**2 / d + np.outer(detunings, times)
        envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
        envelopes[carriers] = math.pi / 2 * spin / strengths[:, None] * np.exp(1j * phases)
        return basis.fit(times, envelopes)
