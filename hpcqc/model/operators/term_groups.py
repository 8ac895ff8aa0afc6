"""How a large tensor product is divided, so that the cache or a rank can work on one piece of a state at a time.

The terms of H are applied in two or three groups. The terms of one group leave some *spectator* qudits alone, so they
join no two levels that differ on those qudits. The levels that have the spectators in one state are a *sector*.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import IndexArray

_ENOUGH_SPECTATORS = 3  # With so many in each, two groups have enough sectors, and states move less than with three.


class Sectors(NamedTuple):
    """The sectors of one term group. Index i of the tensor product lies in sector i // stride % number."""

    stride: int
    number: int

    @classmethod
    def of(cls, sizes: Sequence[int], spectators: range) -> "Sectors":
        """The sectors that these spectators make, among qudits with these numbers of levels."""
        return cls(stride=math.prod(sizes[spectators.stop :]), number=math.prod(sizes[k] for k in spectators))


class TermGroups(NamedTuple):
    sectors: tuple[Sectors, ...]  # for each group
    of_elements: IndexArray  # (k,) ascending: the group of each distinct matrix element
    states: IndexArray | None  # (N,) the levels' indices in the tensor product, unless they are all of it

    def sector_of(self, group: int, levels: IndexArray) -> IndexArray:
        """The sector of this group that each level lies in."""
        stride, number = self.sectors[group]
        return self._product_indices(levels) // stride % number

    def sector_sizes(self, group: int, level_count: int) -> IndexArray:
        """The number of levels in each sector of this group."""
        number = self.sectors[group].number
        if self.states is None:
            return np.full(number, level_count // number)
        return np.bincount(self.sector_of(group, np.arange(level_count)), minlength=number)

    def levels_in(self, group: int, sectors: range, level_count: int) -> IndexArray:
        """The levels that lie in these sectors of this group, in ascending order."""
        stride, number = self.sectors[group]
        if self.states is None:
            period_starts = np.arange(0, level_count, stride * number)
            within_period = np.arange(sectors.start * stride, sectors.stop * stride)
            return np.add.outer(period_starts, within_period).ravel()
        sector = self.sector_of(group, np.arange(level_count))
        return np.flatnonzero((sectors.start <= sector) & (sector < sectors.stop))

    def indices_in_sector(self, group: int, levels: IndexArray) -> IndexArray:
        """The index in the tensor product that each level would have with this group's spectators in level 0."""
        return self._product_indices(levels) - self.sector_of(group, levels) * self.sectors[group].stride

    def _product_indices(self, levels: IndexArray) -> IndexArray:
        return levels if self.states is None else self.states[levels]


def spectator_qudits(sizes: Sequence[int], pairs: Sequence[tuple[int, int]]) -> list[range]:
    """Choose each term group's spectators, so that every coupled pair is clear of those of some group.

    Two groups need two ranges of qudits that no coupling joins. Three ranges always do, since a pair touches at most
    two of them. The list is empty if there are too few qudits for either.
    """
    count = len(sizes)
    two_groups = []
    for first_stop, start, stop in itertools.combinations_with_replacement(range(1, count + 1), 3):
        are_coupled = any(min(pair) < first_stop and start <= max(pair) < stop for pair in pairs)
        if start < stop and not are_coupled:
            two_groups.append([range(first_stop), range(start, stop)])

    most_spectators = max((min(map(len, choice)) for choice in two_groups), default=0)
    if most_spectators < min(count // 3, _ENOUGH_SPECTATORS):
        return [range(k * count // 3, (k + 1) * count // 3) for k in range(3)]

    def sector_counts(choice: list[range]) -> list[int]:
        return sorted(Sectors.of(sizes, spectators).number for spectators in choice)

    return max(two_groups, key=sector_counts, default=[])
