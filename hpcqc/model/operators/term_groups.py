"""How a large tensor product falls apart, so that the cache or a rank can work on one piece of a state at a time.

The entries of H are turned in two or three *rounds*. Those of one round leave some qudits alone, so they join no two
levels that differ on those qudits. The levels that agree on them are a *slab*.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import IndexArray

_AMPLE_QUDITS = 3  # that a round leaves alone


class Slabs(NamedTuple):
    """Place p of the tensor product lies in slab p // stride % number."""

    stride: int
    number: int


class TermGroups(NamedTuple):
    slabs: tuple[Slabs, ...]
    of_kinds: IndexArray  # (k,) ascending: the round that each kind of entry is turned in
    states: IndexArray | None  # (N,) the levels' places in the tensor product, unless they are all of it

    def slab_of(self, index: int, levels: IndexArray) -> IndexArray:
        """In that round."""
        stride, number = self.slabs[index]
        return (levels if self.states is None else self.states[levels]) // stride % number

    def slab_sizes(self, index: int, levels: int) -> IndexArray:
        number = self.slabs[index].number
        if self.states is None:
            return np.full(number, levels // number)
        return np.bincount(self.slab_of(index, np.arange(levels)), minlength=number)

    def levels_in(self, index: int, slabs: range, levels: int) -> IndexArray:
        """Ascending."""
        stride, number = self.slabs[index]
        if self.states is None:
            within = np.arange(slabs.start * stride, slabs.stop * stride)
            return np.add.outer(np.arange(0, levels, stride * number), within).ravel()
        own = self.slab_of(index, np.arange(levels))
        return np.flatnonzero((slabs.start <= own) & (own < slabs.stop))

    def places_in_slabs(self, index: int, levels: IndexArray) -> IndexArray:
        """The same for levels that differ only in their slab."""
        places = levels if self.states is None else self.states[levels]
        return places - self.slab_of(index, levels) * self.slabs[index].stride


def spectator_qudits(sizes: Sequence[int], pairs: Sequence[tuple[int, int]]) -> list[range]:
    """Those that each round leaves alone, such that no coupled pair has a part in all. There may be no such rounds.

    Two rounds need two stretches that no coupling joins. Three stretches will always do.
    """
    count = len(sizes)
    options = [
        [range(first), range(start, stop)]
        for first, start, stop in itertools.combinations_with_replacement(range(1, count + 1), 3)
        if start < stop and not any(min(pair) < first and start <= max(pair) < stop for pair in pairs)
    ]
    if max((min(map(len, one)) for one in options), default=0) < min(count // 3, _AMPLE_QUDITS):
        return [range(k * count // 3, (k + 1) * count // 3) for k in range(3)]
    return max(options, key=lambda one: sorted(slabs_of(sizes, own).number for own in one), default=[])


def slabs_of(sizes: Sequence[int], resting: range) -> Slabs:
    return Slabs(math.prod(sizes[resting.stop :]), math.prod(sizes[resting.start : resting.stop]))
