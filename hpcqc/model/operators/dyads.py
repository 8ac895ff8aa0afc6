"""A Hermitian matrix on the levels that is never formed whole."""

from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import ComplexArray, IndexArray


class Dyads(NamedTuple):
    """The matrix Σ_k |ket_k⟩⟨bra_k|, plus a multiple of the identity."""

    kets: ComplexArray  # (N, K)
    bras: ComplexArray  # (N, K)
    identity: float = 0.0

    def block(self, rows: IndexArray, columns: IndexArray) -> ComplexArray:
        """The dense submatrix of these rows and columns."""
        block = self.kets[rows] @ self.bras[columns].conj().T
        if self.identity:
            block[np.equal.outer(rows, columns)] += self.identity
        return np.asarray(block)
