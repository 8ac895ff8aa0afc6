"""A state cut into portions, each of whole slabs, and the way from one round's portions to the next's."""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.split.pairs import Pairs, grouped_pairs
from hpcqc.model.operators.places import Places
from hpcqc.model.operators.system import System
from hpcqc.runtime.units import IndexArray

_BUNDLE = 1024  # levels of slabs that are turned together. The first cache holds them, for one state and its adjoint.
_FEWEST_IN_BUNDLE = 4  # slabs, which fill a register and a line of the cache


class Shipment(NamedTuple):
    """A portion's levels as they go to, or come from, another round's portions: by portion, and then ascending."""

    positions: IndexArray  # (n,) in this portion
    counts: IndexArray  # (portions,)


class Portion:
    """One of so many, in one round. A bundle's slabs lie interleaved, so that the lanes run across them."""

    def __init__(self, system: System, index: int, number: int, count: int) -> None:
        assert system.term_groups is not None
        self._system, self._rounds, self._index, self._count = system, system.term_groups, index, count
        first, end = np.searchsorted(self._owners(index), [number, number + 1])
        self._ascending = levels = self._rounds.levels_in(index, range(first, end), system.levels)
        slabs = self._rounds.slab_of(index, levels) - first
        fitting = _BUNDLE * (end - first) // max(len(levels), 1) // _FEWEST_IN_BUNDLE
        bundles = slabs // (_FEWEST_IN_BUNDLE * max(fitting, 1))
        order = np.lexsort((slabs, self._rounds.places_in_slabs(index, levels), bundles))
        self.levels, self._bundles, self._positions = levels[order], bundles[order], np.argsort(order)

    def pairs(self, width: int) -> Pairs:
        found = self._system.places.in_rows(self.levels, self._rounds.of_kinds == self._index)
        rows, columns = (self._positions[np.searchsorted(self._ascending, own)] for own in (found.rows, found.columns))
        groups = self._bundles[rows] * len(self._rounds.of_kinds) + found.element_ids
        order = np.argsort(groups * len(self.levels) + rows, kind="stable")
        return grouped_pairs(Places(rows, columns, found.element_ids).where(order), groups[order], width, np.float64)

    def shipment(self, other: int) -> Shipment:
        owners = self._owners(other)[self._rounds.slab_of(other, self._ascending)]
        return Shipment(self._positions[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=self._count))

    def _owners(self, index: int) -> IndexArray:
        """The portion of each slab of a round. They have about the same number of levels."""
        sizes = self._rounds.slab_sizes(index, self._system.levels)
        middles = 2 * sizes.cumsum() - sizes
        return np.asarray(np.minimum(middles * self._count // (2 * self._system.levels), self._count - 1))
