"""Cholesky's factor of a Gram matrix that is a sum over ranks: by ScaLAPACK through PETSc, or else on the root."""

import functools

import numpy as np

from hpcqc.runtime.mpi.petsc import load_petsc
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import SingleArray

# PETSc works in double precision, and takes a fifth of a second to load. So below these the root is quicker alone.
FEWEST_RANKS = 8
FEWEST_ROWS = 2500
# The diagonal grows by this fraction, so that round-off in single precision leaves the matrix positive definite.
GRAM_ROUND_OFF = 1e-5


def lower_gram(rows: SingleArray) -> SingleArray:
    """Return the lower triangle of AᵀA (n, n), for A (m, n) in C's or Fortran's order, without copying A."""
    from scipy.linalg.blas import ssyrk

    count, size = rows.shape
    if count == 0:
        return np.zeros((size, size), np.float32)
    upper = ssyrk(1.0, rows.T) if rows.flags.c_contiguous else ssyrk(1.0, rows, trans=1)
    return np.asarray(upper).T


class Gram:
    """The matrix AᵀA (n, n), where each rank has some rows of A. Every method is collective."""

    def __init__(self, rows: SingleArray, ranks: Ranks) -> None:
        self._ranks = ranks
        self._size = rows.shape[1]
        local = lower_gram(rows)
        is_large = ranks.size >= FEWEST_RANKS and self._size >= FEWEST_ROWS
        self._is_distributed = is_large and not ranks.any(not has_scalapack())
        self._rows = ranks.share_of_sum(local) if self._is_distributed else ranks.sum_on_root(local)

    def lower(self) -> SingleArray:
        """Return the lower triangle of AᵀA. Only the root's is sure to be the sum over the ranks."""
        if self._is_distributed:
            return self._ranks.joined(self._rows, self._size)
        return self._rows

    def factor(self, damping: float) -> SingleArray:
        """Return U (n, n) with UᵀU = AᵀA + damping·I, on every rank. Only its upper triangle is meaningful."""
        if self._is_distributed:
            first_row = self._ranks.share(self._size).start
            return self._by_scalapack(self._damped(damping, first_row)).T
        return self._ranks.on_root(lambda: self._by_lapack(self._damped(damping, first_row=0)))

    def _damped(self, damping: float, first_row: int) -> SingleArray:
        rows = self._rows.copy()
        np.fill_diagonal(rows[:, first_row:], (1 + GRAM_ROUND_OFF) * rows.diagonal(first_row) + damping)
        return rows

    def _by_lapack(self, lower: SingleArray) -> SingleArray:
        """Return U, from the whole lower triangle."""
        from scipy.linalg import cho_factor

        upper, _ = cho_factor(lower.T, overwrite_a=True, check_finite=False)
        return np.asarray(upper)

    def _by_scalapack(self, rows: SingleArray) -> SingleArray:
        """Return Uᵀ, from this rank's rows of the lower triangle."""
        petsc = load_petsc()
        comm = self._ranks.comm
        dense = petsc.Mat()
        dense.createDense((rows.shape, rows.shape), array=np.asfortranarray(rows, petsc.ScalarType), comm=comm)
        dense.assemble()

        block_cyclic = petsc.Mat()
        dense.convert("scalapack", block_cyclic)
        ordering = petsc.IS().createStride(0, comm=comm)
        block_cyclic.factorCholesky(ordering)
        block_cyclic.setUnfactored()  # PETSc does not give the entries of a factored matrix.

        factor = petsc.Mat()
        block_cyclic.convert("dense", factor)
        local: SingleArray = factor.getDenseArray().real.astype(np.float32, order="C")
        for petsc_object in (dense, block_cyclic, factor, ordering):
            petsc_object.destroy()
        return self._ranks.joined(local, self._size)


@functools.cache
def has_scalapack() -> bool:
    try:
        return bool(load_petsc().Sys.hasExternalPackage("scalapack"))
    except ImportError:
        return False
