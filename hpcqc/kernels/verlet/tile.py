"""The entries of K = Re H and S = Im H in one tile of half steps, and the transpose of that map.

Störmer-Verlet's two schemes differ only here. The interaction scheme takes the drift's diagonal out of H, and
multiplies entry (j, k) by e^{i(E_j − E_k)t}.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.kernels.drive.waveform import TILE_WIDTH, Waveform, make_waveform, project, synthesize
from hpcqc.model.operators.system import Drives
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import DriveMap
from hpcqc.runtime.compiled.jit import inlined, subroutine
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    aligned_zeros,
    filled,
    load,
    neighbour_sum,
    rotate,
    row_type,
    store,
)
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

# With h/2 folded in, at half step m:  s = S_m,  a = (−1)^m (K_{m−1} + K_{m+1}).
# The adjoint leaves the objective's derivatives in ds and da; pivot and ratio are the ladder's factorisation.
# The padding makes the size an odd number of cache lines, or a sweep down one lane would use few cache sets.
_ENTRY = np.dtype([*row_type(TILE_WIDTH, "s", "a", "pivot", "ratio", "ds", "da").descr, ("padding", np.float64, 8)])


class Tile(NamedTuple):
    """The matrices at the half steps of one tile, with the times in the lanes, and what they are made from."""

    waveform: Waveform
    entries: Records  # (n + 1,) the last stays zero, so that a ladder's top level is like the others
    entry_rates: IndexArray  # (n,) into the waveform's phases
    coupling: ComplexArray  # (n,)
    drives: Drives
    diagonal: RealArray  # (N,) h/2 times the constant part of K
    parity: Records  # (1,) (−1)^m, the same in every tile


def make_tile(problem: Problem, drive_map: DriveMap, steps: range) -> Tile:
    """Allocate the tile of a sweep through this window of the steps."""
    system = problem.system
    is_interaction = problem.scheme == "interaction"
    rates = system.gaps if is_interaction else np.zeros_like(system.gaps)
    window = slice(2 * steps.start, 2 * steps.stop)
    waveform, entry_rates = make_waveform(drive_map.basis, 2 * problem.steps, rates, window, drive_map.is_tabulated)
    parity = aligned_zeros((1,), row_type(TILE_WIDTH))
    parity["lanes"] = (-1.0) ** waveform.grid["offset"]
    return Tile(
        waveform=waveform,
        entries=aligned_zeros((len(system.rows) + 1,), _ENTRY),
        entry_rates=entry_rates,
        coupling=system.coupling,
        drives=system.drives(),
        diagonal=np.zeros(system.levels) if is_interaction else system.energies * waveform.spacing,
        parity=parity,
    )


@inlined
def entry_in_picture(waveform: Waveform, drives: Drives, e: int, coupling: complex, rate: int) -> tuple[Lanes, Lanes]:
    """The real and the imaginary part of entry e of H, in the scheme's own picture."""
    phase = waveform.phases[rate]
    real, imaginary = filled(phase.cos, coupling.real), filled(phase.cos, coupling.imag)
    for drive in range(drives.starts[e], drives.starts[e + 1]):
        control = waveform.controls[drives.control[drive]]
        by_p = drives.symmetric[drive]
        p = load(control.p)
        real += by_p.real * p
        imaginary = imaginary + by_p.imag * p + drives.antisymmetric[drive] * load(control.q)
    return rotate(real, imaginary, load(phase.cos), load(phase.sin))


@inlined
def add_entry_slopes(waveform: Waveform, drives: Drives, e: int, rate: int, real: Lanes, imaginary: Lanes) -> None:
    """The transpose of `entry_in_picture`: from the derivatives by the entry's two parts, add to dp and dq."""
    phase = waveform.phases[rate]
    real, imaginary = rotate(real, imaginary, load(phase.cos), -1.0 * load(phase.sin))
    for drive in range(drives.starts[e], drives.starts[e + 1]):
        control = waveform.controls[drives.control[drive]]
        by_p = drives.symmetric[drive]
        store(control.dp, load(control.dp) + by_p.real * real + by_p.imag * imaginary)
        store(control.dq, load(control.dq) + drives.antisymmetric[drive] * imaginary)


@subroutine
def fill(tile: Tile, index: int, coefficients: RealArray) -> None:
    """Set s and a of every entry, with K = S = 0 beyond the ends of the grid."""
    waveform = tile.waveform
    synthesize(waveform, index, coefficients)
    scale = waveform.spacing * load(waveform.grid[0].inside)
    for e in range(len(tile.coupling)):
        entry = tile.entries[e]
        k, s = entry_in_picture(waveform, tile.drives, e, tile.coupling[e], tile.entry_rates[e])
        store(entry.s, scale * s)
        store(entry.a, load(tile.parity[0]) * neighbour_sum(scale * k))


@subroutine
def contract(tile: Tile, index: int, gradient: RealArray) -> None:
    """The transpose of `fill`: from ds and da, add to the gradient (F, 2, splines), and then clear them.

    The adjoint's variables carry a sign (−1)^m, which cancels that of a and leaves its opposite on ds.
    """
    waveform = tile.waveform
    scale = waveform.spacing * load(waveform.grid[0].inside)
    for e in range(len(tile.coupling)):
        entry = tile.entries[e]
        dk = neighbour_sum(load(entry.da))
        ds = -1.0 * load(tile.parity[0]) * load(entry.ds)
        add_entry_slopes(waveform, tile.drives, e, tile.entry_rates[e], scale * dk, scale * ds)
        store(entry.da, 0.0)
        store(entry.ds, 0.0)
    project(waveform, index, gradient)
