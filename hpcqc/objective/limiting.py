"""How a search keeps the amplitude limits: a penalty for its optimiser, and a last repair that is exact."""

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.amplitudes import AmplitudeLimits
from hpcqc.model.peak import peak_shares
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse
from hpcqc.sweep.excess import Excess
from hpcqc.units import RealArray

# The true peak passes the samples by at most 1 − cos(π/24), under 1%, and as a rule by far less.
_SAMPLES_PER_PERIOD = 24
_INSIDE = 1 - 1e-8


class Limiter:
    """Where there are no amplitude limits."""

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        """This rank's part of the mean square by which the pulse passes this share of them, and of its gradient."""
        return 0.0, np.zeros_like(coefficients)

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        """Collective. Coefficients that keep them; and the largest share of one before."""
        return coefficients, 0.0


class SplineLimiter(Limiter):
    """A control that passes a limit is shrunk towards the centre."""

    def __init__(self, problem: Problem, limits: AmplitudeLimits, ranks: Ranks) -> None:
        self._basis, self._limits, self._centre, self._ranks = problem.basis, limits, problem.centre, ranks
        self._excess = Excess(problem.basis, limits, problem.basis.sample_count(_SAMPLES_PER_PERIOD))

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        return self._excess.measure(coefficients, threshold, self._ranks.share(self._excess.tiles))

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        knots = self._ranks.share(self._basis.intervals)
        shares = self._basis.per_coefficient(
            self._ranks.max(peak_shares(Pulse(self._basis, coefficients), self._limits, knots))
        )
        shrunk = self._centre + (coefficients - self._centre) * (_INSIDE / np.maximum(shares, 1))
        return np.where(shares > 1, shrunk, coefficients), float(shares.max())


class SampleLimiter(Limiter):
    """Each sample moves to the nearest value that is allowed."""

    def __init__(self, problem: Problem, limits: AmplitudeLimits, ranks: Ranks) -> None:
        self._basis, self._limits, self._movable, self._size = problem.basis, limits, problem.movable, ranks.size

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        samples = self._basis.to_complex(coefficients)
        beyond = self._basis.to_real(samples - self._limits.shrunk(threshold).nearest(samples)) * self._movable
        pull = beyond / (self._basis.per_coefficient(self._limits.margins) ** 2 * self._basis.splines * self._size)
        return float(pull @ beyond), 2 * pull

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        samples = self._basis.to_complex(coefficients)
        share = self._limits.shares(samples, np.arange(len(samples))[:, None]).max()
        return self._basis.to_real(self._limits.nearest(samples)), float(share)


def limiter_for(problem: Problem, ranks: Ranks) -> Limiter:
    if problem.amplitude_limits is None:
        return Limiter()
    return (SampleLimiter if problem.basis.is_held else SplineLimiter)(problem, problem.amplitude_limits, ranks)
