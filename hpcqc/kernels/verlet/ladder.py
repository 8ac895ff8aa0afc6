"""Tridiagonal K and S, as in one qudit: entry j joins level j to j + 1, and the solves are direct."""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.verlet.scheme import Step, advance, correlate, prepare
from hpcqc.kernels.verlet.tile import Tile
from hpcqc.runtime.compiled.jit import implements
from hpcqc.runtime.compiled.lanes import Records, filled, load, store, totals


class Tridiagonal(NamedTuple):
    levels: int


@implements(prepare, Tridiagonal)
def factorize(matrices: Tridiagonal, tile: Tile) -> None:
    """Eliminate I ∓ S in all lanes: pivot_j = 1/(1 + s_j−1·ratio_j−1) and ratio_j = s_j·pivot_j."""
    fill_in = filled(tile.entries[0].s, 0.0)
    for j in range(matrices.levels):
        entry = tile.entries[j]
        s = load(entry.s)
        pivot = 1.0 / (1.0 + fill_in)
        store(entry.pivot, pivot)
        store(entry.ratio, s * pivot)
        fill_in = s * (s * pivot)


@implements(advance, Tridiagonal)
def eliminate(matrices: Tridiagonal, tile: Tile, step: Step, new: Records, old: Records, middle: Records) -> None:
    """Solve by the Thomas algorithm, with the right-hand side formed on the way up.

    What level j needs of the level below it is carried along in registers.
    """
    d = step.direction
    entries = tile.entries
    at_new, at_old, at_middle = np.uintp(step.new), np.uintp(step.old), np.uintp(step.middle)
    zero = filled(new[0], 0.0)
    old_below, old_here = zero, load(old[0])
    middle_below, middle_here = zero, load(middle[0])
    y = zero
    s_below = a_below = ratio_below = 0.0
    for j in range(matrices.levels):
        entry = entries[j]
        s = d * entry.s[at_old]
        a = d * entry.a[at_middle]
        old_above = load(old[j + 1])
        middle_above = load(middle[j + 1])
        right = old_here + s * old_above - s_below * old_below
        right = right + (d * step.diagonal * tile.diagonal[j]) * middle_here
        right = right + a * middle_above + a_below * middle_below
        y = right - ratio_below * y
        store(new[j], y)

        old_below, old_here = old_here, old_above
        middle_below, middle_here = middle_here, middle_above
        s_below = s
        a_below = a
        ratio_below = d * entry.ratio[at_new]

    x = zero
    for from_top in range(matrices.levels):
        k = np.uintp(matrices.levels - 1 - from_top)
        entry = entries[k]
        x = (d * entry.ratio[at_new]) * x + entry.pivot[at_new] * load(new[k])
        store(new[k], x)


@implements(correlate, Tridiagonal)
def correlate_neighbours(
    matrices: Tridiagonal, tile: Tile, lane: int, x: Records, before: Records, now: Records, after: Records
) -> None:
    at = np.uintp(lane)
    x_here = load(x[0])
    now_here = load(now[0])
    z_here = load(before[0]) + load(after[0])
    for j in range(matrices.levels - 1):
        x_above = load(x[j + 1])
        now_above = load(now[j + 1])
        z_above = load(before[j + 1]) + load(after[j + 1])
        ds, da = totals(z_here * x_above - z_above * x_here, now_here * x_above + now_above * x_here)
        entry = tile.entries[j]
        entry.ds[at] += ds
        entry.da[at] += da
        x_here, now_here, z_here = x_above, now_above, z_above
