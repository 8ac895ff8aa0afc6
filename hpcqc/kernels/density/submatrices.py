"""How a Hermitian matrix is distributed over ranks, so that each still computes only half of its entries.

The levels are grouped in bands. Submatrix (a, b) has the rows of band a and the columns of band b. Each rank holds a
*part*: some submatrices together with their mirror images, stored one below the other in rows of `pitch` numbers.
Rows are numbered through all the parts, `height` to each, and the *place* of an entry is row·pitch + column.
"""

import functools
import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, SIDE
from hpcqc.runtime.units import ComplexArray, IndexArray

WIDTH = max(REGISTER_WIDTH, SIDE)  # of the lanes along a row
_ROW_COST = 8  # Beginning a row takes as long as this many entries.


@dataclass(frozen=True, eq=False)
class MatrixPartition:
    """Which part holds each submatrix, and where."""

    band_size: int  # the levels in each band but the last
    pitch: int  # the length of a stored row
    owners: IndexArray  # (bands, bands) the part that holds each submatrix
    tops: IndexArray  # (bands, bands) each submatrix's first row in that part
    heights: IndexArray  # (parts,) the rows that each part uses

    @property
    def parts(self) -> int:
        return len(self.heights)

    @functools.cached_property
    def height(self) -> int:
        """The rows of the tallest part."""
        return int(self.heights.max())

    @property
    def span(self) -> int:
        """The places in each part."""
        return self.height * self.pitch

    @property
    def cost(self) -> int:
        """The work of one Runge-Kutta stage on the tallest part, in entries."""
        return self.height * (self.pitch + _ROW_COST)


def most_parts(levels: int) -> int:
    """Return how many parts a matrix can be cut into: one for each block of its upper triangle."""
    return math.comb(math.ceil(levels / SIDE) + 1, 2)


@functools.lru_cache(maxsize=256)
def partition_matrix(levels: int, parts: int, width: int = WIDTH) -> MatrixPartition:
    """Choose the cheapest partition with no empty part. It favours few bands, since narrow ones exchange more."""
    # B bands make B(B + 1)/2 submatrices in the upper triangle.
    fewest_bands = math.ceil(math.sqrt(2 * parts + 0.25) - 0.5)
    most_bands = math.ceil(1.5 * fewest_bands) if parts > 1 else 1
    band_sizes = {SIDE * math.ceil(levels / SIDE / bands) for bands in range(fewest_bands, most_bands + 1)}
    while math.ceil(levels / min(band_sizes)) < fewest_bands:
        band_sizes.add(min(band_sizes) - SIDE)
    options = [
        _assign_submatrices(levels, band_size, parts, width)
        for band_size in sorted(band_sizes, reverse=True)
        if math.ceil(levels / band_size) >= fewest_bands
    ]
    return min(options, key=lambda option: option.cost * (1 + len(option.owners) / fewest_bands / 2))


def _assign_submatrices(levels: int, band_size: int, parts: int, width: int) -> MatrixPartition:
    """Give neighbouring submatrices to one part. Those on the diagonal are half the work, and fill the gaps."""
    band_edges = [*range(0, levels, band_size), levels]
    padded_sizes = SIDE * np.ceil(np.diff(band_edges) / SIDE).astype(np.intp)
    bands = len(padded_sizes)

    owners = np.zeros((bands, bands), np.intp)
    a, b = np.triu_indices(bands, 1)
    owners[a, b] = owners[b, a] = np.arange(len(a)) * min(parts, len(a)) // max(len(a), 1)
    rows_so_far = np.bincount(owners[a, b], padded_sizes[a] + padded_sizes[b], parts)
    loads = sorted(zip(rows_so_far.tolist(), range(parts), strict=True))
    for band, size in enumerate(padded_sizes.tolist()):
        load, lightest = loads[0]
        owners[band, band] = lightest
        heapq.heapreplace(loads, (load + size, lightest))

    tops = np.zeros_like(owners)
    heights = np.zeros(parts, np.intp)
    for (row_band, column_band), owner in np.ndenumerate(owners):
        tops[row_band, column_band] = heights[owner]
        heights[owner] += padded_sizes[row_band]
    return MatrixPartition(band_size, width * math.ceil(band_size / width), owners, tops, heights)


def banded_order(problem: Problem) -> IndexArray:
    """Order the levels (N,) by the occupation of the largest qudit, so that few entries of H join two bands."""
    if problem.device is None:
        return np.arange(problem.system.levels)
    largest_qudit = np.argmax(problem.device.sizes)
    return np.argsort(problem.device.occupations()[largest_qudit], kind="stable")


def level_order(problem: Problem, parts: int) -> IndexArray:
    """Return the order of the levels (N,) in a matrix of this many parts."""
    return banded_order(problem) if parts > 1 else np.arange(problem.system.levels)


class Submatrices:
    """The submatrices of one part, and the map from the entries of the whole matrix to their places."""

    def __init__(self, order: IndexArray, partition: MatrixPartition, part: int) -> None:
        self.partition = partition
        self.part = part
        self.span = partition.span
        self.height = int(partition.heights[part])
        self.bands = np.split(order, range(partition.band_size, len(order), partition.band_size))
        self.band_of, self.index_in_band = np.divmod(np.argsort(order), partition.band_size)  # (N,) by level
        self.local: list[tuple[int, int]] = [(a, b) for a, b in np.argwhere(partition.owners == part).tolist()]
        self.upper = [(a, b) for a, b in self.local if a <= b]  # the local ones on or above the diagonal

    @classmethod
    def of(cls, problem: Problem, part: int = 0, parts: int = 1, width: int = WIDTH) -> Self:
        return cls(level_order(problem, parts), partition_matrix(problem.system.levels, parts, width), part)

    def row(self, levels: IndexArray, column_bands: IndexArray | int) -> IndexArray:
        """Return the global numbers of the stored rows that hold these levels' entries in these bands of columns."""
        partition = self.partition
        submatrix = self.band_of[levels], column_bands
        top = partition.owners[submatrix] * partition.height + partition.tops[submatrix]
        return np.asarray(top + self.index_in_band[levels])

    def place(self, rows: IndexArray, columns: IndexArray) -> IndexArray:
        """Return the global places of these entries of the whole matrix."""
        return np.asarray(self.row(rows, self.band_of[columns]) * self.partition.pitch + self.index_in_band[columns])

    def local_place(self, rows: IndexArray, columns: IndexArray) -> IndexArray:
        """Return the places of these entries within the parts that hold them."""
        return self.place(rows, columns) % self.span

    def local_entries(self, rows: IndexArray, columns: IndexArray) -> tuple[IndexArray, IndexArray]:
        """Return the indices of those entries that lie in this part, and their places in it."""
        owners, places = np.divmod(self.place(rows, columns), self.span)
        is_local = owners == self.part
        return np.flatnonzero(is_local), places[is_local]

    def packed(self, matrix: Dyads) -> ComplexArray:
        """Return this part of a matrix, as an array (span,)."""
        packed = np.zeros(self.span, np.complex128)
        for rows, columns, submatrix in self._views(packed):
            submatrix[:] = matrix.block(rows, columns)
        return packed

    def unpack(self, packed: ComplexArray, whole: ComplexArray) -> None:
        """Copy this part (span,) into the whole matrix (N, N)."""
        for rows, columns, submatrix in self._views(packed):
            whole[np.ix_(rows, columns)] = submatrix

    def _views(self, packed: ComplexArray) -> Iterator[tuple[IndexArray, IndexArray, ComplexArray]]:
        """Yield the levels of each local submatrix's rows and columns, and a view of its entries."""
        stored_rows = packed.reshape(-1, self.partition.pitch)
        for a, b in self.local:
            rows, columns = self.bands[a], self.bands[b]
            top = self.partition.tops[a, b]
            yield rows, columns, stored_rows[top : top + len(rows), : len(columns)]
