"""The multinomial likelihood of counts, as a sum of squares."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import IndexArray, MaskArray, RealArray
from hpcqc.studies.calibration.simulator import Simulator, information, with_slopes

PRIOR_PRECISION = 3.0  # of a share that is uniform from −1 to 1
_STRAY = 1e-5  # of the shots read at random, so that no count is impossible
_PULL = 0.3  # towards the middle of a range, which settles only what the counts leave open
_FEWEST_EXPECTED = 5.0  # counts, below which Pearson's terms have long tails
_MOST_EVALUATIONS = 25


class Estimate(NamedTuple):
    point: RealArray  # (K,)
    misfit: float  # the sum of squares, which for the true device is about χ²
    probabilities: RealArray  # (chosen, M)
    precision: RealArray  # (K, K) the inverse of the covariance, with what the ranges themselves say

    def is_apart_from(self, other: "Estimate", errors: float = 5.0) -> bool:
        gap = self.point - other.point
        return bool(gap @ self.precision @ gap > errors**2)


class Likelihood:
    """Of the chosen experiments (X,), among all the counts (X, M).

    The exact one is the deviance. The other compares square roots (Anscombe's), and has no walls where the model
    expects nothing, so a descent gets further on it.
    """

    def __init__(
        self, simulator: Simulator, counts: IndexArray, chosen: MaskArray, is_mirrored: bool, is_exact: bool = False
    ) -> None:
        self._simulator, self._chosen, self._is_mirrored, self._is_exact = simulator, chosen, is_mirrored, is_exact
        self._counts = counts[chosen].astype(float)
        self._shots = self._counts.sum(axis=1, keepdims=True)

    def misfits(self, points: RealArray) -> RealArray:
        """(points,)"""
        residuals = self._residuals(self._simulator.read(points, self._chosen, self._is_mirrored))[0]
        return np.asarray(np.square(residuals).sum(axis=(1, 2)))

    def descend(self, start: RealArray) -> Estimate:
        """To the nearest maximum of the likelihood within the ranges."""
        from scipy.optimize import least_squares

        arguments = self._chosen, self._is_mirrored

        def residuals(point: RealArray) -> RealArray:
            return np.append(self._residuals(self._simulator.read(point[None], *arguments)[0])[0], _PULL * point)

        def jacobian(point: RealArray) -> RealArray:
            probabilities, slopes = with_slopes(self._simulator, point, *arguments)
            by_point = slopes * self._residuals(probabilities)[1]
            return np.vstack([by_point.reshape(len(point), -1).T, _PULL * np.eye(len(point))])

        # The search begins with a step as long as its start, so that is moved away from 0.
        found = least_squares(
            lambda moved: residuals(moved - 2),
            np.clip(start, -1 + 1e-9, 1 - 1e-9) + 2,
            lambda moved: jacobian(moved - 2),
            bounds=(1, 3),
            ftol=1e-5 if self._is_exact else 1e-2,
            xtol=1e-12,
            max_nfev=_MOST_EVALUATIONS,
        )
        probabilities, slopes = with_slopes(self._simulator, point := found.x - 2, *arguments)
        each = information(probabilities, slopes, _STRAY)
        precision = np.tensordot(self._shots[:, 0], each, 1) + PRIOR_PRECISION * np.eye(len(point))
        return Estimate(point, 2 * found.cost, probabilities, precision)

    def _residuals(self, probabilities: RealArray) -> tuple[RealArray, RealArray]:
        """(..., chosen, M), and their derivatives by the probabilities."""
        counts, expected = self._counts, self._shots * ((1 - _STRAY) * probabilities + _STRAY / self._counts.shape[1])
        if not self._is_exact:
            roots = np.sqrt(expected + 3 / 8)
            return 2 * (roots - np.sqrt(counts + 3 / 8)), self._shots / roots
        excess = expected - counts
        deviance = 2 * (excess - counts * np.log1p(excess / np.maximum(counts, 1) * (counts > 0)))
        residuals = np.sign(excess) * np.sqrt(np.maximum(deviance, 0))
        is_close = np.abs(residuals) < 1e-4
        return residuals, self._shots * np.where(is_close, expected**-0.5, excess / expected / (residuals + is_close))


def scatter(counts: IndexArray, probabilities: RealArray) -> tuple[RealArray, RealArray]:
    """Both (X,): Pearson's χ² of each experiment, and its mean if the probabilities (X, M) are right.

    A state that is seldom expected weighs less, and is only a part of a degree of freedom.
    """
    expected = counts.sum(axis=1, keepdims=True) * probabilities
    weights = 1 / np.maximum(expected, _FEWEST_EXPECTED)
    return (weights * (counts - expected) ** 2).sum(axis=1), (weights * expected * (1 - probabilities)).sum(axis=1)


def chance_of(chi2: float, degrees: float) -> float:
    """That the counts of a device which the model describes scatter as much."""
    from scipy.special import chdtrc

    return float(chdtrc(degrees, chi2)) if degrees > 0 else math.nan
