"""K and S of any sparsity, with the solves iterated to round-off: the gradient is exact only if they are."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.verlet.scheme import Step, advance, correlate, prepare
from hpcqc.kernels.verlet.tile import Tile
from hpcqc.model.operators.system import Pattern, System
from hpcqc.runtime.compiled.jit import implements, inlined
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, filled, load, row_type, store, total, totals
from hpcqc.runtime.units import IndexArray, RealArray

_ROUND_OFF = float(np.finfo(float).eps)
_MOST_PASSES = 100  # A grid that is fine enough to be stable takes far fewer.


class Sparse(NamedTuple):
    """The sparsity of K and S, and the work space of their solves."""

    pattern: Pattern
    order: NDArray[np.uint32]  # (N,) the rows, in the order in which they are relaxed
    rows: NDArray[np.uint32]  # (n,) of each entry
    columns: NDArray[np.uint32]  # (n,)
    values: RealArray  # d·S_new along the pattern, gathered so that the passes find it in the cache
    right: Records  # (N,) the right-hand side
    passes: IndexArray  # (1,) a running count, for the benchmark's flops


def make_sparse(system: System, width: int) -> Sparse:
    pattern = system.pattern()
    return Sparse(
        pattern=pattern,
        order=_colour_order(pattern),
        rows=system.rows.astype(np.uint32),
        columns=system.columns.astype(np.uint32),
        values=np.zeros(len(pattern.columns)),
        right=aligned_zeros((system.levels,), row_type(width)),
        passes=np.zeros(1, np.intp),
    )


def _colour_order(pattern: Pattern) -> NDArray[np.uint32]:
    """The rows sorted by a greedy colouring. Rows of one colour are independent, so their work overlaps."""
    colours = np.full(len(pattern.starts) - 1, -1)
    for row in range(len(colours)):
        neighbours = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        taken = set(colours[neighbours].tolist())
        colours[row] = min(set(range(len(taken) + 1)) - taken)
    return np.argsort(colours, kind="stable").astype(np.uint32)


@implements(prepare, Sparse)
def prepare_nothing(matrices: Sparse, tile: Tile) -> None:
    """The iteration has no factorisation to share."""


@inlined
def _relax(matrices: Sparse, x: Records) -> float:
    """One Gauss-Seidel pass over x = right + d·S x. Returns the squared norm of the change."""
    pattern = matrices.pattern
    change = filled(x[0], 0.0)
    for j in matrices.order:
        value = load(matrices.right[j])
        for nonzero in range(pattern.starts[j], pattern.starts[j + 1]):
            value += matrices.values[nonzero] * load(x[pattern.columns[nonzero]])
        difference = value - load(x[j])
        change += difference * difference
        store(x[j], value)
    matrices.passes[0] += 1
    return total(change)  # type: ignore[no-any-return]


@implements(advance, Sparse)
def iterate(matrices: Sparse, tile: Tile, step: Step, new: Records, old: Records, middle: Records) -> None:
    """Solve by Gauss-Seidel, which gains about a factor ‖S‖² a pass. If that fails to converge the result is NaN."""
    d = step.direction
    pattern = matrices.pattern
    at_new, at_old, at_middle = np.uintp(step.new), np.uintp(step.old), np.uintp(step.middle)
    levels = len(matrices.order)
    squares = filled(new[0], 0.0)
    for j in range(levels):
        by_s = load(old[j])
        by_a = (step.diagonal * tile.diagonal[j]) * load(middle[j])
        for nonzero in range(pattern.starts[j], pattern.starts[j + 1]):
            k = pattern.columns[nonzero]
            entry = tile.entries[pattern.entries[nonzero]]
            sign = d * pattern.signs[nonzero]
            by_s += (sign * entry.s[at_old]) * load(old[k])
            by_a += entry.a[at_middle] * load(middle[k])
            matrices.values[nonzero] = sign * entry.s[at_new]
        right = by_s + d * by_a
        squares += right * right
        store(matrices.right[j], right)
    for j in range(levels):
        store(new[j], load(matrices.right[j]))

    previous = total(squares)
    noise = _ROUND_OFF**2 * previous
    for _ in range(_MOST_PASSES):
        change = _relax(matrices, new)
        # Stop when this change was round-off, or the next, at the same rate, would be well below it.
        if not (change > noise and change * (change / previous) > 0.01 * noise):
            return
        # A change this small that no longer shrinks is the last bits going round in a cycle.
        if previous <= change < 100.0 * noise:
            return
        previous = change
    store(new[0], math.nan)


@implements(correlate, Sparse)
def correlate_entries(
    matrices: Sparse, tile: Tile, lane: int, x: Records, before: Records, now: Records, after: Records
) -> None:
    at = np.uintp(lane)
    starts = tile.drives.starts
    z = matrices.right  # which is free between solves
    for j in range(len(z)):
        store(z[j], load(before[j]) + load(after[j]))
    for e in range(len(matrices.rows)):
        if starts[e] == starts[e + 1]:
            continue  # No control reaches this entry.
        j, k = matrices.rows[e], matrices.columns[e]
        x_j, x_k = load(x[j]), load(x[k])
        ds, da = totals(load(z[j]) * x_k - load(z[k]) * x_j, load(now[j]) * x_k + load(now[k]) * x_j)
        entry = tile.entries[e]
        entry.ds[at] += ds
        entry.da[at] += da if j != k else da / 2
