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
    """R residuals r and their Jacobian J (splines, 2F, R) at one point. Every method is collective.

    A step is (splines, 2F), in rad/ns until `rescale` gives it another scale.

    Where the residuals far outnumber the D coefficients, they are *compressed*: the factor L of LLᵀ = JJᵀ stands for J,
    and L⁻¹Jr for r. These give the same steps, and every matrix after that is D × D.
    """

    def __init__(self, objective: DiscreteObjective, ranks: Ranks, is_whole: bool = False) -> None:
        """A Jacobian that `is_whole` has all of the curvature, and not just enough for a step."""
        problem = objective.problem
        self._objective = objective
        self._ranks = ranks
        self._is_whole = is_whole
        self._step_shape = problem.basis.splines, 2 * len(problem.basis.frequencies)
        self._splines = ranks.share(problem.basis.splines)  # whose rows of J this rank holds
        self._residuals = problem.dynamics.residuals(objective.ensemble, ranks, is_whole)
        self._window_splines = ranks.allgather(self._residuals.splines)  # that each rank's time window reaches
        self._compression: RealArray | None = None  # L

    def move_to(self, coefficients: RealArray) -> RealArray:
        """Linearise at coefficients (D,). Returns the squared norms (splines, 2F) of the Jacobian's rows."""
        window_terms = self._residuals.jacobian(coefficients, self._objective.swept(coefficients))
        if not self._is_whole and is_compressed(window_terms.shape[2], len(coefficients)):
            self._uncompressed = self._split_by_residuals(window_terms)
            self._compression = self._cholesky_factor()
            rows = self._compression.reshape(*self._step_shape, -1)[self._splines]
            self._blocks = rows.astype(np.float32, order="C")
        else:
            self._blocks = self._split_by_splines(window_terms)
        self._blocks = self._objective.problem.unknowns.projected_steps(self._blocks, self._splines, self._ranks.sum)
        self._matrix = self._blocks.reshape(-1, self._blocks.shape[2])  # a view of the same numbers
        return self._on_every_rank(np.einsum("ij,ij->i", self._matrix, self._matrix))

    def _split_by_splines(self, window_terms: SingleArray) -> SingleArray:
        """Add up this rank's share (splines, 2F, R) of J, in the place of its window's terms.

        That window reaches the whole share, and only the neighbouring windows add to it.
        """
        ranks = self._ranks
        window = self._residuals.splines
        share = window_terms[_relative(self._splines, window)]
        outgoing = []  # to each rank
        destinations = []  # in the share, of what each rank sends
        for rank, other_window in enumerate(self._window_splines):
            if rank == ranks.rank:
                outgoing.append(window_terms[:0])
                destinations.append(share[:0])
            else:
                other_share = part(self._step_shape[0], rank, ranks.size)
                outgoing.append(window_terms[_relative(other_share, window)])
                destinations.append(share[_relative(other_window, self._splines)])
        counts = [destination.size for destination in destinations]
        received = ranks.redistribute(np.concatenate(outgoing).ravel(), [block.size for block in outgoing], counts)
        for destination, values in zip(destinations, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            destination += values.reshape(destination.shape)
        return share

    def _split_by_residuals(self, window_terms: SingleArray) -> SingleArray:
        """Add up the columns (D, R) of J for this rank's share of the residuals."""
        window_rows = window_terms.reshape(-1, window_terms.shape[2])
        if self._ranks.size == 1:
            return window_rows
        splines, components = self._step_shape
        counts = [components * (window.stop - window.start) for window in self._window_splines]
        received = self._ranks.transposed(window_rows, counts)
        matrix = np.zeros((splines * components, received.shape[1]), np.float32)
        for window, rows in zip(self._window_splines, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            matrix[components * window.start : components * window.stop] += rows
        return matrix

    def _cholesky_factor(self) -> RealArray:
        """The lower factor L (D, D) of JJᵀ, whose diagonal is raised by its round-off so that it is definite."""
        from scipy.linalg import cholesky

        gram = self._ranks.sum(lower_gram(self._uncompressed.T)).astype(float)
        if not np.isfinite(gram.diagonal()).all():
            np.nan_to_num(gram, copy=False, posinf=0, neginf=0)
        diagonal = gram.diagonal()
        np.fill_diagonal(gram, diagonal + GRAM_ROUND_OFF * (diagonal + 0.01 * diagonal.mean()) + 1e-30)
        return np.asarray(cholesky(gram.T, overwrite_a=True, check_finite=False).T, float)

    def rescale(self, scale: RealArray) -> None:
        """From now on, a step of 1 moves the coefficients by this much (splines, 2F)."""
        self._blocks *= scale[self._splines, :, None].astype(np.float32)
        self.gram = Gram(self._matrix, self._ranks)

    def factor(self, damping: float, shares: RealArray | None) -> SingleArray:
        """Cholesky's U of JᵀJ + damping; or of Jᵀ·diag(shares)·J + damping, for shares (splines, 2F) from 0 to 1."""
        if shares is not None:
            row_shares = shares[self._splines].astype(np.float32).ravel()
            is_counted = row_shares > 0
            weighted = self._matrix[is_counted] * np.sqrt(row_shares[is_counted])[:, None]
            return Gram(weighted, self._ranks).factor(damping)
        self._factor = self.gram.factor(damping)
        local_residuals = len(self._factor[self._ranks.share(len(self._factor))])
        self._solved_cuts = np.zeros((0, local_residuals), np.float32)  # this rank's columns of Yᵀ in `cut_overlaps`
        return self._factor

    def residuals(self, coefficients: RealArray) -> RealArray:
        """The residuals r (R,) at these coefficients (D,), which need not be those of the Jacobian."""
        residuals = self._residuals.of(self._objective.swept(coefficients))
        if self._compression is None:
            return residuals
        from scipy.linalg import solve_triangular

        local = residuals[self._ranks.share(len(residuals))].astype(np.float32)
        slopes = self._ranks.sum((self._uncompressed @ local).astype(float))
        return np.asarray(solve_triangular(self._compression, slopes, lower=True, check_finite=False))

    def image(self, step: RealArray) -> RealArray:
        """Jᵀ·step, of shape (R,): by how much the step lowers the residuals."""
        local = step[self._splines].astype(np.float32).ravel()
        return self._ranks.sum((local @ self._matrix).astype(float))

    def preimage(self, weights: RealArray) -> RealArray:
        """J·weights, of shape (splines, 2F), for weights (R,) on the residuals."""
        return self._on_every_rank(self._matrix @ weights.astype(np.float32))

    def cut_overlaps(self, kept: IndexArray, cuts: Cuts) -> SingleArray:
        """The last K rows of YᵀY, where UᵀY = JᵀCᵀ, for the last factor U that had no shares.

        The rows of C are the gradients of the last call's cuts that are kept, and then those of these K. Each rank
        solves for a share of the cuts, and then holds a share of the rows of Y.
        """
        from scipy.linalg import solve_triangular

        ranks = self._ranks
        images = ranks.share_of_sum(self._cut_images(cuts))
        if len(images):
            images = solve_triangular(self._factor, images.T, "T", overwrite_b=True, check_finite=False).T
        counts = [len(range(len(cuts))[part(len(cuts), rank, ranks.size)]) for rank in range(ranks.size)]
        added = ranks.transposed(images, counts)
        self._solved_cuts = np.concatenate([self._solved_cuts[kept], added])
        return ranks.sum_on_root(added @ self._solved_cuts.T)

    def _cut_images(self, cuts: Cuts) -> SingleArray:
        """This rank's terms (K, R) of the `image` of each cut's gradient, which is nonzero on three splines."""
        share = self._splines
        images = np.zeros((len(cuts), self._matrix.shape[1]), np.float32)
        by_component = cuts.by_component.astype(np.float32)
        reaches_share = (cuts.first_splines + 2 >= share.start) & (cuts.first_splines < share.stop)
        for first_spline in np.unique(cuts.first_splines[reaches_share]).tolist():
            chosen = np.flatnonzero(cuts.first_splines == first_spline)
            splines = slice(max(first_spline, share.start), min(first_spline + 3, share.stop))
            gradients = cuts.by_spline[chosen, splines, None].astype(np.float32) * by_component[chosen, None]
            blocks = self._blocks[_relative(splines, share)]
            images[chosen] = gradients.reshape(len(chosen), -1) @ blocks.reshape(-1, images.shape[1])
        return images

    def matrix(self) -> SingleArray:
        """Gather J (D, R) on the root, with its rows in the coefficients' own order. Other ranks get no rows."""
        shares = self._ranks.gather(self._blocks)
        if not shares:
            return self._matrix[:0]
        by_component = np.concatenate([blocks.swapaxes(0, 1) for blocks in shares], axis=1)
        return by_component.reshape(-1, self._matrix.shape[1])

    def _on_every_rank(self, local: SingleArray) -> RealArray:
        """Join a value for each of this rank's rows of J with those of the others, as (splines, 2F)."""
        whole = np.zeros(self._step_shape)
        whole[self._splines] = local.reshape(-1, self._step_shape[1])
        return self._ranks.sum(whole)


def _relative(splines: slice, held: slice) -> slice:
    """Where these splines lie in an array that holds only some. Any that it lacks are left out."""
    return slice(max(splines.start - held.start, 0), max(splines.stop - held.start, 0))
