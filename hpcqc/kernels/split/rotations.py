"""The split scheme's rotations in one tile of half steps, and the transpose of that map.

At half step m, an entry z of H in the interaction picture rotates its two levels by [[c, s], [−s̄, c]]. That stands
for exp [[0, θ], [−θ̄, 0]] with θ = −i·(h/2)·z̃. With y = θ·(1/2 + |θ|²/24), which is the tangent of half the angle,

    c = (1 − |y|²)/(1 + |y|²),    s = 2y/(1 + |y|²),    z̃_m = (26·z_m − z_m−1 − z_m+1)/24.

A sum over half steps sees a detuning Δ as (4/h)·tan(Δh/4), and so makes every Stark shift too small by (Δh/2)²/12.
The filter z̃ makes each of the shift's two factors larger by half of that. At the ends it becomes Gregory's rule.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE, TILE_WIDTH, Waveform, make_waveform, project, synthesize
from hpcqc.kernels.verlet.tile import add_entry_slopes, entry_in_picture
from hpcqc.model.operators.system import Drives
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import DriveMap
from hpcqc.runtime.compiled.jit import inlined, subroutine
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    aligned_zeros,
    larger,
    load,
    magnitude,
    neighbour_sum,
    row_type,
    store,
)
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

# c, the parts of s and of θ, and the objective's derivatives by c and s. The padding spreads them over the cache.
_ROWS = row_type(TILE_WIDTH, "c", "real", "imaginary", "theta_real", "theta_imaginary", "dc", "dreal", "dimaginary")
_ROTATION = np.dtype([*_ROWS.descr, ("padding", np.float64, 8)])


class Rotations(NamedTuple):
    """The rotation of each of the system's k distinct elements, with a tile's half steps in the lanes."""

    waveform: Waveform
    table: Records  # (k,)
    rates: IndexArray  # (k,) into the waveform's phases
    coupling: ComplexArray  # (k,)
    drives: Drives
    shares: RealArray  # (k,) of the derivatives: a half on the diagonal, where both levels are the same


def make_rotations(problem: Problem, drive_map: DriveMap) -> Rotations:
    elements = problem.system.elements
    waveform, rates = make_waveform(
        drive_map.basis, 2 * problem.steps, elements.gaps, is_tabulated=drive_map.is_tabulated
    )
    return Rotations(
        waveform=waveform,
        table=aligned_zeros(rates.shape, _ROTATION),
        rates=rates,
        coupling=elements.coupling,
        drives=elements.drives(),
        shares=np.where(problem.system.is_diagonal, 0.5, 1.0),
    )


@inlined
def _centre_weights(waveform: Waveform, index: int) -> Lanes:
    """24 times the weight of z_m in z̃_m. That is 26, except for 11 at an end of the grid and 28 next to it."""
    middle = waveform.last_point / 2
    from_end = middle - magnitude(load(waveform.grid[0].offset) + (index * STRIDE - middle))
    return 26.0 - 15.0 * larger(1.0 - from_end, 0.0) + 2.0 * larger(1.0 - magnitude(from_end - 1.0), 0.0)


@subroutine
def set_rotations(rotations: Rotations, index: int, coefficients: RealArray) -> None:
    """Set θ = a + ib, c and s of every element, in the tile of this index."""
    waveform = rotations.waveform
    synthesize(waveform, index, coefficients)
    scale = (waveform.spacing / 24) * load(waveform.grid[0].inside)
    centre = _centre_weights(waveform, index)
    for k in range(len(rotations.table)):
        real, imaginary = entry_in_picture(waveform, rotations.drives, k, rotations.coupling[k], rotations.rates[k])
        real, imaginary = scale * real, scale * imaginary
        a = centre * imaginary - neighbour_sum(imaginary)
        b = neighbour_sum(real) - centre * real
        square = a * a + b * b
        factor = 0.5 + square * (1 / 24)  # y/θ
        inverse = 2.0 / (1.0 + square * factor * factor)  # 2/(1 + |y|²)
        rotation = rotations.table[k]
        store(rotation.c, inverse - 1.0)
        store(rotation.real, a * (factor * inverse))
        store(rotation.imaginary, b * (factor * inverse))
        store(rotation.theta_real, a)
        store(rotation.theta_imaginary, b)


@subroutine
def contract_rotations(rotations: Rotations, index: int, gradient: RealArray) -> None:
    """The adjoint of `set_rotations`: from the derivatives by c and s, add to the gradient (F, 2, splines).

    It then clears those derivatives. `by_x` is the objective's derivative by the x of `set_rotations`.
    """
    waveform = rotations.waveform
    inside = (waveform.spacing / 24) * load(waveform.grid[0].inside)
    centre = _centre_weights(waveform, index)
    for k in range(len(rotations.table)):
        rotation = rotations.table[k]
        a, b = load(rotation.theta_real), load(rotation.theta_imaginary)
        inverse = load(rotation.c) + 1.0
        by_real, by_imaginary = load(rotation.dreal), load(rotation.dimaginary)
        square = a * a + b * b
        along = by_real * a + by_imaginary * b
        factor = 0.5 + square * (1 / 24)
        by_inverse = load(rotation.dc) + along * factor
        by_square = inverse * (along * (1 / 12) - by_inverse * inverse * factor * (factor + square * (1 / 12)))
        by_a = factor * inverse * by_real + by_square * a
        by_b = factor * inverse * by_imaginary + by_square * b
        scale = rotations.shares[k] * inside
        real = scale * (neighbour_sum(by_b) - centre * by_b)
        imaginary = scale * (centre * by_a - neighbour_sum(by_a))
        add_entry_slopes(waveform, rotations.drives, k, rotations.rates[k], real, imaginary)
        store(rotation.dc, 0.0)
        store(rotation.dreal, 0.0)
        store(rotation.dimaginary, 0.0)
    project(waveform, index, gradient)
