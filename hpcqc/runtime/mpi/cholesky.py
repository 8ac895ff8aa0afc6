"""Cholesky's factor of a Gram matrix that is a sum over ranks: by ScaLAPACK through PETSc, or else on the root."""

import functools

import numpy as np

from hpcqc.runtime.mpi.petsc import load_petsc
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import SingleArray

# PETSc works in double precision, and takes a fifth of a second to load. So below these the root is quicker alone.
FEWEST_RANKS, FEWEST_ROWS = 8, 2500
GRAM_ROUND_OFF = 1e-5  # in single precision


def lower_gram(rows: SingleArray) -> SingleArray:
    """The lower triangle of AᵀA, which to LAPACK is the upper one of the transpose. A may lie in either order."""
    from scipy.linalg.blas import ssyrk

    if not len(rows):
        return np.zeros((rows.shape[1],) * 2, np.float32)
    return np.asarray(ssyrk(1.0, rows.T) if rows.flags.c_contiguous else ssyrk(1.0, rows, trans=1)).T


class Gram:
    """AᵀA (n, n), where each rank has some rows of A. Every method is collective."""

    def __init__(self, rows: SingleArray, ranks: Ranks) -> None:
        size, self._ranks, terms = rows.shape[1], ranks, lower_gram(rows)
        self._is_shared = ranks.size >= FEWEST_RANKS and size >= FEWEST_ROWS and not ranks.any(not has_scalapack())
        self._rows = ranks.share_of_sum(terms) if self._is_shared else ranks.sum_on_root(terms)

    def lower(self) -> SingleArray:
        """Its lower triangle, on the root at least."""
        return self._ranks.joined(self._rows, self._rows.shape[1]) if self._is_shared else self._rows

    def factor(self, damping: float) -> SingleArray:
        """U, with UᵀU = AᵀA + damping, on every rank. Only its upper triangle counts."""
        if self._is_shared:
            return self._by_scalapack(self._damped(damping, self._ranks.share(self._rows.shape[1]).start)).T
        from scipy.linalg import cho_factor

        return self._ranks.on_root(
            lambda: np.asarray(cho_factor(self._damped(damping).T, overwrite_a=True, check_finite=False)[0])
        )

    def _damped(self, damping: float, first: int = 0) -> SingleArray:
        rows = self._rows.copy()
        np.fill_diagonal(rows[:, first:], (1 + GRAM_ROUND_OFF) * rows.diagonal(first) + damping)
        return rows

    def _by_scalapack(self, rows: SingleArray) -> SingleArray:
        """Uᵀ, from this rank's rows of the lower triangle."""
        petsc = load_petsc()
        given, cyclic, factor = petsc.Mat(), petsc.Mat(), petsc.Mat()
        given.createDense(
            (rows.shape, rows.shape), array=np.asfortranarray(rows, petsc.ScalarType), comm=self._ranks.comm
        )
        given.assemble()
        given.convert("scalapack", cyclic)
        order = petsc.IS().createStride(0, comm=self._ranks.comm)
        cyclic.factorCholesky(order)
        cyclic.setUnfactored()  # so that it gives its entries
        cyclic.convert("dense", factor)
        own: SingleArray = factor.getDenseArray().real.astype(np.float32, order="C")
        for one in (given, cyclic, factor, order):
            one.destroy()
        return self._ranks.joined(own, rows.shape[1])


@functools.cache
def has_scalapack() -> bool:
    try:
        return bool(load_petsc().Sys.hasExternalPackage("scalapack"))
    except ImportError:
        return False
