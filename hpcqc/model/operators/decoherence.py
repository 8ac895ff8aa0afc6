"""Lindblad's equation: ρ' = −i[H, ρ] + Σ_L (LρL† − ½·L†Lρ − ½·ρL†L), for collapse operators L in 1/√ns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

WEAK_DECAY = 0.5  # the fastest rate times the duration, below which the evolution is nearly unitary


class Transitions(NamedTuple):
    """The entries of a superoperator. Each adds value·ρ_km to ρ'_ij, and no two have the same four levels."""

    i: IndexArray
    j: IndexArray
    k: IndexArray
    m: IndexArray
    values: ComplexArray

    def where(self, kept: MaskArray) -> "Transitions":
        return Transitions(self.i[kept], self.j[kept], self.k[kept], self.m[kept], self.values[kept])


@dataclass(frozen=True, eq=False)
class Decoherence:
    """The collapse operators L of a system with so many levels."""

    levels: int
    operators: tuple[Triplets, ...]

    @cached_property
    def rates(self) -> RealArray:
        """The diagonal (N,) of Σ L†L, in 1/ns."""
        joined = Triplets.joined(self.operators)
        return np.bincount(joined.columns, np.abs(joined.values) ** 2, self.levels).astype(float)

    @property
    def touched(self) -> MaskArray:
        """Whether some jump leaves or reaches each level, (N,)."""
        joined = Triplets.joined(self.operators)
        jumps = joined.where(joined.rows != joined.columns)
        mask = np.zeros(self.levels, bool)
        mask[jumps.rows] = True
        mask[jumps.columns] = True
        return mask

    @property
    def entries(self) -> float:
        """About how many nonzero entries the dissipator has."""
        counts = [len(operator.rows) for operator in self.operators]
        return float(sum(count**2 + 2 * self.levels * count for count in counts))

    @cached_property
    def matrices(self) -> list[Any]:
        """The operators as SciPy's sparse arrays."""
        from scipy import sparse

        shape = self.levels, self.levels
        return [sparse.csr_array((values, (rows, columns)), shape, complex) for rows, columns, values in self.operators]

    @cached_property
    def decay(self) -> Any:
        """Σ L†L, as a sparse array."""
        return sum(matrix.conj().T @ matrix for matrix in self.matrices)

    def dissipator(self, rows: IndexArray, columns: IndexArray, is_adjoint: bool = False) -> Transitions:
        """The equation's sum over L, or its adjoint, for the entries of ρ' in these rows and columns."""
        from scipy import sparse

        jumps = self.matrices
        if is_adjoint:
            jumps = [jump.conj().T.tocsr() for jump in jumps]
        identity = sparse.csr_array(sparse.eye(self.levels))
        damping = sparse.csr_array(-self.decay / 2)
        # Each pair (A, B) stands for the term AρB†.
        terms = [(jump, jump) for jump in jumps] + [(damping, identity), (identity, damping)]
        total = sparse.coo_array(sum(sparse.kron(left[rows], right[columns].conj(), "csr") for left, right in terms))
        i, j = np.divmod(total.row, len(columns))
        k, m = np.divmod(total.col, self.levels)
        return Transitions(rows[i], columns[j], k, m, total.data)

    def loss_rate(self, states: ComplexArray) -> float:
        """The infidelity that each ns adds, to first order, while the system is in these states (N, E)."""
        count = states.shape[1]
        rate = 0.0
        for rows, columns, values in self.operators:
            jumped = np.zeros_like(states)
            np.add.at(jumped, rows, values[:, None] * states[columns])
            rate += np.vdot(jumped, jumped).real / count - abs(np.vdot(states, jumped) / count) ** 2
        return max(float(rate), 0.0)


def saturated(loss: float) -> float:
    """Estimate the infidelity from a first-order loss as 1 − exp(−loss), since what is lost cannot be lost again."""
    return -math.expm1(-max(loss, 0.0))


def least_saturated(loss: float) -> float:
    """The least infidelity that a first-order loss can mean: a dephasing qubit's, where two jumps cancel."""
    return saturated(2 * loss) / 2


def hermitian_basis(count: int) -> tuple[Any, Any, Any]:
    """The j, k and c of each of the count² orthonormal matrices c·|j⟩⟨k| + c̄·|k⟩⟨j|.

    The diagonal matrices come first, then the other real ones, and then the imaginary ones.
    """
    diagonal = np.arange(count)
    j, k = np.triu_indices(count, 1)
    factors = np.repeat([0.5, 0.5**0.5, 1j * 0.5**0.5], [count, len(j), len(j)])
    return np.concatenate([diagonal, j, j]), np.concatenate([diagonal, k, k]), factors


def hermitian_matrices(count: int, numbers: IndexArray) -> ComplexArray:
    """The matrices of `hermitian_basis` that have these numbers, as (numbers, count, count)."""
    j, k, factors = (part[numbers] for part in hermitian_basis(count))
    half = np.zeros((len(numbers), count, count), complex)
    half[np.arange(len(numbers)), j, k] = factors
    return np.asarray(half + half.conj().swapaxes(1, 2))
