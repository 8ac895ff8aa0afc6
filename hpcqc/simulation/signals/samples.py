"""The unknowns are a generator's samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.constraints.damped import Linearized
from hpcqc.problem.constraints.projection import Projection
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Limiter, Shape
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Samples(Shape):
    """The coefficients are p and q of each sample."""

    splines: PulseBasis  # that the samples start from

    @property
    def smooth_basis(self) -> PulseBasis:
        return self.splines

    def own_weights(self, weights: RealArray) -> float:
        return 0.0

    def bounds(self, problem: Problem) -> RealArray:
        bounds = np.zeros((2, self.basis.controls, self.basis.splines))
        bounds[..., problem.signal.playable] = np.array(_limits(problem).extent)[..., None]
        bounds[:, self.has_zero_ends, 0] = 0
        bounds[:, self.has_zero_ends, -1] = 0
        return bounds

    def limiter(self, problem: Problem, ranks: Ranks) -> Limiter:
        return _Clipping(problem, ranks)

    def limited_steps(self, problem: Problem, linearized: Linearized) -> Projection:
        return Projection(_limits(problem), linearized)

    def roughness(self, weights: tuple[float, float]) -> Callable[[ComplexArray], ComplexArray]:
        """Take differences for the derivatives."""

        def applied(samples: ComplexArray) -> ComplexArray:
            total = np.zeros_like(samples)
            for order, weight in enumerate(weights[: samples.shape[1] - 1], start=1):
                padded = np.pad(np.diff(samples, order), ((0, 0), (order, order)))
                total += weight * (-(self.basis.knot_spacing**-2)) ** order * np.diff(padded, order)
            return total / self.basis.intervals

        return applied


def _limits(problem: Problem) -> AmplitudeLimits:
    """Samples always have amplitude limits, since a limit on their coefficients is one."""
    assert problem.amplitude_limits is not None
    return problem.amplitude_limits


class _Clipping(Limiter):
    """Each sample moves to the nearest value that is allowed."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._basis = problem.basis
        self._limits = _limits(problem)
        self._movable = problem.movable
        self._rank_count = ranks.size  # Each rank computes the whole penalty, and gives an equal part of it.

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        basis = self._basis
        samples = basis.to_complex(coefficients)
        excess = basis.to_real(samples - self._limits.shrunk(threshold).nearest(samples)) * self._movable
        margins = basis.per_coefficient(self._limits.margins)
        half_gradient = excess / (margins**2 * basis.splines * self._rank_count)
        return float(half_gradient @ excess), 2 * half_gradient

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        samples = self._basis.to_complex(coefficients)
        largest_share = self._limits.shares(samples, np.arange(len(samples))[:, None]).max()
        return self._basis.to_real(self._limits.nearest(samples)), float(largest_share)
