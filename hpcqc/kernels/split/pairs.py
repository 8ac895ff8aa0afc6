"""The order in which the split scheme rotates its pairs of levels, and where it finds them in a block of states.

A block is (N, width) complex numbers, side by side. Entries that hold the same element and share no level make a
*batch*, whose rotations commute. In a tensor product a batch's levels come in runs, so the lanes fill up along the
state, however few the columns are. Where cross-Kerr terms leave each element only a few entries, the pairs are listed
one by one instead.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.places import Places
from hpcqc.model.operators.system import System
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, Records, aligned_zeros, row_type
from hpcqc.runtime.units import IndexArray, MaskArray

_CACHED_LEVELS = 8192  # The L2 cache holds so many, for one state and its adjoint.
_SHORT_BATCH = 5  # pairs. With no more, starting its loop takes longer than loading a rotation for each would.


class Pairs(NamedTuple):
    """A *wide* pair is of two whole registers, and a *narrow* pair of two single complex numbers."""

    batches: NDArray[np.uint32]  # (batches, 4) the element id; the first wide pair; the first narrow pair; the end
    offsets: NDArray[np.uint32]  # (pairs, 2) into a block's floats
    listed: NDArray[np.uint32]  # (pairs, 3) two such offsets and the element id; empty unless the batches are short
    is_listed_wide: bool
    wide: Records  # (1,) a register of −1, 1, −1, ...
    narrow: Records  # (1,) just −1, 1


def register_numbers(precision: type) -> int:
    """How many complex numbers of this precision a register holds."""
    return 4 * REGISTER_WIDTH // np.dtype(precision).itemsize


def register_signs(numbers: int, precision: type) -> Records:
    """The signs −1, 1, −1, ... which, with their parts swapped, multiply so many complex numbers by i."""
    signs = aligned_zeros((1,), row_type(2 * numbers, element=precision))
    signs["lanes"] = [-1, 1] * numbers
    return signs


@functools.lru_cache(maxsize=4)
def make_pairs(system: System, width: int, precision: type) -> Pairs:
    """The pairs of a whole system, for blocks of so many columns."""
    batches = _batches(system)
    order = np.argsort(batches, kind="stable")
    return batched_pairs(system.places.listed.where(order), batches[order], width, precision)


def batched_pairs(entries: Places, batches: IndexArray, width: int, precision: type) -> Pairs:
    """The pairs of these entries, which are sorted by their batches (n,), and within a batch by their rows."""
    numbers = register_numbers(precision)
    starts_batch = np.diff(batches, prepend=-1) > 0
    element_ids = entries.element_ids[starts_batch]
    offsets, bounds = _offsets(entries, starts_batch, width, numbers)
    table = np.column_stack([element_ids, bounds[:-1:2], bounds[1::2], bounds[2::2]]).astype(np.uint32)

    is_wide = width % numbers == 0
    block_columns = np.arange(0, width, numbers if is_wide else 1)
    listed = np.zeros((0, 3), np.uint32)
    if entries.count * len(block_columns) <= _SHORT_BATCH * len(element_ids):
        listed = _listed(entries, width, block_columns)
    return Pairs(table, offsets, listed, is_wide, register_signs(numbers, precision), register_signs(1, precision))


def _offsets(
    entries: Places, starts_batch: MaskArray, width: int, numbers: int
) -> tuple[NDArray[np.uint32], IndexArray]:
    """The pairs' offsets (pairs, 2), and their bounds (2·batches + 1,), where a register holds so many numbers.

    The wide pairs of batch b begin at bounds[2b], and its narrow pairs at bounds[2b + 1].
    """
    # In a run of entries, both the rows and the columns count up by one, so their numbers are contiguous.
    is_break = (np.diff(entries.rows, prepend=0) != 1) | (np.diff(entries.columns, prepend=0) != 1)
    run_firsts = np.flatnonzero(starts_batch | is_break)
    run_batches = (starts_batch.cumsum() - 1)[run_firsts]
    run_starts = width * np.column_stack([entries.rows[run_firsts], entries.columns[run_firsts]])
    wide_counts, narrow_counts = np.divmod(width * np.diff(run_firsts, append=entries.count), numbers)

    # Each run gives a piece of wide pairs, with the key 2b, and a piece of narrow pairs, with the key 2b + 1.
    keys = np.append(2 * run_batches, 2 * run_batches + 1)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.vstack([run_starts, run_starts + numbers * wide_counts[:, None]])[order]
    counts = np.append(wide_counts, narrow_counts)[order]
    strides = np.where(keys % 2, 1, numbers)

    # Pair i of all lies (i − firsts)·strides numbers into its piece. Negative terms wrap around, and cancel.
    firsts = np.append(0, counts.cumsum())
    offsets = np.repeat((2 * (starts - (firsts[:-1] * strides)[:, None])).astype(np.uint32), counts, axis=0)
    offsets += (2 * np.repeat(strides, counts) * np.arange(firsts[-1])).astype(np.uint32)[:, None]
    return offsets, firsts[np.searchsorted(keys, np.arange(2 * starts_batch.sum() + 1))]


def _listed(entries: Places, width: int, block_columns: IndexArray) -> NDArray[np.uint32]:
    """The two offsets and the element id of each entry, at each of these columns of a block."""
    row_offsets = 2 * np.add.outer(width * entries.rows, block_columns).ravel()
    column_offsets = 2 * np.add.outer(width * entries.columns, block_columns).ravel()
    element_ids = np.repeat(entries.element_ids, len(block_columns))
    return np.column_stack([row_offsets, column_offsets, element_ids]).astype(np.uint32)


@functools.lru_cache(maxsize=4)
def _batches(system: System) -> IndexArray:
    """The batch of each entry, (n,). Batches are numbered in the order in which they are applied."""
    distances = system.columns - system.rows
    is_near = distances < _CACHED_LEVELS // 2
    if system.term_groups:
        # The order has to be that of the elements, however a state is cut. So all after the first far one count as far.
        batches = system.element_ids
        count = len(system.elements.gaps)
        is_near = batches < batches[~is_near].min(initial=count)
    else:
        batches, count = _batches_by_diagonal(system, distances, is_near)
    if system.levels > 2 * _CACHED_LEVELS:
        return batches + count * _cache_blocks(system, is_near)
    return batches


def _batches_by_diagonal(system: System, distances: IndexArray, is_near: MaskArray) -> tuple[IndexArray, int]:
    """Each entry's batch (n,), and the number of batches, in order of their distances from the main diagonal.

    Every other entry of a ladder comes first, so that no rotation has to wait for the one before it.
    """
    parities = system.rows // np.maximum(distances, 1) % 2
    order = np.argsort(2 * distances + parities, kind="stable")

    # Where entries of one element share a level, all but the first are put off to another batch.
    delays = np.zeros(len(distances), np.intp)
    waiting = order
    while len(waiting):
        levels = np.column_stack([system.rows[waiting], system.columns[waiting]])
        claims = (system.element_ids[waiting, None] * system.levels + levels).ravel()  # two for each entry
        ranked = np.argsort(claims, kind="stable")
        is_late = (np.diff(claims[ranked]) == 0) & (np.diff(ranked // 2) > 0)
        waiting = waiting[np.unique(ranked[1:][is_late] // 2)]
        delays[waiting] += 1

    keys = 2 * (delays * len(system.elements.gaps) + system.element_ids) + is_near
    _, firsts, inverse = np.unique(keys[order], return_index=True, return_inverse=True)
    batches = np.empty_like(keys)
    batches[order] = np.argsort(np.argsort(firsts))[inverse]  # numbered by their first entries
    return batches, len(firsts)


def _cache_blocks(system: System, is_near: MaskArray) -> IndexArray:
    """The number (n,) of the range of levels that each near entry lies within. The far entries get a last number.

    The ranges fit in the cache, and are rotated one after the other.
    """
    opened = np.bincount(system.rows[is_near] + 1, minlength=system.levels + 1)
    closed = np.bincount(system.columns[is_near] + 1, minlength=system.levels + 1)
    cuts = np.flatnonzero((opened - closed).cumsum() == 0)  # No near entry reaches across such a level's lower edge.
    cuts = cuts[np.diff(cuts // _CACHED_LEVELS, prepend=-1) > 0]
    return np.where(is_near, np.searchsorted(cuts, system.rows, "right"), len(cuts) + 1)
