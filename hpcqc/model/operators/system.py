"""The Hamiltonian H(t) = drift + Σ_c p_c(t)·symmetric_c + i·q_c(t)·antisymmetric_c.

A real control may have a curve g_c, and then adds g_c(p_c(t))·symmetric_c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.curves import Amplified, Curve
from hpcqc.model.operators.places import Diagonals, Places
from hpcqc.model.operators.term_groups import TermGroups
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

LARGE_LEVELS = 24  # From here on the sweeps, and not Python, set the pace of a search.


class Drives(NamedTuple):
    """Element e of H holds Σ symmetric[d]·p + i·antisymmetric[d]·q of control[d], for d in starts[e]:starts[e+1]."""

    starts: IndexArray
    control: IndexArray
    symmetric: ComplexArray
    antisymmetric: RealArray


class Pattern(NamedTuple):
    """The compressed rows of H. The indices are unsigned, which spares compiled code a test for wrap-around."""

    starts: NDArray[np.uint32]  # (N + 1,)
    columns: NDArray[np.uint32]
    entries: NDArray[np.uint32]  # which entry of the upper triangle, or which distinct element, stands here
    signs: RealArray  # of its imaginary part: 1 above the diagonal, −1 below


class Elements(NamedTuple):
    """The values of k matrix elements of H, in the drift and in each of the C controls."""

    gaps: RealArray  # (k,) E_row − E_column: the rate at which each rotates in the interaction picture
    coupling: ComplexArray  # (k,) the drift off its diagonal
    symmetric: NDArray[Any]  # (C, k) complex only if a control is, which is then Hermitian
    antisymmetric: RealArray  # (C, k)

    @classmethod
    def from_table(cls, gaps: RealArray, table: ComplexArray) -> "Elements":
        """The table (1 + 2C, k) has a row for the drift, then for each symmetric and each antisymmetric control."""
        symmetric, antisymmetric = np.split(table[1:], 2)
        by_p = symmetric if symmetric.imag.any() else symmetric.real
        return cls(gaps, table[0].copy(), by_p.copy(), antisymmetric.real.copy())

    def taken(self, element_ids: IndexArray, gaps: RealArray) -> "Elements":
        """These elements, which may repeat, with new gaps."""
        values = self.coupling, self.symmetric, self.antisymmetric
        return Elements(gaps, *(np.ascontiguousarray(part[..., element_ids]) for part in values))

    @property
    def driven(self) -> MaskArray:
        """Whether each control reaches each element, (C, k)."""
        return np.asarray((self.symmetric != 0) | (self.antisymmetric != 0))

    @property
    def control_sizes(self) -> RealArray:
        """The size (C, k) that a unit of a control's p and of its q can give each element."""
        return np.asarray(np.hypot(np.abs(self.symmetric), self.antisymmetric))

    def drives(self) -> Drives:
        """The controls' nonzero parts, element by element."""
        element, control = np.nonzero(self.driven.T)
        return Drives(
            starts=np.searchsorted(element, np.arange(len(self.gaps) + 1)),
            control=control.copy(),  # contiguous, for the kernels
            symmetric=self.symmetric[control, element] + 0j,
            antisymmetric=self.antisymmetric[control, element],
        )


class Subspace(NamedTuple):
    """E of the N levels, in an order. It stands for their unit vectors (N, E), which could be too many to hold."""

    levels: int
    numbers: IndexArray  # (E,)

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, len(self.numbers)

    def units(self, chosen: Sequence[int] | slice = slice(None)) -> ComplexArray:
        """The chosen unit vectors, (N, chosen)."""
        numbers = self.numbers[chosen]
        states = np.zeros((self.levels, len(numbers)), complex)
        states[numbers, np.arange(len(numbers))] = 1
        return states

    def states(self, amplitudes: ComplexArray) -> ComplexArray:
        """The states (N, K) that have these amplitudes (E, K) in the subspace."""
        states = np.zeros((self.levels, amplitudes.shape[1]), complex)
        states[self.numbers] = amplitudes
        return states


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian of N levels and C controls, in rad/ns.

    Its matrices are held as the n entries of their upper triangles that any of them uses. Entries with the same values
    and the same gap share one of k distinct `elements`. A tensor product has few of those, however large it is.

    A system with `term_groups` lists its entries only when `rows`, `columns` or `element_ids` are asked for. Its
    elements are in the order in which the split scheme applies them, and no two entries of one element share a level.
    """

    energies: RealArray  # (N,) the drift's diagonal
    places: Places | Diagonals
    elements: Elements
    essential: IndexArray  # (E,) the levels that the gate acts on, in its order
    term_groups: TermGroups | None = None
    curves: Mapping[int, Curve] = field(default_factory=dict)  # by the number of the control

    @classmethod
    def assemble(
        cls,
        energies: RealArray,
        coupling: Triplets,
        symmetric: Sequence[Triplets],
        antisymmetric: Sequence[Triplets],
        essential: IndexArray,
    ) -> Self:
        """Build a system from the upper triangles of its matrices."""
        matrices = [coupling, *symmetric, *antisymmetric]
        flat_indices = [matrix.rows.astype(np.intp) * len(energies) + matrix.columns for matrix in matrices]
        used = np.sort(np.concatenate(flat_indices), kind="stable")
        used = used[np.diff(used, prepend=-1) > 0]
        entries_of_matrices = [np.searchsorted(used, indices) for indices in flat_indices]

        # One number stands for all of an entry's values: their sum, under weights that have no relation to each other.
        gap_weight, diagonal_weight, *weights = np.exp(1j * np.sqrt(np.arange(len(matrices) + 2) + np.pi))
        hashes = np.zeros(len(used), complex)
        for weight, entries, matrix in zip(weights, entries_of_matrices, matrices, strict=True):
            np.add.at(hashes, entries, weight * matrix.values)
        nonzero = np.flatnonzero(hashes)
        rows, columns = np.divmod(used[nonzero], len(energies))
        gaps = energies[rows] - energies[columns]
        resolution = _gap_resolution(energies)
        hashes = hashes[nonzero] + gap_weight * resolution * np.rint(gaps / resolution)
        hashes[rows == columns] += diagonal_weight
        _, firsts, element_ids = np.unique(hashes, return_index=True, return_inverse=True)

        # An element takes its values from its first entry. The other entries add up in a last column, which is dropped.
        table = np.zeros((len(matrices), len(firsts) + 1), complex)
        table_columns = np.full(len(used), -1)
        table_columns[nonzero[firsts]] = np.arange(len(firsts))
        for table_row, entries, matrix in zip(table, entries_of_matrices, matrices, strict=True):
            np.add.at(table_row, table_columns[entries], matrix.values)
        elements = Elements.from_table(gaps[firsts], table[:, :-1])
        return cls(energies, Places(rows, columns, element_ids), elements, essential)

    @classmethod
    def in_term_groups(
        cls,
        energies: RealArray,
        places: Places | Diagonals,
        elements: Elements,
        essential: IndexArray,
        term_groups: TermGroups,
    ) -> Self:
        """Build a system from elements that are in the split scheme's order, and find their gaps from the energies.

        An element whose entries have different gaps becomes several, next to each other. One that is zero is dropped.
        """
        resolution = _gap_resolution(energies)
        ids_and_gaps = places.gaps(energies, resolution)
        old_ids = np.concatenate([np.zeros(0, np.intp), *(ids.ravel() for ids, _ in ids_and_gaps)])
        gaps = np.concatenate([np.zeros(0), *(part.ravel() for _, part in ids_and_gaps)])

        is_nonzero = (elements.coupling != 0) | elements.driven.any(axis=0)
        used = np.flatnonzero(np.append(is_nonzero, False)[old_ids])  # The id −1 finds the False.
        keys = old_ids[used] + 1j * np.rint(gaps[used] / resolution)  # Complex numbers sort by their real parts first.
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        new_ids = np.full(len(old_ids), -1)
        new_ids[used] = inverse

        id_arrays = []
        start = 0
        for ids, _ in ids_and_gaps:
            id_arrays.append(new_ids[start : start + ids.size].reshape(ids.shape))
            start += ids.size
        parents = old_ids[used[firsts]]
        return cls(
            energies,
            places.with_element_ids(id_arrays),
            elements.taken(parents, gaps[used[firsts]]),
            essential,
            term_groups._replace(of_elements=term_groups.of_elements[parents]),
        )

    def changed(self, gains: RealArray, shifts: RealArray | float = 0.0, added: Sequence[Triplets] = ()) -> Self:
        """A copy with the controls scaled by gains (C,), the energies shifted (N,), and entries added to the drift."""
        energies = self.energies + shifts
        scaled = self.elements._replace(
            symmetric=gains[:, None] * self.elements.symmetric,
            antisymmetric=gains[:, None] * self.elements.antisymmetric,
        )
        if self.term_groups and not any(len(matrix.rows) for matrix in added):
            return self.in_term_groups(energies, self.places, scaled, self.essential, self.term_groups)
        coupling = Triplets.joined([self.matrix(scaled.coupling), *added])
        symmetric = [self.matrix(values) for values in scaled.symmetric]
        antisymmetric = [self.matrix(values) for values in scaled.antisymmetric]
        curves = {c: Amplified(curve, float(gains[c])) for c, curve in self.curves.items() if gains[c]}
        return replace(self.assemble(energies, coupling, symmetric, antisymmetric, self.essential), curves=curves)

    def with_only(self, is_driven: MaskArray) -> Self:
        """A copy in which only these controls (C,) act. The others keep their numbers."""
        return self if is_driven.all() else self.changed(is_driven.astype(float))

    def around(self, levels: IndexArray) -> Self:
        """A copy with only the entries in the rows or the columns of these levels."""
        in_rows = self.places.in_rows(levels, np.ones(len(self.elements.gaps), bool))
        in_columns = self.places.in_columns(levels)
        in_columns = in_columns.where(~np.isin(in_columns.rows, levels))
        places = Places(
            np.append(in_rows.rows, in_columns.rows),
            np.append(in_rows.columns, in_columns.columns),
            np.append(in_rows.element_ids, in_columns.element_ids),
        )
        return replace(self, places=places.where(np.argsort(places.rows, kind="stable")))

    @cached_property
    def around_essential(self) -> Self:
        """A system with at least the essential levels' entries, which can be listed even if this one is large."""
        return self if self.term_groups is None else self.around(self.essential)

    @property
    def levels(self) -> int:
        return len(self.energies)

    @property
    def controls(self) -> int:
        return len(self.elements.symmetric)

    @property
    def subspace(self) -> Subspace:
        return Subspace(self.levels, self.essential)

    def essential_states(self) -> ComplexArray:
        """A unit vector for each essential level, (N, E)."""
        return self.subspace.units()

    @property
    def is_guard(self) -> MaskArray:
        """Whether each level is a guard level, (N,)."""
        mask = np.ones(self.levels, bool)
        mask[self.essential] = False
        return mask

    @property
    def is_ladder(self) -> bool:
        """Whether each level is joined to the next and to nothing else, as in a single qudit."""
        if self.places.count != self.levels - 1:
            return False
        below = np.arange(self.levels - 1)
        return np.array_equal(self.rows, below) and np.array_equal(self.columns, below + 1)

    @property
    def is_diagonal(self) -> MaskArray:
        """Whether each distinct element lies on the diagonal, (k,). The terms of a term group never do."""
        mask = np.zeros(len(self.elements.gaps), bool)
        if not self.term_groups:
            mask[self.element_ids[self.rows == self.columns]] = True
        return mask

    @property
    def is_driven(self) -> MaskArray:
        """Whether each control acts at all, (C,)."""
        return np.asarray(self.elements.driven.any(axis=1))

    @property
    def has_q(self) -> MaskArray:
        """Whether each control has a second quadrature, (C,)."""
        return np.asarray(self.elements.antisymmetric.any(axis=1))

    @property
    def rows(self) -> IndexArray:
        """The row of each entry, (n,), in ascending order."""
        return self.places.listed.rows

    @property
    def columns(self) -> IndexArray:
        """The column of each entry, (n,)."""
        return self.places.listed.columns

    @property
    def element_ids(self) -> IndexArray:
        """The distinct element that each entry holds, (n,)."""
        return self.places.listed.element_ids

    @cached_property
    def by_entry(self) -> Elements:
        """The values of all n entries, which take C times the memory of their places."""
        return self.elements.taken(self.element_ids, self.energies[self.rows] - self.energies[self.columns])

    @property
    def gaps(self) -> RealArray:
        """E_row − E_column of each entry, (n,)."""
        return self.by_entry.gaps

    @property
    def coupling(self) -> ComplexArray:
        """The drift's value at each entry, (n,)."""
        return self.by_entry.coupling

    @property
    def symmetric(self) -> NDArray[Any]:
        """The factor of each control's p at each entry, (C, n)."""
        return self.by_entry.symmetric

    @property
    def antisymmetric(self) -> RealArray:
        """The factor of each control's iq at each entry, (C, n)."""
        return self.by_entry.antisymmetric

    @property
    def driven(self) -> MaskArray:
        """Whether each control reaches each entry, (C, n)."""
        return self.by_entry.driven

    def drives(self) -> Drives:
        """The controls' nonzero parts, entry by entry."""
        return self.by_entry.drives()

    def through_curves(self, values: NDArray[Any]) -> NDArray[Any]:
        """What multiplies each control's matrices, where the controls have these values (..., C) of p + iq."""
        if not self.curves:
            return values
        factors = values.copy()
        for control, curve in self.curves.items():
            factors[..., control] = curve(values[..., control].real)
        return factors

    def curve_slopes(self, values: NDArray[Any]) -> RealArray:
        """The derivatives (..., C) of `through_curves` by p. They are 1 for a control with no curve."""
        slopes = np.ones(values.shape)
        for control, curve in self.curves.items():
            slopes[..., control] = curve.slope(values[..., control].real)
        return slopes

    def frozen(self, p: RealArray, q: RealArray) -> ComplexArray:
        """The distinct elements (k,) of H, less the drift's diagonal, with the controls held at p and q (C,)."""
        _, coupling, symmetric, antisymmetric = self.elements
        return np.asarray(coupling + self.through_curves(p) @ symmetric + 1j * (q @ antisymmetric))

    def matrix(self, values: NDArray[Any]) -> Triplets:
        """The nonzero entries of the upper triangle whose distinct elements have these values (k,)."""
        nonzero = np.flatnonzero((values != 0)[self.element_ids])
        return Triplets(self.rows[nonzero], self.columns[nonzero], values[self.element_ids[nonzero]])

    def dense(self, diagonal: RealArray, entries: ComplexArray) -> ComplexArray:
        """The Hermitian matrix (N, N) with these entries (n,), plus a diagonal (N,)."""
        matrix = np.zeros((self.levels, self.levels), complex)
        matrix[self.columns, self.rows] = entries.conj()
        matrix[self.rows, self.columns] = entries
        return matrix + np.diag(diagonal)

    def row_sums(self, sizes: RealArray) -> RealArray:
        """The sums (N,) along the rows of the symmetric matrix whose distinct elements have these sizes (k,)."""
        return self.places.row_sums(sizes, self.levels)

    def lowering(self, control: int) -> Triplets:
        """The A with which the control enters H as (p + iq)·A + (p − iq)·A†. A qudit's is its lowering operator."""
        symmetric = self.elements.symmetric[control]
        antisymmetric = self.elements.antisymmetric[control]
        upper = self.matrix((symmetric + antisymmetric) / 2)
        lower = self.matrix((symmetric - antisymmetric) / 2)
        return Triplets.joined([upper, lower.where(lower.rows != lower.columns).adjoint()])

    def pattern(self, by_element: bool = False) -> Pattern:
        """Both triangles, row by row. They point to the n entries, or `by_element` to the k distinct elements."""
        upper = np.arange(len(self.rows))
        lower = upper[self.rows != self.columns]
        rows = np.concatenate([self.rows, self.columns[lower]])
        columns = np.concatenate([self.columns, self.rows[lower]])
        order = np.lexsort((columns, rows))
        entries = np.concatenate([upper, lower])[order]
        return Pattern(
            starts=np.searchsorted(rows[order], np.arange(self.levels + 1)).astype(np.uint32),
            columns=columns[order].astype(np.uint32),
            entries=(self.element_ids[entries] if by_element else entries).astype(np.uint32),
            signs=np.sign(columns - rows)[order].astype(float),
        )

    def step_products(self, columns: int, parts: int = 1) -> float:
        """About how many products apply H to one of so many parts of these columns. Vector lanes pad those to four."""
        return (self.levels + self.places.count) * max(columns, 4) / parts


def _gap_resolution(energies: RealArray) -> float:
    """Gaps that differ by less than this count as equal. It is some tens of roundings of the largest energy."""
    largest = max(energies.max(), -energies.min())
    return 1e-14 * float(largest or 1)
