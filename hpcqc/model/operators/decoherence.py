"""Lindblad's equation: ρ' = −i[H, ρ] + Σ_L (LρL† − ½·L†Lρ − ½·ρL†L), for collapse operators L in 1/√ns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcqc.model.operators.system import Triplets
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

WEAK_DECAY = 0.5  # the fastest rate times the duration, below which the evolution is nearly unitary


class Transitions(NamedTuple):
    """Each adds value·ρ_km to ρ'_ij. No two have the same four levels."""

    i: IndexArray
    j: IndexArray
    k: IndexArray
    m: IndexArray
    values: ComplexArray

    def where(self, kept: MaskArray) -> "Transitions":
        return Transitions(self.i[kept], self.j[kept], self.k[kept], self.m[kept], self.values[kept])


@dataclass(frozen=True, eq=False)
class Decoherence:
    levels: int
    operators: tuple[Triplets, ...]

    @cached_property
    def rates(self) -> RealArray:
        """(N,) the diagonal of Σ L†L."""
        joined = Triplets.joined(self.operators)
        return np.bincount(joined.columns, np.abs(joined.values) ** 2, self.levels).astype(float)

    @property
    def touched(self) -> MaskArray:
        """(N,) the levels that a jump leaves or reaches."""
        joined = Triplets.joined(self.operators)
        return np.isin(
            np.arange(self.levels), np.r_[joined.rows, joined.columns][np.tile(joined.rows != joined.columns, 2)]
        )

    @property
    def entries(self) -> float:
        """About how many the dissipator has."""
        return float(sum(len(one.rows) ** 2 + 2 * self.levels * len(one.rows) for one in self.operators))

    @cached_property
    def matrices(self) -> list[Any]:
        from scipy import sparse

        return [sparse.csr_array((one.values, one[:2]), (self.levels,) * 2, complex) for one in self.operators]

    @cached_property
    def decay(self) -> Any:
        """Σ L†L, sparse."""
        return sum(one.conj().T @ one for one in self.matrices)

    def dissipator(self, rows: IndexArray, columns: IndexArray, is_adjoint: bool = False) -> Transitions:
        """The sum over L, or its adjoint, for the entries of ρ' in these rows and columns."""
        from scipy import sparse

        identity = sparse.csr_array(sparse.eye(self.levels))
        jumps = [one.conj().T.tocsr() if is_adjoint else one for one in self.matrices]
        half = sparse.csr_array(-self.decay / 2)
        sides = [*((one, one) for one in jumps), (half, identity), (identity, half)]
        total = sparse.coo_array(sum(sparse.kron(left[rows], right[columns].conj(), "csr") for left, right in sides))
        (i, j), (k, m) = np.divmod(total.row, len(columns)), np.divmod(total.col, self.levels)
        return Transitions(rows[i], columns[j], k, m, total.data)

    def loss_rate(self, states: ComplexArray) -> float:
        """The infidelity that each ns adds, to first order, while the states (N, E) are these."""
        count, rate = states.shape[1], 0.0
        for rows, columns, values in self.operators:
            moved = np.zeros_like(states)
            np.add.at(moved, rows, values[:, None] * states[columns])
            rate += np.vdot(moved, moved).real / count - abs(np.vdot(states, moved) / count) ** 2
        return max(float(rate), 0.0)


def saturated(loss: float) -> float:
    """About the infidelity that a first-order loss comes to, since what is lost cannot be lost again."""
    return -math.expm1(-max(loss, 0.0))


def least_saturated(loss: float) -> float:
    """The least that it comes to: a qubit's under pure dephasing, where the second jump undoes the first."""
    return saturated(2 * loss) / 2


def hermitian_basis(count: int) -> tuple[Any, Any, Any]:
    """j, k and c for each of the count² orthonormal matrices c·|j⟩⟨k| + c̄·|k⟩⟨j|. The diagonal ones come first."""
    own, (j, k) = np.arange(count), np.triu_indices(count, 1)
    return np.r_[own, j, j], np.r_[own, k, k], np.repeat([0.5, 0.5**0.5, 1j * 0.5**0.5], [count, len(j), len(j)])


def hermitian_matrices(count: int, numbers: IndexArray) -> ComplexArray:
    """(numbers, count, count) some of them."""
    j, k, factors = (part[numbers] for part in hermitian_basis(count))
    half = np.zeros((len(numbers), count, count), complex)
    half[np.arange(len(numbers)), j, k] = factors
    return np.asarray(half + half.conj().swapaxes(1, 2))
