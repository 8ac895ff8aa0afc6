"""What Newton steps know of the objective's other terms: a cost Σ γ·α² on the coefficients or their cosine transform.

It is scaled down to a share of the infidelity, so it steers the first steps, which are long, and does not slow the
last.
"""

import numpy as np

from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_MOST_SHARE = 0.3  # of the distance from the target


def newton_weights(problem: Problem) -> RealArray:
    """The weights γ: (1, 2F) on the coefficients, or (splines, 2F) on their cosine transform along the splines."""
    no_weights = np.zeros((1, len(problem.basis.frequencies)))
    by_carrier = no_weights + sum(cost.newton_weights(problem) for cost in problem.all_costs)
    return np.repeat(by_carrier, 2, axis=1)


class Regularization:
    """That cost for one step, from a start (splines, 2F) that lies at this distance from the target."""

    def __init__(self, weights: RealArray, start: RealArray, distance: float) -> None:
        self._weights = weights
        self._is_spectral = len(weights) > 1
        cost = self.cost(start)
        if cost > _MOST_SHARE * distance:
            self._weights = weights * (_MOST_SHARE * distance / cost)
        self.least = self._weights.min(axis=0)  # (2F,) the part of γ that the step's scale takes over

    def cost(self, coefficients: RealArray) -> float:
        return float(np.sum(self._weights * self._transformed(coefficients) ** 2))

    def slope(self, start: RealArray, scale: RealArray) -> RealArray:
        """Half the cost's gradient (splines, 2F) by the coefficients.

        It is lowered where γ is above its least, so that a step in this scale (2F,) does not overshoot there.
        """
        slope = self._weights * self._transformed(start) / (1 + (self._weights - self.least) * scale**2)
        return self._transformed(slope, is_inverse=True)

    def _transformed(self, values: RealArray, is_inverse: bool = False) -> RealArray:
        """The orthonormal cosine transform along the splines; or the values themselves, where γ is on those."""
        if not self._is_spectral:
            return values
        from scipy.fft import dct, idct

        transform = idct if is_inverse else dct
        return np.asarray(transform(values, axis=0, norm="ortho"))
