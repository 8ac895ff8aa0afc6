"""A Newton step's subproblem: minimise ‖r − Jᵀx‖² + 2·slope·x + λ‖x‖² over the steps x (splines, 2F).

Without limits, x = J(JᵀJ + λ)⁻¹(r + Jᵀ·slope/λ) − slope/λ, which is a solve among the residuals, the smaller space.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hpcqc.constraints.cuts import Cuts, Peaks
from hpcqc.units import RealArray, SingleArray

_ROUND_OFF = 1e-5  # of the Gram matrix, in single precision


class Linearized(Protocol):
    """J, and the pulse's peaks, wherever they are held."""

    def image(self, step: RealArray) -> RealArray: ...

    def preimage(self, weights: RealArray) -> RealArray: ...

    def partial_gram(self, shares: RealArray) -> SingleArray: ...

    def cut_images(self, cuts: Cuts) -> SingleArray: ...

    def peaks(self, coefficients: RealArray, floor: float) -> Peaks: ...


class Units(NamedTuple):
    """Of the unknowns, in rad/ns: a product of (splines,) and (2F,). It is zero where a coefficient is pinned."""

    by_spline: RealArray
    by_wave: RealArray

    def each(self) -> RealArray:
        return np.outer(self.by_spline, self.by_wave)


class Damped:
    """The linear model at one damping."""

    def __init__(self, linearized: Linearized, gram: SingleArray, damping: float) -> None:
        from scipy.linalg import cho_factor

        self._linearized, self.damping = linearized, damping
        shifted = gram.copy()
        np.fill_diagonal(shifted, (1 + _ROUND_OFF) * gram.diagonal() + damping)
        self._factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        drift = slope / self.damping
        return self._linearized.preimage(self.solved(residuals + self._linearized.image(drift))) - drift

    def solved(self, right: RealArray) -> RealArray:
        """(JᵀJ + λ)⁻¹·right"""
        from scipy.linalg import cho_solve

        return np.asarray(cho_solve(self._factor, right.astype(np.float32), check_finite=False), float)

    def absorbed(self, cuts: Cuts) -> SingleArray:
        """(R, K) Y, such that a multiplier moves the cuts by (CCᵀ − YᵀY)/λ, where without a model it would be CCᵀ/λ."""
        from scipy.linalg import solve_triangular

        images = self._linearized.cut_images(cuts)
        return np.asarray(solve_triangular(self._factor[0], images.T, lower=True, check_finite=False))


class LimitedSteps(Protocol):
    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        """The shortest step that comes within the limits, if one is found."""

    def solve(
        self, model: Damped, start: RealArray, units: Units, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        """The step from the start; or None if the limits bind in too many places."""
