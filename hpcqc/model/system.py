"""The Hamiltonian H(t) = drift + Σ_c p_c(t)·symmetric_c + i·q_c(t)·antisymmetric_c."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.units import ComplexArray, IndexArray, MaskArray, RealArray


class Triplets(NamedTuple):
    """Entries of a sparse matrix. Those at one place add up."""

    rows: IndexArray
    columns: IndexArray
    values: NDArray[Any]

    @classmethod
    def none(cls) -> "Triplets":
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @classmethod
    def diagonal(cls, values: NDArray[Any]) -> "Triplets":
        return cls(np.flatnonzero(values), np.flatnonzero(values), values[values != 0])

    @classmethod
    def joined(cls, parts: "Sequence[Triplets]") -> "Triplets":
        return cls(*map(np.concatenate, zip(cls.none(), *parts, strict=True)))

    def where(self, kept: MaskArray) -> "Triplets":
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept])

    def adjoint(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values.conj())

    def hermitian(self) -> "Triplets":
        """The whole matrix, of which this is the upper triangle."""
        return Triplets.joined([self, self.where(self.rows != self.columns).adjoint()])


@dataclass(frozen=True, eq=False)
class System:
    """N levels and C controls. The matrices are held as the n places of their upper triangles that any uses."""

    energies: RealArray  # (N,) the drift's diagonal
    rows: IndexArray  # (n,) ascending
    columns: IndexArray  # (n,) at least the row
    coupling: ComplexArray  # (n,) the drift off its diagonal
    symmetric: NDArray[Any]  # (C, n) complex only if a control is, which is then Hermitian
    antisymmetric: RealArray  # (C, n)
    essential: IndexArray  # (E,) the levels that the gate acts on, in its order

    @classmethod
    def assemble(
        cls,
        energies: RealArray,
        coupling: Triplets,
        symmetric: Sequence[Triplets],
        antisymmetric: Sequence[Triplets],
        essential: IndexArray,
    ) -> Self:
        """From the upper triangles of the matrices."""
        levels = len(energies)
        matrices = [coupling, *symmetric, *antisymmetric]
        places = [matrix.rows.astype(np.intp) * levels + matrix.columns for matrix in matrices]
        used = np.unique(np.concatenate(places))
        values = np.zeros((len(matrices), len(used)), complex)
        for row, place, matrix in zip(values, places, matrices, strict=True):
            np.add.at(row, np.searchsorted(used, place), matrix.values)
        nonzero = values.any(axis=0)
        rows, columns = np.divmod(used[nonzero], levels)
        values = values[:, nonzero]
        by_p, by_q = np.split(values[1:], 2)
        by_p = by_p if by_p.imag.any() else by_p.real
        return cls(energies, rows, columns, values[0].copy(), by_p.copy(), by_q.real.copy(), essential)

    def changed(self, gains: RealArray, shifts: RealArray | float = 0.0, added: Sequence[Triplets] = ()) -> Self:
        """With the controls scaled (C,), and with more on the drift's diagonal (N,) and above it."""
        symmetric, antisymmetric = (
            [Triplets(self.rows, self.columns, values) for values in gains[:, None] * part]
            for part in (self.symmetric, self.antisymmetric)
        )
        coupling = Triplets.joined([Triplets(self.rows, self.columns, self.coupling), *added])
        return self.assemble(self.energies + shifts, coupling, symmetric, antisymmetric, self.essential)

    def with_only(self, is_driven: MaskArray) -> Self:
        """The other controls (C,) keep their places, and do nothing."""
        return self if is_driven.all() else self.changed(is_driven.astype(float))

    @property
    def levels(self) -> int:
        return len(self.energies)

    @property
    def controls(self) -> int:
        return len(self.symmetric)

    @property
    def is_guard(self) -> MaskArray:
        """(N,)"""
        mask = np.ones(self.levels, bool)
        mask[self.essential] = False
        return mask

    @property
    def is_ladder(self) -> bool:
        """Whether each level is joined to the next and to nothing else, as in a single qudit."""
        below = np.arange(self.levels - 1)
        return np.array_equal(self.rows, below) and np.array_equal(self.columns, below + 1)

    @cached_property
    def driven(self) -> MaskArray:
        """(C, n) the entries that each control reaches."""
        return np.asarray((self.symmetric != 0) | (self.antisymmetric != 0))

    @property
    def is_driven(self) -> MaskArray:
        """(C,)"""
        return np.asarray(self.driven.any(axis=1))

    @property
    def gaps(self) -> RealArray:
        """(n,) E_row − E_column: the rate at which each entry turns in the interaction picture."""
        return self.energies[self.rows] - self.energies[self.columns]

    def essential_states(self) -> ComplexArray:
        """(N, E) a unit vector for each essential level."""
        states = np.zeros((self.levels, len(self.essential)), complex)
        states[self.essential, np.arange(len(self.essential))] = 1
        return states

    def entries(self, p: RealArray, q: RealArray) -> ComplexArray:
        """(n,) H without the drift's diagonal, for controls (C,) frozen at these values."""
        return np.asarray(self.coupling + p @ self.symmetric + 1j * (q @ self.antisymmetric))

    def dense(self, diagonal: RealArray, entries: ComplexArray) -> ComplexArray:
        """(N, N) the Hermitian matrix with these entries, plus a diagonal."""
        matrix = np.zeros((self.levels, self.levels), complex)
        matrix[self.columns, self.rows] = entries.conj()
        matrix[self.rows, self.columns] = entries
        return matrix + np.diag(diagonal)

    def row_sums(self, sizes: RealArray) -> RealArray:
        """(N,) the sum along each row of the symmetric matrix with these entries."""
        mirrored = np.where(self.rows == self.columns, 0.0, sizes)
        sums = np.bincount(self.rows, sizes, self.levels) + np.bincount(self.columns, mirrored, self.levels)
        return sums.astype(float)

    def lowering(self, control: int) -> Triplets:
        """A, where the control enters H as (p + iq)·A + (p − iq)·A†. For a qudit it is the lowering operator."""
        symmetric, antisymmetric = self.symmetric[control], self.antisymmetric[control]
        values = np.concatenate(
            [symmetric + antisymmetric, (symmetric.conj() - antisymmetric) * (self.rows != self.columns)]
        )
        return Triplets(np.r_[self.rows, self.columns], np.r_[self.columns, self.rows], values / 2)

    def drives(self) -> "Drives":
        """The controls' nonzero parts, entry by entry."""
        entry, control = np.nonzero(self.driven.T)
        starts = np.searchsorted(entry, np.arange(len(self.rows) + 1))
        return Drives(starts, control.copy(), self.symmetric[control, entry] + 0j, self.antisymmetric[control, entry])

    def pattern(self) -> "Pattern":
        """Both triangles, row by row."""
        upper = np.arange(len(self.rows))
        lower = upper[self.rows != self.columns]
        rows = np.concatenate([self.rows, self.columns[lower]])
        columns = np.concatenate([self.columns, self.rows[lower]])
        order = np.lexsort((columns, rows))
        return Pattern(
            starts=np.searchsorted(rows[order], np.arange(self.levels + 1)).astype(np.uint32),
            columns=columns[order].astype(np.uint32),
            entries=np.concatenate([upper, lower])[order].astype(np.uint32),
            signs=np.sign(columns - rows)[order].astype(float),
        )


class Drives(NamedTuple):
    """Entry e of H holds Σ symmetric[k]·p + i·antisymmetric[k]·q of control[k], k in starts[e]:starts[e+1]."""

    starts: IndexArray
    control: IndexArray
    symmetric: ComplexArray
    antisymmetric: RealArray


class Pattern(NamedTuple):
    """Compressed rows of H. The indices are unsigned, which spares compiled code a test for wrap-around."""

    starts: NDArray[np.uint32]  # (N + 1,)
    columns: NDArray[np.uint32]
    entries: NDArray[np.uint32]  # which of the system's n entries stands here
    signs: RealArray  # of its imaginary part: 1 above the diagonal, −1 below
