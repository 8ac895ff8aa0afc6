"""The infidelity as a sum of squares, ‖r − Jᵀs‖² after a step s, with the Jacobian's splines split over ranks."""

import numpy as np

from hpcqc.problem.constraints.cuts import Cuts
from hpcqc.runtime.mpi.cholesky import GRAM_ROUND_OFF, Gram, lower_gram
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import IndexArray, RealArray, SingleArray
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.footprint import is_compressed


class Linearization:
    """Every method is collective. A step is (splines, 2F), in rad/ns until `rescale` is given other units.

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
        self._reaches = ranks.allgather(self._residuals.splines)
        self._compression: RealArray | None = None

    def move_to(self, coefficients: RealArray) -> RealArray:
        """Linearise at coefficients (D,). Returns the squared norms (splines, 2F) of the Jacobian's rows."""
        terms = self._residuals.jacobian(coefficients, self._objective.swept(coefficients))
        if not self._is_whole and is_compressed(terms.shape[2], len(coefficients)):
            self._uncompressed = self._by_residuals(terms)
            self._compression = self._compressed()
            self._blocks = self._compression.reshape(*self._shape, -1)[self._splines].astype(np.float32, order="C")
        else:
            self._blocks = self._by_splines(terms)
        self._blocks = self._objective.problem.unknowns.projected_steps(self._blocks, self._splines, self._ranks.sum)
        self._matrix = self._blocks.reshape(-1, self._blocks.shape[2])
        return self._assembled(np.einsum("ij,ij->i", self._matrix, self._matrix))

    def _by_splines(self, terms: SingleArray) -> SingleArray:
        """This rank's share of J (splines, 2F, R), in the place of its window's terms. Only neighbours add to it."""
        ranks, reach, (splines, waves) = self._ranks, self._residuals.splines, self._shape
        shares, size = [part(splines, rank, ranks.size) for rank in range(ranks.size)], waves * terms.shape[2]
        shares[ranks.rank], reaches = slice(0, 0), [*self._reaches]
        reaches[ranks.rank] = slice(0, 0)
        sent = [terms[_within(share, reach)] for share in shares]
        places = [terms[_within(self._splines, reach)][_within(theirs, self._splines)] for theirs in reaches]
        counts = [len(one) * size for one in places]
        received = ranks.redistribute(np.concatenate(sent).ravel(), [one.size for one in sent], counts)
        for place, values in zip(places, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            place += values.reshape(place.shape)
        return terms[_within(self._splines, reach)]

    def _by_residuals(self, terms: SingleArray) -> SingleArray:
        """J (D, R) for this rank's share of the residuals."""
        if self._ranks.size == 1:
            return terms.reshape(-1, terms.shape[2])
        splines, waves = self._shape
        counts = [waves * (reach.stop - reach.start) for reach in self._reaches]
        received = self._ranks.transposed(terms.reshape(-1, terms.shape[2]), counts)
        matrix = np.zeros((splines * waves, received.shape[1]), np.float32)
        for reach, rows in zip(self._reaches, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            matrix[waves * reach.start : waves * reach.stop] += rows
        return matrix

    def _compressed(self) -> RealArray:
        """L (D, D)"""
        from scipy.linalg import cholesky

        gram = self._ranks.sum(lower_gram(self._uncompressed.T)).astype(float)
        if not np.isfinite(diagonal := gram.diagonal()).all():
            np.nan_to_num(gram, copy=False, posinf=0, neginf=0)
        np.fill_diagonal(gram, diagonal + GRAM_ROUND_OFF * (diagonal + 0.01 * diagonal.mean()) + 1e-30)
        return np.asarray(cholesky(gram.T, overwrite_a=True, check_finite=False).T, float)

    def rescale(self, units: RealArray) -> None:
        """Measure steps in these units (splines, 2F) from now on."""
        self._blocks *= units[self._splines, :, None].astype(np.float32)
        self.gram = Gram(self._matrix, self._ranks)

    def factor(self, damping: float, shares: RealArray | None) -> SingleArray:
        """Cholesky's U of JᵀJ + damping; or of Jᵀ·diag(shares)·J + damping, for shares (splines, 2F) from 0 to 1."""
        if shares is not None:
            own = shares[self._splines].astype(np.float32).ravel()
            return Gram(self._matrix[own > 0] * np.sqrt(own[own > 0])[:, None], self._ranks).factor(damping)
        self._factor = self.gram.factor(damping)
        self._absorbed = np.zeros((0, len(self._factor[self._ranks.share(len(self._factor))])), np.float32)
        return self._factor

    def residuals(self, coefficients: RealArray) -> RealArray:
        """(R,) r, for the misfit of these coefficients."""
        residuals = self._residuals.of(self._objective.swept(coefficients))
        if self._compression is None:
            return residuals
        from scipy.linalg import solve_triangular

        own = residuals[self._ranks.share(len(residuals))].astype(np.float32)
        slopes = self._ranks.sum((self._uncompressed @ own).astype(float))
        return np.asarray(solve_triangular(self._compression, slopes, lower=True, check_finite=False))

    def image(self, step: RealArray) -> RealArray:
        """(R,) Jᵀ·step"""
        return self._ranks.sum((step[self._splines].astype(np.float32).ravel() @ self._matrix).astype(float))

    def preimage(self, weights: RealArray) -> RealArray:
        """(splines, 2F) J·weights"""
        return self._assembled(self._matrix @ weights.astype(np.float32))

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        """The last K rows of YᵀY, where UᵀY = JᵀCᵀ. C has those that are kept of the last call's cuts, and these K.

        Each rank solves for a share of the cuts, and then holds a share of the rows of Y.
        """
        from scipy.linalg import solve_triangular

        ranks, images = self._ranks, self._ranks.share_of_sum(self._cut_images(cuts))
        if len(images):
            images = solve_triangular(self._factor, images.T, "T", overwrite_b=True, check_finite=False).T
        counts = [len(range(len(cuts))[part(len(cuts), rank, ranks.size)]) for rank in range(ranks.size)]
        added = ranks.transposed(images, counts)
        self._absorbed = np.concatenate([self._absorbed[kept], added])
        return ranks.sum_on_root(added @ self._absorbed.T)

    def _cut_images(self, cuts: Cuts) -> SingleArray:
        """(K, R) this rank's terms of the `image` of each cut's own gradient, which has three splines."""
        images, own = np.zeros((len(cuts), self._matrix.shape[1]), np.float32), self._splines
        waves = cuts.waves.astype(np.float32)
        for knot in np.unique(cuts.knots[(cuts.knots + 2 >= own.start) & (cuts.knots < own.stop)]).tolist():
            chosen, first, end = np.flatnonzero(cuts.knots == knot), max(knot, own.start), min(knot + 3, own.stop)
            rows = cuts.shapes[chosen, first:end, None].astype(np.float32) * waves[chosen, None]
            blocks = self._blocks[first - own.start : end - own.start]
            images[chosen] = rows.reshape(len(chosen), -1) @ blocks.reshape(-1, images.shape[1])
        return images

    def matrix(self) -> SingleArray:
        """J (D, R), with its rows in the coefficients' own order; on any rank but the root, none of them."""
        parts = [blocks.swapaxes(0, 1) for blocks in self._ranks.gather(self._blocks)]
        return np.concatenate(parts, axis=1).reshape(-1, self._matrix.shape[1]) if parts else self._matrix[:0]

    def _assembled(self, own: SingleArray) -> RealArray:
        whole = np.zeros(self._shape)
        whole[self._splines] = own.reshape(-1, self._shape[1])
        return self._ranks.sum(whole)


def _within(some: slice, whole: slice) -> slice:
    """Where in the whole those of them are that it has."""
    return slice(max(some.start - whole.start, 0), max(some.stop - whole.start, 0))
