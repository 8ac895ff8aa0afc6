"""What Newton steps know of the objective's other terms: a weight γ on each square, of coefficients or of their waves.

It is scaled down to a share of the infidelity, so it steers the first steps, which are long, and does not slow the
last.
"""

import numpy as np

from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_MOST_SHARE = 0.3


def newton_weights(problem: Problem) -> RealArray:
    """γ (1, 2F) on the coefficients, or (splines, 2F) on their waves."""
    flat = np.zeros((1, len(problem.basis.frequencies)))
    return np.repeat(flat + sum(cost.newton_weights(problem) for cost in problem.all_costs), 2, axis=1)


class Regularization:
    """By those weights, about a start (splines, 2F), with this much infidelity left."""

    def __init__(self, weights: RealArray, start: RealArray, distance: float) -> None:
        self._weights, self._is_spectral = weights.copy(), len(weights) > 1
        if (cost := self.cost(start)) > _MOST_SHARE * distance:
            self._weights *= _MOST_SHARE * distance / cost
        self.least = self._weights.min(axis=0)  # (2F,) the part that the step's own metric takes over

    def cost(self, coefficients: RealArray) -> float:
        return float(np.sum(self._weights * self._waves(coefficients) ** 2))

    def slope(self, start: RealArray, units: RealArray) -> RealArray:
        """Half the cost's gradient, per rad/ns; less on a stiff wave, so that a step in these units (2F,) is stable."""
        slope = self._weights * self._waves(start) / (1 + (self._weights - self.least) * units**2)
        return self._waves(slope, kind=3)

    def _waves(self, values: RealArray, kind: int = 2) -> RealArray:
        """The cosine transform along the splines, whose inverse is of kind 3; or nothing, where γ is flat."""
        if not self._is_spectral:
            return values
        from scipy.fft import dct

        return np.asarray(dct(values, kind, axis=0, norm="ortho"))
