"""What Newton steps know of the objective's other terms: a weight γ on each square, of coefficients or of their waves.

Its pull is held to a share of the infidelity, so it steers the first steps, which are long, and does not slow the last.
"""

import numpy as np

from hpcqc.model.leakage import leakage_weights
from hpcqc.model.problem import Problem
from hpcqc.model.smoothness import Roughness
from hpcqc.units import RealArray

_PULL_SHARE = 0.3


class Restraint:
    """About a start (splines, 2F), with this much infidelity left."""

    def __init__(self, problem: Problem, start: RealArray, distance: float) -> None:
        basis = problem.basis
        weights = np.zeros(basis.controls) if basis.is_held else leakage_weights(problem)
        self._is_spectral = any(problem.smoothness)
        if self._is_spectral:
            weights = weights + Roughness(basis, problem.smoothness).spectrum()
        self._weights = np.repeat(np.atleast_2d(weights), 2, axis=1) + problem.tikhonov / start.size
        if (cost := self.cost(start)) > _PULL_SHARE * distance:
            self._weights *= _PULL_SHARE * distance / cost
        self.least = self._weights.min(axis=0)  # (2F,) the part that the step's own metric takes over

    def cost(self, coefficients: RealArray) -> float:
        return float(np.sum(self._weights * self._waves(coefficients) ** 2))

    def pull(self, start: RealArray, units: RealArray) -> RealArray:
        """Half the cost's gradient, per rad/ns; less on a stiff wave, so that a step in these units (2F,) is stable."""
        pull = self._weights * self._waves(start) / (1 + (self._weights - self.least) * units**2)
        return self._waves(pull, kind=3)

    def _waves(self, values: RealArray, kind: int = 2) -> RealArray:
        """The cosine transform along the splines, whose inverse is of kind 3; or nothing, where γ is flat."""
        if not self._is_spectral:
            return values
        from scipy.fft import dct

        return np.asarray(dct(values, kind, axis=0, norm="ortho"))
