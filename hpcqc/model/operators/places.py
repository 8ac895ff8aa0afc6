"""The sparsity pattern of the upper triangle of H, either as a list or by the diagonals of a tensor product.

Each of its n entries holds one of k distinct matrix elements, which an *element id* names. The id −1 means no entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import IndexArray, MaskArray, RealArray


@dataclass(frozen=True, eq=False)
class Places:
    """The entries, listed one by one."""

    rows: IndexArray  # (n,)
    columns: IndexArray  # (n,) at least the row
    element_ids: IndexArray  # (n,)

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def listed(self) -> "Places":
        return self

    def where(self, kept: MaskArray | IndexArray) -> "Places":
        return Places(self.rows[kept], self.columns[kept], self.element_ids[kept])

    def in_rows(self, levels: IndexArray, is_wanted: MaskArray) -> "Places":
        """The entries in the rows of these levels whose element is wanted, by a mask (k,)."""
        return self.where(np.isin(self.rows, levels) & is_wanted[self.element_ids])

    def in_columns(self, levels: IndexArray) -> "Places":
        """The entries in the columns of these levels."""
        return self.where(np.isin(self.columns, levels))

    def row_sums(self, values: RealArray, levels: int) -> RealArray:
        """The sums (N,) along the rows of the symmetric matrix whose elements have these values (k,)."""
        upper = values[self.element_ids]
        lower = np.where(self.rows == self.columns, 0.0, upper)
        return (np.bincount(self.rows, upper, levels) + np.bincount(self.columns, lower, levels)).astype(float)

    def gaps(self, energies: RealArray, resolution: float) -> list[tuple[IndexArray, RealArray]]:
        """Arrays of element ids that together cover the entries, each with an array of their E_row − E_column."""
        return [(self.element_ids, energies[self.rows] - energies[self.columns])]

    def with_element_ids(self, element_ids: list[IndexArray]) -> "Places":
        """A copy with these arrays of ids in place of those that `gaps` gave."""
        (ids,) = element_ids
        return Places(self.rows, self.columns, ids).where(ids >= 0)


class Diagonal(NamedTuple):
    """The entries whose column is so many levels above their row on each qudit. The first nonzero step is positive.

    The ids have an axis for each qudit, which goes by the row's level. It has length 1 if they do not depend on that.
    """

    steps: tuple[int, ...]
    element_ids: IndexArray

    def ids_by_column(self) -> IndexArray:
        """The same ids, with axes that go by the column's levels."""
        return np.roll(self.element_ids, self.steps, range(len(self.steps)))


@dataclass(frozen=True, eq=False)
class Diagonals:
    """The entries of a tensor product, with the methods of `Places`. Only those that are asked for are listed."""

    sizes: tuple[int, ...]  # each qudit's number of levels
    diagonals: tuple[Diagonal, ...]

    @cached_property
    def count(self) -> int:
        levels = math.prod(self.sizes)
        return sum(int((ids >= 0).sum()) * (levels // ids.size) for _, ids in self.diagonals)

    @cached_property
    def listed(self) -> Places:
        return self._list_entries(np.arange(math.prod(self.sizes)), self.diagonals, by_row=True)

    def in_rows(self, levels: IndexArray, is_wanted: MaskArray) -> Places:
        wanted_ids = np.where(is_wanted, np.arange(len(is_wanted)), -1)
        wanted_ids = np.append(wanted_ids, -1)  # for the id −1
        diagonals = [Diagonal(steps, wanted_ids[ids]) for steps, ids in self.diagonals]
        return self._list_entries(levels, diagonals, by_row=True)

    def in_columns(self, levels: IndexArray) -> Places:
        diagonals = [Diagonal(diagonal.steps, diagonal.ids_by_column()) for diagonal in self.diagonals]
        return self._list_entries(levels, diagonals, by_row=False)

    def row_sums(self, values: RealArray, levels: int) -> RealArray:
        values = np.append(values, 0.0)  # for the id −1
        sums = np.zeros(self.sizes)
        for diagonal in self.diagonals:
            both_triangles = values[diagonal.element_ids] + values[diagonal.ids_by_column()]
            if both_triangles.any():
                sums += both_triangles
        return sums.reshape(levels)

    def gaps(self, energies: RealArray, resolution: float) -> list[tuple[IndexArray, RealArray]]:
        """Each diagonal's ids and gaps, with a full axis for every qudit that either depends on."""
        ids_and_gaps = []
        for steps, ids in self.diagonals:
            gaps = np.roll(energies, -self._offset(steps))
            gaps = np.subtract(energies, gaps, out=gaps).reshape(self.sizes)
            np.copyto(gaps, 0.0, where=ids < 0)
            for axis in np.flatnonzero(np.equal(ids.shape, 1)):
                first, *others = np.split(gaps, gaps.shape[axis], axis)
                if all(np.abs(other - first).max() <= resolution for other in others):
                    gaps = first
            ids_and_gaps.append((np.broadcast_to(ids, gaps.shape), gaps.copy()))
        return ids_and_gaps

    def with_element_ids(self, element_ids: list[IndexArray]) -> "Diagonals":
        diagonals = []
        for diagonal, ids in zip(self.diagonals, element_ids, strict=True):
            if ids.max() >= 0:
                diagonals.append(Diagonal(diagonal.steps, ids))
        return Diagonals(self.sizes, tuple(diagonals))

    def _offset(self, steps: tuple[int, ...]) -> int:
        """The column less the row, on the diagonal of these steps."""
        return sum(step * math.prod(self.sizes[qudit + 1 :]) for qudit, step in enumerate(steps))

    def _list_entries(self, levels: IndexArray, diagonals: Sequence[Diagonal], by_row: bool) -> Places:
        """The entries in these levels' rows, or else in their columns. The diagonals' axes have to go by the same."""
        used = [diagonal for diagonal in diagonals if diagonal.element_ids.max() >= 0]
        used.sort(key=lambda diagonal: self._offset(diagonal.steps))
        table = np.empty((len(used), len(levels)), np.int32)
        for row, (_, ids) in zip(table, used, strict=True):
            index = [self._occupation(qudit, levels) if size > 1 else 0 for qudit, size in enumerate(ids.shape)]
            row[:] = ids[tuple(index)]

        level_index, diagonal_index = np.nonzero(table.T >= 0)
        element_ids = table[diagonal_index, level_index].astype(np.intp)
        offsets = np.array([self._offset(diagonal.steps) for diagonal in used], np.intp)[diagonal_index]
        given = levels[level_index]
        if by_row:
            return Places(given, given + offsets, element_ids)
        return Places(given - offsets, given, element_ids)

    def _occupation(self, qudit: int, levels: IndexArray) -> IndexArray:
        """The qudit's own level in each of these levels of the product."""
        return levels // math.prod(self.sizes[qudit + 1 :]) % self.sizes[qudit]
