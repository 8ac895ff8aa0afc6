"""The order in which the split scheme turns its pairs of levels, and where it finds them in a block of states.

A block is (N, width) complex numbers, side by side. Entries of one kind that share no level make a *group*, whose
rotations commute. In a tensor product a group's levels come in runs, so the lanes fill up along the state, however few
the columns are. Where cross-Kerr terms leave each kind only a few entries, the pairs are listed one by one instead.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.places import Places
from hpcqc.model.operators.system import System
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, Records, aligned_zeros, row_type
from hpcqc.runtime.units import IndexArray, MaskArray

_SLAB = 8192  # levels. The second cache holds them, for one state and its adjoint.
_FEW = 5  # pairs in a group. With no more, starting its loop takes longer than loading a rotation for each would.


class Pairs(NamedTuple):
    groups: NDArray[np.uint32]  # (groups, 4) the kind; where its pairs of registers, and of single numbers, start; end
    places: NDArray[np.uint32]  # (pairs, 2) in a block's floats
    listed: NDArray[np.uint32]  # (pairs, or none; 3) the same two places, and the kind
    is_listed_wide: bool  # whether those are of registers, or of single numbers
    wide: Records  # (1,) a register of −1, 1, −1, ...
    narrow: Records  # (1,) just −1, 1


def register_numbers(element: type) -> int:
    """How many complex numbers of this precision a register holds."""
    return 4 * REGISTER_WIDTH // np.dtype(element).itemsize


@functools.lru_cache(maxsize=4)
def make_pairs(system: System, width: int, element: type) -> Pairs:
    order = np.argsort(groups := _groups(system), kind="stable")
    return grouped_pairs(system.places.listed.where(order), groups[order], width, element)


def grouped_pairs(entries: Places, groups: IndexArray, width: int, element: type) -> Pairs:
    """The entries come by their ascending groups (n,), and within one by their rows."""
    numbers, rows, columns = register_numbers(element), entries.rows, entries.columns
    is_first = np.diff(groups, prepend=-1) > 0
    groups, kinds = is_first.cumsum() - 1, entries.element_ids[is_first]
    firsts = np.flatnonzero(is_first | (np.diff(rows, prepend=0) != 1) | (np.diff(columns, prepend=0) != 1))
    registers, singles = np.divmod(width * np.diff(firsts, append=len(rows)), numbers)

    # Each run gives a piece of whole registers, and a piece of what is left over.
    starts = width * np.column_stack([rows[firsts], columns[firsts]])
    starts, counts = np.vstack([starts, starts + numbers * registers[:, None]]), np.append(registers, singles)
    owners = np.append(2 * groups[firsts], 2 * groups[firsts] + 1)
    pieces = np.argsort(owners, kind="stable")
    starts, counts, owners = starts[pieces], counts[pieces], owners[pieces]
    ends, strides = np.append(0, counts.cumsum()), np.where(owners % 2, 1, numbers)
    places = np.repeat((2 * (starts - (ends[:-1] * strides)[:, None])).astype(np.uint32), counts, axis=0)
    places += (2 * np.repeat(strides, counts) * np.arange(ends[-1])).astype(np.uint32)[:, None]

    bounds = ends[np.searchsorted(owners, np.arange(2 * len(kinds) + 1))]
    table = np.column_stack([kinds, bounds[:-1:2], bounds[1::2], bounds[2::2]]).astype(np.uint32)
    offsets = np.arange(0, width, 1 if width % numbers else numbers)
    listed = _listed(entries, width, offsets if len(rows) * len(offsets) <= _FEW * len(kinds) else offsets[:0])
    return Pairs(table, places, listed, not width % numbers, *(register_signs(own, element) for own in (numbers, 1)))


def _listed(entries: Places, width: int, offsets: IndexArray) -> NDArray[np.uint32]:
    """Each entry at these columns of a block."""
    places = (2 * np.add.outer(width * levels, offsets).ravel() for levels in (entries.rows, entries.columns))
    return np.column_stack([*places, np.repeat(entries.element_ids, len(offsets))]).astype(np.uint32)


def register_signs(numbers: int, element: type) -> Records:
    signs = aligned_zeros((1,), row_type(2 * numbers, element=element))
    signs["lanes"] = [-1, 1] * numbers
    return signs


@functools.lru_cache(maxsize=4)
def _groups(system: System) -> IndexArray:
    """(n,) each entry's, numbered in their order."""
    offsets = system.columns - system.rows
    is_near = offsets < _SLAB // 2
    if system.term_groups:  # The order is that of its kinds, however a state is cut.
        labels, count = system.element_ids, len(system.elements.gaps)
        is_near = labels < labels[~is_near].min(initial=count)
    else:
        labels, count = _by_diagonals(system, offsets, is_near)
    return labels + count * _slabs(system, is_near) if system.levels > 2 * _SLAB else labels


def _by_diagonals(system: System, offsets: IndexArray, is_near: MaskArray) -> tuple[IndexArray, int]:
    """Groups (n,) and their count. Every other entry of a ladder comes first, so that none waits for the last."""
    waiting = np.argsort(2 * offsets + system.rows // np.maximum(offsets, 1) % 2, kind="stable")
    order, labels, count = waiting, np.zeros(len(offsets), np.intp), len(system.elements.gaps)
    while len(waiting):  # Where entries of one kind share a level, all but the first wait for another group.
        levels = np.column_stack([system.rows[waiting], system.columns[waiting]])
        claims = (system.element_ids[waiting, None] * system.levels + levels).ravel()
        ranked = np.argsort(claims, kind="stable")
        is_late = (np.diff(claims[ranked]) == 0) & (np.diff(ranked // 2) > 0)
        waiting = waiting[np.unique(ranked[1:][is_late] // 2)]
        labels[waiting] += count
    labels = 2 * (labels + system.element_ids) + is_near
    _, firsts, groups = np.unique(labels[order], return_index=True, return_inverse=True)
    labels[order] = np.argsort(np.argsort(firsts))[groups]
    return labels, len(firsts)


def _slabs(system: System, is_near: MaskArray) -> IndexArray:
    """(n,) Entries between near levels fall apart into slabs, which are turned one by one. The others come last."""
    ends = (np.bincount(own[is_near] + 1, minlength=system.levels + 1) for own in (system.rows, system.columns))
    cuts = np.flatnonzero(np.subtract(*ends).cumsum() == 0)  # No near entry joins such a level to one below.
    cuts = cuts[np.diff(cuts // _SLAB, prepend=-1) > 0]
    return np.where(is_near, np.searchsorted(cuts, system.rows, "right"), len(cuts) + 1)
