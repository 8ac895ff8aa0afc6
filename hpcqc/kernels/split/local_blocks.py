"""A state cut over ranks into local blocks of whole sectors, and how it is redistributed between two term groups."""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.split.pairs import Pairs, batched_pairs
from hpcqc.model.operators.places import Places
from hpcqc.model.operators.system import System
from hpcqc.runtime.units import IndexArray

_BUNDLE_LEVELS = 1024  # The L1 cache holds so many, for one state and its adjoint.
_SECTORS_IN_A_LINE = 4  # One amplitude from each of so many fills a register and a line of the cache.


class Redistribution(NamedTuple):
    """A local block's levels as they go to, or come from, the blocks of another group: by rank, then ascending."""

    positions: IndexArray  # (levels,) in this block
    counts: IndexArray  # (ranks,)


class LocalBlock:
    """The levels that one of so many ranks holds while one term group is applied.

    Its sectors are rotated in bundles that fit the cache. A bundle's sectors lie interleaved, so that the vector lanes
    run across them.
    """

    def __init__(self, system: System, group: int, rank: int, rank_count: int) -> None:
        assert system.term_groups is not None
        self._system = system
        self._groups = system.term_groups
        self._group = group
        self._rank_count = rank_count

        first, end = np.searchsorted(self._owners(group), [rank, rank + 1])
        levels = self._groups.levels_in(group, range(first, end), system.levels)
        sectors = self._groups.sector_of(group, levels) - first
        fitting_sectors = _BUNDLE_LEVELS * (end - first) // max(len(levels), 1)
        sectors_per_bundle = _SECTORS_IN_A_LINE * max(fitting_sectors // _SECTORS_IN_A_LINE, 1)
        bundles = sectors // sectors_per_bundle
        order = np.lexsort((sectors, self._groups.indices_in_sector(group, levels), bundles))

        self.levels = levels[order]  # as they lie in memory
        self._bundles = bundles[order]
        self._sorted_levels = levels
        self._positions = np.argsort(order)  # of the sorted levels, in memory

    def pairs(self, width: int) -> Pairs:
        """The pairs that this term group rotates within the block, for so many columns side by side."""
        entries = self._system.places.in_rows(self.levels, self._groups.of_elements == self._group)
        local = Places(self._position_of(entries.rows), self._position_of(entries.columns), entries.element_ids)
        batches = self._bundles[local.rows] * len(self._groups.of_elements) + local.element_ids
        order = np.argsort(batches * len(self.levels) + local.rows, kind="stable")
        return batched_pairs(local.where(order), batches[order], width, np.float64)

    def redistribution(self, other_group: int) -> Redistribution:
        owners = self._owners(other_group)[self._groups.sector_of(other_group, self._sorted_levels)]
        positions = self._positions[np.argsort(owners, kind="stable")]
        return Redistribution(positions, np.bincount(owners, minlength=self._rank_count))

    def _position_of(self, levels: IndexArray) -> IndexArray:
        return self._positions[np.searchsorted(self._sorted_levels, levels)]

    def _owners(self, group: int) -> IndexArray:
        """The rank that holds each sector of a group: the one in whose even share of the levels its middle lies."""
        sizes = self._groups.sector_sizes(group, self._system.levels)
        twice_middles = 2 * sizes.cumsum() - sizes
        owners = twice_middles * self._rank_count // (2 * self._system.levels)
        return np.asarray(np.minimum(owners, self._rank_count - 1))
