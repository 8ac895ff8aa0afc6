"""A sparse matrix as the rows, columns and values of its entries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.runtime.units import IndexArray, MaskArray


class Triplets(NamedTuple):
    """The entries of a sparse matrix. Entries with the same row and column add up."""

    rows: IndexArray
    columns: IndexArray
    values: NDArray[Any]

    @classmethod
    def none(cls) -> "Triplets":
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))

    @classmethod
    def diagonal(cls, values: NDArray[Any]) -> "Triplets":
        levels = np.flatnonzero(values)
        return cls(levels, levels.copy(), values[levels])

    @classmethod
    def joined(cls, parts: "Sequence[Triplets]") -> "Triplets":
        """The sum of these matrices."""
        return cls(*map(np.concatenate, zip(cls.none(), *parts, strict=True)))

    def where(self, kept: MaskArray) -> "Triplets":
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept])

    def scaled(self, factor: float) -> "Triplets":
        return Triplets(self.rows, self.columns, factor * self.values)

    def on_kept_levels(self) -> "Triplets":
        """The entries that remain after a renumbering, which gives −1 to the levels that it drops."""
        return self.where((self.rows >= 0) & (self.columns >= 0))

    def adjoint(self) -> "Triplets":
        return Triplets(self.columns, self.rows, self.values.conj())

    def hermitian(self) -> "Triplets":
        """The Hermitian matrix that has this upper triangle."""
        return Triplets.joined([self, self.where(self.rows != self.columns).adjoint()])
