"""A Newton step's subproblem: minimise ‖r − Jᵀx‖² + 2·slope·x + λ‖x‖² over the steps x (splines, 2F).

Without limits, x = J(JᵀJ + λ)⁻¹(r + Jᵀ·slope/λ) − slope/λ, which is a solve among the residuals, the smaller space.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hpcqc.problem.constraints.cuts import Cuts, Peaks
from hpcqc.runtime.units import IndexArray, RealArray, SingleArray


class Linearized(Protocol):
    """J, and the pulse's peaks, wherever they are held."""

    def image(self, step: RealArray) -> RealArray: ...

    def preimage(self, weights: RealArray) -> RealArray: ...

    def factor(self, damping: float, shares: RealArray | None) -> SingleArray: ...

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray: ...

    def peaks(self, coefficients: RealArray, floor: float) -> Peaks: ...


class Units(NamedTuple):
    """Of the unknowns, in rad/ns: a product of (splines,) and (2F,). It is zero where a coefficient is pinned."""

    by_spline: RealArray
    by_wave: RealArray

    def each(self) -> RealArray:
        return np.outer(self.by_spline, self.by_wave)


class Damped:
    """The linear model at one damping, with only these shares (splines, 2F) of JᵀJ if they are given."""

    def __init__(self, linearized: Linearized, damping: float, shares: RealArray | None = None) -> None:
        self._linearized, self.damping, self._factor = linearized, damping, linearized.factor(damping, shares)

    def step(self, residuals: RealArray, slope: RealArray) -> RealArray:
        drift = slope / self.damping
        return self._linearized.preimage(self.solved(residuals + self._linearized.image(drift))) - drift

    def solved(self, right: RealArray) -> RealArray:
        """(JᵀJ + λ)⁻¹·right"""
        from scipy.linalg.blas import strsv

        half = strsv(self._factor, right.astype(np.float32), trans=True)
        return np.asarray(strsv(self._factor, half), float)

    def absorbed(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        """The last rows of YᵀY, where multipliers move the cuts by (CCᵀ − YᵀY)/λ. Without a model it would be CCᵀ/λ.

        C has those that are kept of the last call's cuts, and then these.
        """
        return self._linearized.cut_overlaps(kept, cuts)


class LimitedSteps(Protocol):
    def entry(self, start: RealArray, units: Units) -> RealArray | None:
        """The shortest step that comes within the limits, if one is found."""

    def solve(
        self, model: Damped, start: RealArray, units: Units, residuals: RealArray, slope: RealArray
    ) -> RealArray | None:
        """The step from the start; or None if the limits bind in too many places."""
