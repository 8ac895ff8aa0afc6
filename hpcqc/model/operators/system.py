"""The Hamiltonian H(t) = drift + Σ_c p_c(t)·symmetric_c + i·q_c(t)·antisymmetric_c."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.places import Diagonals, Places
from hpcqc.model.operators.term_groups import TermGroups
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

LARGE_LEVELS = 24  # From here on the sweeps, and not Python, set the pace of a search.
_SAME_GAP = 1e-14  # of the largest energy, which is some tens of roundings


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

    def on_kept_levels(self) -> "Triplets":
        """Without those whose row or column is −1."""
        return self.where((self.rows >= 0) & (self.columns >= 0))

    def adjoint(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values.conj())

    def hermitian(self) -> "Triplets":
        """The whole matrix, of which this is the upper triangle."""
        return Triplets.joined([self, self.where(self.rows != self.columns).adjoint()])


class Elements(NamedTuple):
    """What stands at k places of H, or at k kinds of place."""

    gaps: RealArray  # (k,) E_row − E_column: the rate at which each turns in the interaction picture
    coupling: ComplexArray  # (k,) the drift off its diagonal
    symmetric: NDArray[Any]  # (C, k) complex only if a control is, which is then Hermitian
    antisymmetric: RealArray  # (C, k)

    @property
    def driven(self) -> MaskArray:
        """(C, k) those that each control reaches."""
        return np.asarray((self.symmetric != 0) | (self.antisymmetric != 0))

    @property
    def control_sizes(self) -> RealArray:
        """(C, k) the most that a unit of p and of q make of each."""
        return np.asarray(np.hypot(np.abs(self.symmetric), self.antisymmetric))

    def drives(self) -> "Drives":
        """The controls' nonzero parts, element by element."""
        element, control = np.nonzero(self.driven.T)
        starts = np.searchsorted(element, np.arange(len(self.gaps) + 1))
        by_p, by_q = self.symmetric[control, element] + 0j, self.antisymmetric[control, element]
        return Drives(starts, control.copy(), by_p, by_q)


class Subspace(NamedTuple):
    """Some levels, in an order. It stands for their unit vectors (N, E), which could be too many to hold."""

    levels: int
    numbers: IndexArray  # (E,)

    @property
    def shape(self) -> tuple[int, int]:
        return self.levels, len(self.numbers)

    def units(self, chosen: Sequence[int] | slice = slice(None)) -> ComplexArray:
        """(N, chosen)"""
        numbers = self.numbers[chosen]
        states = np.zeros((self.levels, len(numbers)), complex)
        states[numbers, np.arange(len(numbers))] = 1
        return states

    def states(self, amplitudes: ComplexArray) -> ComplexArray:
        """(N, K) from (E, K)."""
        states = np.zeros((self.levels, amplitudes.shape[1]), complex)
        states[self.numbers] = amplitudes
        return states


def _by_entry(name: str) -> NDArray[Any]:
    return cast(NDArray[Any], property(lambda system: getattr(system.by_entry, name)))


def _listed(name: str) -> IndexArray:
    return cast(IndexArray, property(lambda system: getattr(system.places.listed, name)))


def _resolution(energies: RealArray) -> float:
    return _SAME_GAP * float(max(energies.max(), -energies.min()) or 1)


@dataclass(frozen=True, eq=False)
class System:
    """N levels and C controls. The matrices are held as the n places of their upper triangles that any uses.

    Places with the same values and the same gap are of one *kind*. A tensor product has few kinds, however large.
    One that has `rounds` lists its places only when `rows`, `columns` or `kinds` are asked for. Its kinds are in the
    order of their turning, and no two entries of one kind share a level.
    """

    energies: RealArray  # (N,) the drift's diagonal
    places: Places | Diagonals
    elements: Elements
    essential: IndexArray  # (E,) the levels that the gate acts on, in its order
    term_groups: TermGroups | None = None

    rows, columns, element_ids = map(_listed, ("rows", "columns", "element_ids"))  # (n,) by ascending rows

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
        levels, matrices = len(energies), [coupling, *symmetric, *antisymmetric]
        places = [matrix.rows.astype(np.intp) * levels + matrix.columns for matrix in matrices]
        used = np.sort(np.concatenate(places), kind="stable")
        used = used[np.diff(used, prepend=-1) > 0]
        places = [np.searchsorted(used, own) for own in places]
        # One number stands for all of a place's values: their sum, under weights that have no relation to each other.
        weights, sums = np.exp(1j * np.sqrt(np.arange(len(matrices) + 2) + np.pi)), np.zeros(len(used), complex)
        for weight, own, matrix in zip(weights[2:], places, matrices, strict=True):
            np.add.at(sums, own, weight * matrix.values)
        kept = np.flatnonzero(sums)
        rows, columns = np.divmod(used[kept], levels)
        gaps, resolution = energies[rows] - energies[columns], _resolution(energies)
        sums = sums[kept] + weights[0] * resolution * np.rint(gaps / resolution) + weights[1] * (rows == columns)
        _, firsts, kinds = np.unique(sums, return_index=True, return_inverse=True)

        values, slots = np.zeros((len(matrices), len(firsts) + 1), complex), np.full(len(used), -1)
        slots[kept[firsts]] = np.arange(len(firsts))
        for row, own, matrix in zip(values, places, matrices, strict=True):
            np.add.at(row, slots[own], matrix.values)
        by_p, by_q = np.split(values[1:, :-1], 2)
        by_p = by_p if by_p.imag.any() else by_p.real
        elements = Elements(gaps[firsts], values[0, :-1].copy(), by_p.copy(), by_q.real.copy())
        return cls(energies, Places(rows, columns, kinds), elements, essential)

    @classmethod
    def in_rounds(
        cls,
        energies: RealArray,
        places: Places | Diagonals,
        values: Elements,
        essential: IndexArray,
        rounds: TermGroups,
    ) -> Self:
        """Of kinds that are in their order, but have no gaps yet. One that has several is split where it stands."""
        resolution, is_used = (
            _resolution(energies),
            np.append((values.coupling != 0) | values.driven.any(axis=0), False),
        )
        parts = places.gaps(energies, resolution)
        kinds = np.concatenate([np.zeros(0, np.intp), *(own.ravel() for own, _ in parts)])
        gaps = np.concatenate([np.zeros(0), *(own.ravel() for _, own in parts)])
        used, numbers = np.flatnonzero(is_used[kinds]), np.full(len(kinds), -1)
        keys = kinds[used] + 1j * np.rint(gaps[used] / resolution)
        _, firsts, numbers[used] = np.unique(keys, return_index=True, return_inverse=True)
        pieces = np.split(numbers, np.cumsum([own.size for own, _ in parts], dtype=int))
        places = places.with_kinds([piece.reshape(own.shape) for piece, (own, _) in zip(pieces, parts, strict=False)])
        parents = kinds[used[firsts]]
        elements = Elements(gaps[used[firsts]], *(np.ascontiguousarray(part[..., parents]) for part in values[1:]))
        return cls(energies, places, elements, essential, rounds._replace(of_kinds=rounds.of_kinds[parents]))

    def around(self, levels: IndexArray) -> Self:
        """With only the entries in the rows or the columns of these levels."""
        upper = self.places.in_rows(levels, np.ones(len(self.elements.gaps), bool))
        lower = self.places.in_columns(levels)
        lower = lower.where(~np.isin(lower.rows, levels))
        places = Places(*(np.append(getattr(upper, name), getattr(lower, name)) for name in vars(upper)))
        return replace(self, places=places.where(np.argsort(places.rows, kind="stable")))

    @cached_property
    def around_essential(self) -> Self:
        """With at least those of the essential levels, and without listing a large system's others."""
        return self if self.term_groups is None else self.around(self.essential)

    def matrix(self, values: NDArray[Any]) -> Triplets:
        """The nonzero entries of the upper triangle that has these values (k,) by kind."""
        own = np.flatnonzero((values != 0)[self.element_ids])
        return Triplets(self.rows[own], self.columns[own], values[self.element_ids[own]])

    def changed(self, gains: RealArray, shifts: RealArray | float = 0.0, added: Sequence[Triplets] = ()) -> Self:
        """With the controls scaled (C,), and with more on the drift's diagonal (N,) and above it."""
        gaps, by_drift, by_p, by_q = self.elements
        scaled = Elements(gaps, by_drift, gains[:, None] * by_p, gains[:, None] * by_q)
        if self.term_groups and not any(len(one.rows) for one in added):
            return self.in_rounds(self.energies + shifts, self.places, scaled, self.essential, self.term_groups)
        symmetric, antisymmetric = (list(map(self.matrix, part)) for part in scaled[2:])
        coupling = Triplets.joined([self.matrix(by_drift), *added])
        return self.assemble(self.energies + shifts, coupling, symmetric, antisymmetric, self.essential)

    def with_only(self, is_driven: MaskArray) -> Self:
        """The other controls (C,) keep their places, and do nothing."""
        return self if is_driven.all() else self.changed(is_driven.astype(float))

    @property
    def levels(self) -> int:
        return len(self.energies)

    def step_products(self, columns: int, parts: int = 1) -> float:
        """About how many products apply H to one of so many parts of some columns. Fewer than four count as four."""
        return (self.levels + self.places.count) * max(columns, 4) / parts

    @property
    def controls(self) -> int:
        return len(self.elements.symmetric)

    @property
    def is_guard(self) -> MaskArray:
        """(N,)"""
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
        """(k,) the kinds whose row is their column."""
        on_diagonal = np.zeros(0, np.intp) if self.term_groups else self.element_ids[self.rows == self.columns]
        return np.bincount(on_diagonal, minlength=len(self.elements.gaps)) > 0

    @property
    def is_driven(self) -> MaskArray:
        """(C,)"""
        return np.asarray(self.elements.driven.any(axis=1))

    @property
    def has_q(self) -> MaskArray:
        """(C,) whether each control has a second quadrature."""
        return np.asarray(self.elements.antisymmetric.any(axis=1))

    @cached_property
    def by_entry(self) -> Elements:
        """At each of the n places, which takes C times their memory."""
        gaps = self.energies[self.rows] - self.energies[self.columns]
        return Elements(gaps, *(np.ascontiguousarray(part[..., self.element_ids]) for part in self.elements[1:]))

    gaps, coupling, symmetric, antisymmetric, driven = map(_by_entry, (*Elements._fields, "driven"))

    @property
    def subspace(self) -> Subspace:
        return Subspace(self.levels, self.essential)

    def essential_states(self) -> ComplexArray:
        """(N, E) a unit vector for each essential level."""
        return self.subspace.units()

    def frozen(self, p: RealArray, q: RealArray) -> ComplexArray:
        """(k,) H without the drift's diagonal, by kind, for controls (C,) frozen at these values."""
        _, coupling, symmetric, antisymmetric = self.elements
        return np.asarray(coupling + p @ symmetric + 1j * (q @ antisymmetric))

    def dense(self, diagonal: RealArray, entries: ComplexArray) -> ComplexArray:
        """(N, N) the Hermitian matrix with these entries, plus a diagonal."""
        matrix = np.zeros((self.levels, self.levels), complex)
        matrix[self.columns, self.rows] = entries.conj()
        matrix[self.rows, self.columns] = entries
        return matrix + np.diag(diagonal)

    def row_sums(self, sizes: RealArray) -> RealArray:
        """(N,) the sum along each row of the symmetric matrix with these entries (k,) by kind."""
        return self.places.row_sums(sizes, self.levels)

    def lowering(self, control: int) -> Triplets:
        """A, where the control enters H as (p + iq)·A + (p − iq)·A†. For a qudit it is the lowering operator."""
        symmetric, antisymmetric = self.elements.symmetric[control], self.elements.antisymmetric[control]
        lower = self.matrix((symmetric - antisymmetric) / 2)
        upper = self.matrix((symmetric + antisymmetric) / 2)
        return Triplets.joined([upper, lower.where(lower.rows != lower.columns).adjoint()])

    def drives(self) -> "Drives":
        return self.by_entry.drives()

    def pattern(self, by_kind: bool = False) -> "Pattern":
        """Both triangles, row by row."""
        upper = np.arange(len(self.rows))
        lower = upper[self.rows != self.columns]
        rows = np.concatenate([self.rows, self.columns[lower]])
        columns = np.concatenate([self.columns, self.rows[lower]])
        order = np.lexsort((columns, rows))
        entries = np.concatenate([upper, lower])[order]
        return Pattern(
            starts=np.searchsorted(rows[order], np.arange(self.levels + 1)).astype(np.uint32),
            columns=columns[order].astype(np.uint32),
            entries=(self.element_ids[entries] if by_kind else entries).astype(np.uint32),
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
    entries: NDArray[np.uint32]  # which of the system's entries, or of its kinds, stands here
    signs: RealArray  # of its imaginary part: 1 above the diagonal, −1 below
