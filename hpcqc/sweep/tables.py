"""The entries of K = Re H and S = Im H in one window of half steps, and the transpose of that map.

The two schemes differ only here. The interaction scheme takes the drift's diagonal out of H, and turns entry
(j, k) by e^{i(E_j − E_k)t}.
"""

from typing import NamedTuple

import numpy as np

from hpcqc.arrays import ComplexArray, IndexArray, RealArray
from hpcqc.compiled.jit import subroutine
from hpcqc.compiled.lanes import Records, aligned_zeros, filled, load, neighbour_sum, rotate, row_type, store
from hpcqc.model.problem import Problem
from hpcqc.model.system import Terms
from hpcqc.sweep.waveform import WINDOW, Waveform, make_waveform, project, synthesize

# With h/2 folded in, at half step m:  s = S_m,  a = (−1)^m (K_{m−1} + K_{m+1}).
# The adjoint leaves the objective's derivatives in ds and da; pivot and ratio are the ladder's factorisation.
# The padding makes the size an odd number of cache lines, or a sweep down one lane would use few cache sets.
ENTRY = np.dtype([*row_type(WINDOW, "s", "a", "pivot", "ratio", "ds", "da").descr, ("padding", np.float64, 8)])


class Tables(NamedTuple):
    waveform: Waveform
    entries: Records  # (n + 1,) the last stays zero, so that a ladder's top level is like the others
    entry_rates: IndexArray  # (n,) into the waveform's phases
    coupling: ComplexArray  # (n,)
    terms: Terms
    diagonal: RealArray  # (N,) h/2 times the constant part of K
    parity: Records  # (1,) (−1)^m, the same in every window


def make_tables(problem: Problem) -> Tables:
    system = problem.system
    turning = problem.scheme == "interaction"
    waveform, entry_rates = make_waveform(problem.basis, 2 * problem.steps, system.gaps * turning)
    parity = aligned_zeros((1,), row_type(WINDOW))
    parity["lanes"] = (-1.0) ** waveform.grid["offset"]
    return Tables(
        waveform=waveform,
        entries=aligned_zeros((len(system.rows) + 1,), ENTRY),
        entry_rates=entry_rates,
        coupling=system.coupling,
        terms=system.terms(),
        diagonal=system.energies * (0.0 if turning else waveform.spacing),
        parity=parity,
    )


@subroutine
def fill(tables: Tables, window: int, coefficients: RealArray) -> None:
    """Set s and a of every entry, with K = S = 0 beyond the ends of the grid."""
    waveform, terms = tables.waveform, tables.terms
    synthesize(waveform, window, coefficients)
    scale = waveform.spacing * load(waveform.grid[0].inside)
    for e in range(len(tables.coupling)):
        entry, phase = tables.entries[e], waveform.phases[tables.entry_rates[e]]
        real, imaginary = filled(entry.s, tables.coupling[e].real), filled(entry.s, tables.coupling[e].imag)
        for term in range(terms.starts[e], terms.starts[e + 1]):
            control = waveform.controls[terms.control[term]]
            real += terms.symmetric[term] * load(control.p)
            imaginary += terms.antisymmetric[term] * load(control.q)
        k, s = rotate(real, imaginary, load(phase.cos), load(phase.sin))
        store(entry.s, scale * s)
        store(entry.a, load(tables.parity[0]) * neighbour_sum(scale * k))


@subroutine
def contract(tables: Tables, window: int, gradient: RealArray) -> None:
    """The transpose of `fill`: add what ds and da mean for the coefficients to (F, 2, splines); clear them.

    The adjoint's variables carry a sign (−1)^m, which cancels that of a and leaves its opposite on ds.
    """
    waveform, terms = tables.waveform, tables.terms
    scale = waveform.spacing * load(waveform.grid[0].inside)
    for e in range(len(tables.coupling)):
        entry, phase = tables.entries[e], waveform.phases[tables.entry_rates[e]]
        dk, ds = neighbour_sum(load(entry.da)), -1.0 * load(tables.parity[0]) * load(entry.ds)
        real, imaginary = rotate(scale * dk, scale * ds, load(phase.cos), -1.0 * load(phase.sin))
        for term in range(terms.starts[e], terms.starts[e + 1]):
            control = waveform.controls[terms.control[term]]
            store(control.dp, load(control.dp) + terms.symmetric[term] * real)
            store(control.dq, load(control.dq) + terms.antisymmetric[term] * imaginary)
        store(entry.da, 0.0)
        store(entry.ds, 0.0)
    project(waveform, window, gradient)
