"""The infidelity as a sum of squares, ‖r − Jᵀs‖² after a step s, with the Jacobian's splines split over ranks."""

import numpy as np

from hpcqc.cluster.ranks import Ranks, part
from hpcqc.constraints.cuts import Cuts
from hpcqc.objective.discrete import DiscreteObjective
from hpcqc.resources.footprint import is_compressed
from hpcqc.units import RealArray, SingleArray

_ROUND_OFF = 1e-5  # of a Gram matrix, in single precision


class Linearization:
    """Every method is collective. A step is (splines, 2F), in rad/ns until `gram` is given other units.

    Where the residuals far outnumber the D coefficients, the factor L of LLᵀ = JJᵀ stands for J, and L⁻¹Jr for r. They
    give the same steps, and every matrix after that is D × D.
    """

    def __init__(self, objective: DiscreteObjective, ranks: Ranks, is_whole: bool = False) -> None:
        """A Jacobian that `is_whole` has all of the curvature, and not just enough for a step."""
        problem = objective.problem
        self._objective, self._ranks, self._is_whole = objective, ranks, is_whole
        self._splines = ranks.share(problem.basis.splines)
        self._shape = problem.basis.splines, 2 * len(problem.basis.frequencies)
        self._residuals = problem.dynamics.residuals(objective.ensemble, ranks, is_whole)
        self._factor: RealArray | None = None

    def move_to(self, coefficients: RealArray) -> RealArray:
        """Linearise at coefficients (D,). Returns the squared norms (splines, 2F) of the Jacobian's rows."""
        self._blocks = self._residuals.jacobian(coefficients, self._objective.swept(coefficients))
        self._matrix = self._uncompressed = self._blocks.reshape(-1, self._blocks.shape[2])
        if not self._is_whole and is_compressed(self._matrix.shape[1], len(coefficients)):
            self._factor = self._factorized()
            self._blocks = self._factor.reshape(*self._shape, -1)[self._splines].astype(np.float32, order="C")
            self._matrix = self._blocks.reshape(-1, len(coefficients))
        return self._assembled(np.einsum("ij,ij->i", self._matrix, self._matrix))

    def _factorized(self) -> RealArray:
        """L (D, D). JJᵀ is a sum over the residuals, of which each rank takes a share."""
        ranks, share = self._ranks, self._matrix
        if ranks.size > 1:
            shares = [share[:, part(share.shape[1], rank, ranks.size)] for rank in range(ranks.size)]
            share = np.concatenate(ranks.exchange(shares))
        gram = np.nan_to_num(ranks.sum(share @ share.T).astype(float), posinf=0, neginf=0)
        diagonal = gram.diagonal()
        np.fill_diagonal(gram, diagonal + _ROUND_OFF * (diagonal + 0.01 * diagonal.mean()) + 1e-30)
        return np.asarray(np.linalg.cholesky(gram), float)

    def gram(self, units: RealArray) -> SingleArray:
        """Measure steps in these units (splines, 2F) from now on, and return JᵀJ (R, R)."""
        self._blocks *= units[self._splines, :, None].astype(np.float32)
        return np.asarray(self._ranks.sum(self._matrix.T @ self._matrix), np.float32)

    def partial_gram(self, shares: RealArray) -> SingleArray:
        """Jᵀ·diag(shares)·J, for shares (splines, 2F) from 0 to 1."""
        own = shares[self._splines].astype(np.float32).ravel()
        rows = self._matrix[own > 0] * np.sqrt(own[own > 0])[:, None]
        return np.asarray(self._ranks.sum(rows.T @ rows), np.float32)

    def residuals(self, coefficients: RealArray) -> RealArray:
        """(R,) r, for the misfit of these coefficients."""
        residuals = self._residuals.of(self._objective.swept(coefficients))
        if self._factor is None:
            return residuals
        from scipy.linalg import solve_triangular

        slopes = self._assembled(self._uncompressed @ residuals.astype(np.float32)).ravel()
        return np.asarray(solve_triangular(self._factor, slopes, lower=True, check_finite=False))

    def image(self, step: RealArray) -> RealArray:
        """(R,) Jᵀ·step"""
        return self._ranks.sum((step[self._splines].astype(np.float32).ravel() @ self._matrix).astype(float))

    def preimage(self, weights: RealArray) -> RealArray:
        """(splines, 2F) J·weights"""
        return self._assembled(self._matrix @ weights.astype(np.float32))

    def cut_images(self, cuts: Cuts) -> SingleArray:
        """(K, R) the `image` of each cut's own gradient, which has three splines."""
        images, own = np.zeros((len(cuts), self._matrix.shape[1]), np.float32), self._splines
        waves = cuts.waves.astype(np.float32)
        for knot in np.unique(cuts.knots[(cuts.knots + 2 >= own.start) & (cuts.knots < own.stop)]).tolist():
            chosen, first, end = np.flatnonzero(cuts.knots == knot), max(knot, own.start), min(knot + 3, own.stop)
            rows = cuts.shapes[chosen, first:end, None].astype(np.float32) * waves[chosen, None]
            blocks = self._blocks[first - own.start : end - own.start]
            images[chosen] = rows.reshape(len(chosen), -1) @ blocks.reshape(-1, images.shape[1])
        return self._ranks.sum(images)

    def matrix(self) -> SingleArray:
        """J (D, R), with its rows in the coefficients' own order; on any rank but the root, none of them."""
        parts = [blocks.swapaxes(0, 1) for blocks in self._ranks.gather(self._blocks)]
        return np.concatenate(parts, axis=1).reshape(-1, self._matrix.shape[1]) if parts else self._matrix[:0]

    def _assembled(self, own: SingleArray) -> RealArray:
        whole = np.zeros(self._shape)
        whole[self._splines] = own.reshape(-1, self._shape[1])
        return self._ranks.sum(whole)
