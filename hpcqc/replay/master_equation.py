"""Classical Runge-Kutta for Lindblad's equation in the interaction picture, with Hermitian matrices in the lanes.

The commutator is X + X† for X = −i·H_I·ρ, so only one triangle of each stage is worked out, and is then mirrored.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.compiled.jit import inlined, kernel, subroutine
from hpcqc.compiled.lanes import Records, filled, load, store
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.system import System
from hpcqc.replay.runge_kutta import (
    Hamiltonian,
    Integrator,
    Trace,
    add_slope,
    mixed,
    note_guard,
    set_phases,
    set_values,
)
from hpcqc.units import ComplexArray, RealArray


class Dissipator(NamedTuple):
    """Compressed rows, for the entries of one triangle. Each of its own entries turns at one of a few rates."""

    starts: NDArray[np.uint32]  # (N² + 1,)
    columns: NDArray[np.uint32]
    kinds: NDArray[np.uint32]  # into the next four
    sizes: ComplexArray
    gaps: RealArray
    phases: ComplexArray  # (2, kinds) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, kinds) at the start, middle and end of the step


def make_dissipator(system: System, decoherence: Decoherence) -> Dissipator:
    """ρ is held column by column, so that a column is a vector for the closed system's slope."""
    levels, entries = system.levels, decoherence.dissipator.tocoo()
    (i, j), (k, m) = np.divmod(entries.row, levels), np.divmod(entries.col, levels)
    kept = np.flatnonzero((i <= j) & (entries.data != 0))
    kept = kept[np.argsort((j * levels + i)[kept], kind="stable")]
    gaps = (system.energies[i] - system.energies[k] - system.energies[j] + system.energies[m])[kept]
    distinct, kinds = np.unique(np.column_stack([entries.data[kept], gaps]), axis=0, return_inverse=True)
    return Dissipator(
        starts=np.searchsorted((j * levels + i)[kept], np.arange(levels**2 + 1)).astype(np.uint32),
        columns=(m * levels + k)[kept].astype(np.uint32),
        kinds=kinds.ravel().astype(np.uint32),
        sizes=distinct[:, 0].copy(),
        gaps=distinct[:, 1].real.copy(),
        phases=np.zeros((2, len(distinct)), complex),
        values=np.zeros((3, len(distinct)), complex),
    )


class DensityIntegrator(Integrator):
    """Its states (N², matrices) are Hermitian matrices, column by column."""

    def __init__(
        self, system: System, dissipator: Dissipator, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        super().__init__(system, initial, width, stride, samples)
        self._dissipator = dissipator

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        return blocks[:, :: math.isqrt(blocks.shape[1]) + 1].real

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        drive = np.ascontiguousarray(drive)
        _integrate(self._hamiltonian, self._dissipator, self._trace, start, step, drive, self._steps_done)
        self._steps_done += len(drive)


@inlined
def _set_jumps(dissipator: Dissipator) -> None:
    for e in range(len(dissipator.sizes)):
        turn = dissipator.phases[1, e]
        dissipator.values[0, e] = dissipator.sizes[e] * dissipator.phases[0, e]
        dissipator.values[1, e] = dissipator.values[0, e] * turn
        dissipator.values[2, e] = dissipator.values[1, e] * turn
        dissipator.phases[0, e] *= turn * turn


@subroutine
def _stage(
    hamiltonian: Hamiltonian,
    dissipator: Dissipator,
    moment: int,
    base: Records,
    source: Records,
    factor: float,
    out: Records,
) -> None:
    """out = base + factor·slope(source), at the step's start, middle or end. `out` may be `base`."""
    pattern, values, jumps = hamiltonian.pattern, hamiltonian.values[moment], dissipator.values[moment]
    levels = len(pattern.starts) - 1
    for j in range(levels):
        column = source[j * levels :]
        for i in range(j + 1):
            here, mirror, zero = j * levels + i, i * levels + j, filled(base[0].real, 0.0)
            real, imaginary = add_slope(
                pattern, values, i, column, factor, load(base[here].real), load(base[here].imaginary)
            )
            other_real, other_imaginary = add_slope(pattern, values, j, source[i * levels :], factor, zero, zero)
            for place in range(dissipator.starts[here], dissipator.starts[here + 1]):
                value, other = factor * jumps[dissipator.kinds[place]], source[dissipator.columns[place]]
                other_real = other_real + value.real * load(other.real) - value.imag * load(other.imaginary)
                imaginary = imaginary + value.real * load(other.imaginary) + value.imag * load(other.real)
            real, imaginary = real + other_real, (imaginary - other_imaginary) * (1.0 if i < j else 0.0)
            store(out[mirror].real, real)
            store(out[mirror].imaginary, -1.0 * imaginary)
            store(out[here].real, real)
            store(out[here].imaginary, imaginary)


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    dissipator: Dissipator,
    trace: Trace,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
) -> None:
    set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
    set_phases(dissipator.gaps, dissipator.phases, start, h)
    x, y, z, levels = trace.stages[0], trace.stages[1], trace.stages[2], trace.populations.shape[2]
    for n in range(len(drive)):
        set_values(hamiltonian, drive[n])
        _set_jumps(dissipator)
        sample = (steps_done + n) // trace.stride + 1
        for block in range(len(trace.states)):
            rho = trace.states[block]
            _stage(hamiltonian, dissipator, 0, rho, rho, h / 2, x)
            _stage(hamiltonian, dissipator, 1, rho, x, h / 2, y)
            _stage(hamiltonian, dissipator, 1, rho, y, h, z)
            for j in range(levels):
                for e in range(j * levels, j * levels + j + 1):
                    store(rho[e].real, mixed(rho[e].real, x[e].real, y[e].real, z[e].real))
                    store(rho[e].imaginary, mixed(rho[e].imaginary, x[e].imaginary, y[e].imaginary, z[e].imaginary))
            _stage(hamiltonian, dissipator, 2, rho, z, h / 6, rho)
            guarded = filled(rho[0].real, 0.0)
            for j in trace.guard_levels:
                guarded += load(rho[j * (levels + 1)].real)
            note_guard(trace, sample, block, guarded)
            for j in range(levels):
                store(trace.populations[sample, block, j], load(rho[j * (levels + 1)].real))
