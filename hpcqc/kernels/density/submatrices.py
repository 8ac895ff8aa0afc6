"""How a Hermitian matrix is cut into parts, so that each keeps the saving of the symmetry.

The levels are put in bands, and a panel has the rows of one band and the columns of another. A part holds some panels
with their mirror images, one below the other. Rows are numbered through all the parts, `height` to each.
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
_ROW_COST = 8  # entries that take as long as beginning a row does


@dataclass(frozen=True, eq=False)
class Cut:
    side: int  # the levels in a band, but for the last
    pitch: int  # the length of a row
    owners: IndexArray  # (bands, bands) the part that holds each panel
    tops: IndexArray  # (bands, bands) each panel's first row in that part
    heights: IndexArray  # (parts,) their rows

    @functools.cached_property
    def height(self) -> int:
        return int(self.heights.max())

    @property
    def cost(self) -> int:
        """Of a stage on the busiest part, in entries."""
        return self.height * (self.pitch + _ROW_COST)


def most_parts(levels: int) -> int:
    return math.comb(math.ceil(levels / SIDE) + 1, 2)


@functools.lru_cache(maxsize=256)
def cut(levels: int, parts: int, width: int = WIDTH) -> Cut:
    """The cheapest with few bands, since narrow ones have more to exchange. No part is empty."""
    fewest = math.ceil(math.sqrt(2 * parts + 0.25) - 0.5)
    sides = {SIDE * math.ceil(levels / SIDE / bands) for bands in range(fewest, math.ceil(1.5 * fewest) + (parts > 1))}
    while math.ceil(levels / min(sides)) < fewest:
        sides.add(min(sides) - SIDE)
    sides = {max(sides)} if parts == 1 else sides
    options = (_dealt(levels, side, parts, width) for side in sorted(sides)[::-1] if math.ceil(levels / side) >= fewest)
    return min(options, key=lambda option: option.cost * (1 + len(option.owners) / fewest / 2))


def _dealt(levels: int, side: int, parts: int, width: int) -> Cut:
    """Neighbouring panels go to one part, and those on the diagonal, which are half the work, fill the gaps."""
    sizes = SIDE * -(-np.diff([*range(0, levels, side), levels]) // SIDE)
    owners, (a, b) = np.zeros((len(sizes),) * 2, np.intp), np.triu_indices(len(sizes), 1)
    owners[a, b] = owners[b, a] = np.arange(len(a)) * min(parts, len(a)) // max(len(a), 1)
    loads = sorted(zip(np.bincount(owners[a, b], sizes[a] + sizes[b], parts).tolist(), range(parts), strict=True))
    for band, size in enumerate(sizes.tolist()):
        load, owners[band, band] = loads[0]
        heapq.heapreplace(loads, (load + size, loads[0][1]))
    tops, heights = np.zeros_like(owners), np.zeros(parts, np.intp)
    for panel, owner in np.ndenumerate(owners):
        tops[panel], heights[owner] = heights[owner], heights[owner] + sizes[panel[0]]
    return Cut(side, width * math.ceil(side / width), owners, tops, heights)


def banded_order(problem: Problem) -> IndexArray:
    """(N,) the levels up the longest ladder, across which a cut parts the fewest neighbours."""
    if problem.device is None:
        return np.arange(problem.system.levels)
    return np.argsort(problem.device.occupations()[np.argmax(problem.device.sizes)], kind="stable")


class Submatrices:
    """One part's."""

    def __init__(self, order: IndexArray, cut: Cut, part: int) -> None:
        self.cut, self.part = cut, part
        self.bands = np.split(order, range(cut.side, len(order), cut.side))
        self.band_of, self.column_of = np.divmod(np.argsort(order), cut.side)  # (N,)
        self.own: list[tuple[int, int]] = [(a, b) for a, b in np.argwhere(cut.owners == part).tolist()]
        self.height = int(cut.heights[part])

    @classmethod
    def of(cls, problem: Problem, part: int = 0, parts: int = 1, width: int = WIDTH) -> Self:
        return cls(cls.order(problem, parts), cut(problem.system.levels, parts, width), part)

    @staticmethod
    def order(problem: Problem, parts: int) -> IndexArray:
        return banded_order(problem) if parts > 1 else np.arange(problem.system.levels)

    def row(self, levels: IndexArray, bands: IndexArray | int) -> IndexArray:
        """The numbers of those levels' rows in those bands of columns."""
        panels = self.band_of[levels], bands
        return np.asarray(self.cut.owners[panels] * self.cut.height + self.cut.tops[panels] + self.column_of[levels])

    def place(self, rows: IndexArray, columns: IndexArray) -> IndexArray:
        """Of those entries, row by row through all the parts."""
        return np.asarray(self.row(rows, self.band_of[columns]) * self.cut.pitch + self.column_of[columns])

    @property
    def span(self) -> int:
        """The places in each part."""
        return self.cut.height * self.cut.pitch

    def among(self, rows: IndexArray, columns: IndexArray) -> tuple[IndexArray, IndexArray]:
        """The numbers of those entries that lie in this part, and their places in it."""
        owners, places = np.divmod(self.place(rows, columns), self.span)
        return np.flatnonzero(owners == self.part), places[owners == self.part]

    def packed(self, matrix: Dyads) -> ComplexArray:
        """(places,)"""
        packed = np.zeros(self.span, np.complex128)
        for rows, columns, panel in self._views(packed):
            panel[:] = matrix.block(rows, columns)
        return packed

    def unpack(self, packed: ComplexArray, whole: ComplexArray) -> None:
        """Into their places in a matrix (N, N)."""
        for rows, columns, panel in self._views(packed):
            whole[np.ix_(rows, columns)] = panel

    def _views(self, packed: ComplexArray) -> Iterator[tuple[IndexArray, IndexArray, ComplexArray]]:
        for a, b in self.own:
            rows, columns, top = self.bands[a], self.bands[b], self.cut.tops[a, b]
            yield rows, columns, packed.reshape(-1, self.cut.pitch)[top : top + len(rows), : len(columns)]
