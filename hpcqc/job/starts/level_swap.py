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
        system = problem.system
        d = problem.columns - 1
        if d < 2 or not system.is_ladder or not np.array_equal(system.essential, np.arange(d + 1)):
            return False
        swapped = problem.target.initial[:, [d, *range(1, d), 0]]
        return np.allclose(np.abs(problem.target.final), np.abs(swapped))

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        noise = super().coefficients(seed, attempt)
        rotations = self._spin_rotations() if attempt == 0 else None
        if rotations is None:
            return noise
        return rotations + _NOISE_SHARE * noise

    def _spin_rotations(self) -> RealArray | None:
        """Return the rotations' coefficients (D,) on the first line, or None unless it has a carrier for each step.

        Levels 0 … d are a spin d/2, whose J_x has √((j + 1)(d − j))/2 between j and j + 1. Each rotation is by π.
        """
        system = self.problem.system
        basis = self.problem.basis
        d = self.problem.columns - 1
        transitions = -system.gaps[:d]
        strengths = (system.symmetric[0, :d] + system.antisymmetric[0, :d]) / 2
        carriers = nearest_carriers(np.array(basis.carriers[0]), transitions, basis)
        if not strengths.all() or (carriers < 0).any() or len(set(carriers)) < d:
            return None

        j = np.arange(d)[:, None]
        times = basis.fitting_times()
        first_duration = basis.duration * d / (2 * d - 1)
        first_rates = np.sqrt((j + 1) * (d - j)) / first_duration
        second_rates = np.sqrt(j * (d - 1 - j)) / (basis.duration - first_duration)
        rates = np.where(times < first_duration, first_rates, second_rates)
        detunings = transitions - basis.frequencies[carriers]
        # The quadratic phase keeps the tones from peaking together.
        phases = math.pi * j**2 / d + np.outer(detunings, times)
        envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
        envelopes[carriers] = math.pi / 2 * rates / strengths[:, None] * np.exp(1j * phases)
        return basis.fit(times, envelopes)
