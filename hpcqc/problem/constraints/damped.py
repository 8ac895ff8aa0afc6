"""A Newton step's subproblem: minimise ‖r − Jᵀx‖² + 2·slope·x + λ‖x‖² over the steps x (splines, 2F).

r (R,) are the residuals, J is their Jacobian, and λ is the damping. Without limits,
x = J(JᵀJ + λ)⁻¹(r + Jᵀ·slope/λ) − slope/λ, which is a solve among the residuals, the smaller space.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hpcqc.problem.constraints.cuts import Cuts, Peaks
from hpcqc.runtime.units import IndexArray, RealArray, SingleArray


class Linearized(Protocol):
    """Access to J and to the pulse's peaks, on whichever ranks they are held. `Linearization` has the details."""

    def image(self, step: RealArray) -> RealArray:
        """Jᵀ·step, of shape (R,)."""

    def preimage(self, weights: RealArray) -> RealArray:
        """J·weights, of shape (splines, 2F)."""

    def factor(self, damping: float, shares: RealArray | None) -> SingleArray:
        """Cholesky's upper factor of Jᵀ·diag(shares)·J + damping."""

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        """What `Damped.cut_overlaps` gives, for the last factor that had no shares."""

    def peaks(self, coefficients: RealArray, floor: float) -> Peaks:
        """The peaks of the pulse with these coefficients (splines, 2F) that may pass this share of a limit."""


class StepScale(NamedTuple):
    """How far a step of 1 moves each coefficient, in rad/ns, as an outer product. It is zero on a pinned spline."""

    by_spline: RealArray  # (splines,)
    by_component: RealArray  # (2F,)

    def by_coefficient(self) -> RealArray:
        """The product, of shape (splines, 2F)."""
        return np.outer(self.by_spline, self.by_component)

    def step_for(self, change: RealArray) -> RealArray:
        """The step that changes the coefficients (splines, 2F) by so much. It is zero where they are pinned."""
        scale = self.by_coefficient()
        return np.asarray(change / np.where(scale > 0, scale, np.inf))


class Damped:
    """The subproblem at one damping. If shares (splines, 2F) are given, Jᵀ·diag(shares)·J takes the place of JᵀJ."""

    def __init__(self, linearized: Linearized, damping: float, shares: RealArray | None = None) -> None:
        self.damping = damping
        self._linearized = linearized
        self._factor = linearized.factor(damping, shares)

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        """The step x that solves it without limits."""
        scaled_slope = slope / self.damping
        weights = self.solved(residuals + self._linearized.image(scaled_slope))
        return self._linearized.preimage(weights) - scaled_slope

    def solved(self, right: RealArray) -> RealArray:
        """Solve (JᵀJ + λ)·y = right for y (R,)."""
        from scipy.linalg.blas import strsv

        half_solved = strsv(self._factor, right.astype(np.float32), trans=True)
        return np.asarray(strsv(self._factor, half_solved), float)

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        """The rows of CJ(JᵀJ + λ)⁻¹JᵀCᵀ that belong to these cuts.

        The rows of C are the gradients of the last call's cuts that are kept, and then those of these. Multipliers
        move the cuts' heights by CCᵀ less that matrix, over λ.
        """
        return self._linearized.cut_overlaps(kept, cuts)


class LimitedSteps(Protocol):
    """Solves the subproblem within the limits, from a start (splines, 2F). Each `Shape` has its own way."""

    def into_limits(self, start: RealArray, scale: StepScale) -> RealArray | None:
        """The shortest step that comes within the limits, if one is found."""

    def solve(
        self, model: Damped, start: RealArray, scale: StepScale, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        """The best step within the limits; or None if they bind in too many places."""
