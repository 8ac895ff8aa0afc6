"""Where the upper triangle of H has its n entries, and of which of k kinds each is: as a list, or by diagonals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.units import IndexArray, MaskArray, RealArray


@dataclass(frozen=True, eq=False)
class Places:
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
        """Those of some kinds (k,)."""
        return self.where(np.isin(self.rows, levels) & is_wanted[self.element_ids])

    def in_columns(self, levels: IndexArray) -> "Places":
        return self.where(np.isin(self.columns, levels))

    def row_sums(self, sizes: RealArray, levels: int) -> RealArray:
        """(N,) of the symmetric matrix with these entries (k,)."""
        own = sizes[self.element_ids]
        mirrored = np.where(self.rows == self.columns, 0.0, own)
        return (np.bincount(self.rows, own, levels) + np.bincount(self.columns, mirrored, levels)).astype(float)

    def gaps(self, energies: RealArray, resolution: float) -> list[tuple[IndexArray, RealArray]]:
        """Kinds, and beside each E_row − E_column."""
        return [(self.element_ids, energies[self.rows] - energies[self.columns])]

    def with_kinds(self, kinds: list[IndexArray]) -> "Places":
        """In place of those that `gaps` gave. An entry of the kind −1 is dropped."""
        return Places(self.rows, self.columns, kinds[0]).where(kinds[0] >= 0)


class Diagonal(NamedTuple):
    """The entries that raise each qudit by so many levels, and the first that they change by at least one."""

    steps: tuple[int, ...]
    element_ids: (
        IndexArray  # by the row's level on each qudit, with one place on an axis that has no say; −1 for no entry
    )


@dataclass(frozen=True, eq=False)
class Diagonals:
    """As `Places`, of a tensor product. It lists only the entries that are asked for."""

    sizes: tuple[int, ...]
    diagonals: tuple[Diagonal, ...]

    @cached_property
    def count(self) -> int:
        levels = math.prod(self.sizes)
        return sum(int((one.element_ids >= 0).sum()) * (levels // one.element_ids.size) for one in self.diagonals)

    @cached_property
    def listed(self) -> Places:
        return self._found(np.arange(math.prod(self.sizes)), self.diagonals, is_row=True)

    def in_rows(self, levels: IndexArray, is_wanted: MaskArray) -> Places:
        kept = np.append(np.where(is_wanted, np.arange(len(is_wanted)), -1), -1)
        return self._found(levels, tuple(Diagonal(steps, kept[kinds]) for steps, kinds in self.diagonals), is_row=True)

    def in_columns(self, levels: IndexArray) -> Places:
        return self._found(levels, tuple(Diagonal(one.steps, _by_column(one)) for one in self.diagonals), is_row=False)

    def row_sums(self, sizes: RealArray, levels: int) -> RealArray:
        sums, sizes = np.zeros(self.sizes), np.append(sizes, 0.0)
        for one in self.diagonals:
            if (own := sizes[one.element_ids] + sizes[_by_column(one)]).any():
                sums += own
        return sums.reshape(levels)

    def gaps(self, energies: RealArray, resolution: float) -> list[tuple[IndexArray, RealArray]]:
        """Each diagonal's have an axis for every qudit that they depend on."""
        found = []
        for steps, kinds in self.diagonals:
            gaps = np.roll(energies, -self._offset(steps))
            gaps = np.subtract(energies, gaps, out=gaps).reshape(self.sizes)
            gaps *= kinds >= 0
            for axis in np.flatnonzero(np.equal(kinds.shape, 1)):
                first, *others = np.split(gaps, gaps.shape[axis], axis)
                if all(np.abs(other - first).max() <= resolution for other in others):
                    gaps = first
            found.append((np.broadcast_to(kinds, gaps.shape), gaps.copy()))
        return found

    def with_kinds(self, kinds: list[IndexArray]) -> "Diagonals":
        pairs = zip(self.diagonals, kinds, strict=True)
        return Diagonals(self.sizes, tuple(Diagonal(one.steps, own) for one, own in pairs if own.max() >= 0))

    def _offset(self, steps: tuple[int, ...]) -> int:
        return sum(step * math.prod(self.sizes[k + 1 :]) for k, step in enumerate(steps))

    def _found(self, levels: IndexArray, diagonals: tuple[Diagonal, ...], is_row: bool) -> Places:
        """Level by level, from tables that go by the row or else by the column."""
        used = sorted((one for one in diagonals if one.element_ids.max() >= 0), key=lambda one: self._offset(one.steps))
        table = np.empty((len(used), len(levels)), np.int32)
        for row, (_, kinds) in zip(table, used, strict=True):
            row[:] = kinds[tuple(self._occupation(k, levels) if size > 1 else 0 for k, size in enumerate(kinds.shape))]
        index, diagonal = np.nonzero(table.T >= 0)
        own, offsets = levels[index], np.array([self._offset(one.steps) for one in used], np.intp)[diagonal]
        rows, columns = (own, own + offsets) if is_row else (own - offsets, own)
        return Places(rows, columns, table[diagonal, index].astype(np.intp))

    def _occupation(self, qudit: int, levels: IndexArray) -> IndexArray:
        return levels // math.prod(self.sizes[qudit + 1 :]) % self.sizes[qudit]


def _by_column(diagonal: Diagonal) -> NDArray[Any]:
    return np.roll(diagonal.element_ids, diagonal.steps, range(len(diagonal.steps)))
