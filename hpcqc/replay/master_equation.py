"""Classical Runge-Kutta for Lindblad's equation in the interaction picture, with Hermitian matrices in the lanes.

Only one triangle of each stage is worked out, and is then mirrored.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.compiled.jit import inlined, kernel
from hpcqc.compiled.lanes import Lanes, Records, filled, load, store
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.system import System
from hpcqc.problem.problem import Problem
from hpcqc.replay.runge_kutta import (
    Hamiltonian,
    Integrator,
    Trace,
    begin_guard,
    mixed,
    note_guard,
    set_phases,
    set_values,
)
from hpcqc.units import ComplexArray, RealArray


class Liouvillian(NamedTuple):
    """Compressed rows of the map from ρ, row by row, to the upper triangle of ρ'. Its entries take few values."""

    starts: NDArray[np.uint32]  # (N(N + 1)/2 + 1,)
    places: NDArray[np.uint32]  # (N(N + 1)/2, 2) of each entry in ρ, and of its mirror image
    columns: NDArray[np.uint32]
    kinds: NDArray[np.uint32]  # into `values`
    sizes: ComplexArray  # (k,) of the dissipator's kinds
    gaps: RealArray  # (k,) the rates at which they turn
    phases: ComplexArray  # (2, k) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, k + 4n) at the start, middle and end of the step: those; then ∓i times H_e and H̄_e


def make_liouvillian(system: System, decoherence: Decoherence) -> Liouvillian:
    levels, energies, jumps, pattern = (
        system.levels,
        system.energies,
        decoherence.dissipator.tocoo(),
        system.pattern(by_kind=True),
    )
    (i, j), (k, m) = np.divmod(jumps.row, levels), np.divmod(jumps.col, levels)
    gaps = energies[i] - energies[k] - energies[j] + energies[m]
    distinct, kinds = np.unique(np.column_stack([jumps.data, gaps]), axis=0, return_inverse=True)
    # H_ab takes ρ_bc to −i[H, ρ]_ac, and ρ_ca to its entry (c, b).
    a, b = np.repeat(np.arange(levels), np.diff(pattern.starts)), pattern.columns.astype(np.intp)
    c = np.arange(levels)[:, None]
    own = np.tile(len(distinct) + 4 * pattern.entries.astype(np.intp) + (pattern.signs < 0), levels)
    rows = np.r_[jumps.row, (a * levels + c).ravel(), (c * levels + b).ravel()]
    columns = np.r_[jumps.col, (b * levels + c).ravel(), (c * levels + a).ravel()]
    kept = np.flatnonzero(np.less_equal(*np.divmod(rows, levels)))
    kept, (i, j) = kept[np.argsort(rows[kept], kind="stable")], np.triu_indices(levels)
    return Liouvillian(
        starts=np.searchsorted(rows[kept], np.append(i * levels + j, levels**2)).astype(np.uint32),
        places=np.column_stack([i * levels + j, j * levels + i]).astype(np.uint32),
        columns=columns[kept].astype(np.uint32),
        kinds=np.r_[kinds.ravel(), own, own + 2][kept].astype(np.uint32),
        sizes=distinct[:, 0].copy(),
        gaps=distinct[:, 1].real.copy(),
        phases=np.zeros((2, len(distinct)), complex),
        values=np.zeros((3, len(distinct) + 4 * len(system.by_kind.gaps)), complex),
    )


class DensityIntegrator(Integrator):
    """Its states (N², matrices) are Hermitian matrices, row by row."""

    def __init__(
        self, problem: Problem, liouvillian: Liouvillian, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        super().__init__(problem, initial, width, stride, samples)
        self._liouvillian = liouvillian

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        return blocks[:, :: math.isqrt(blocks.shape[1]) + 1].real

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        drive = np.ascontiguousarray(drive)
        _integrate(self._hamiltonian, self._liouvillian, self._trace, start, step, drive, self._steps_done)
        self._steps_done += len(drive)


@inlined
def _set_kinds(liouvillian: Liouvillian, hamiltonian: Hamiltonian) -> None:
    values, count = liouvillian.values, len(liouvillian.sizes)
    for e in range(count):
        turn = liouvillian.phases[1, e]
        values[0, e] = liouvillian.sizes[e] * liouvillian.phases[0, e]
        values[1, e] = values[0, e] * turn
        values[2, e] = values[1, e] * turn
        liouvillian.phases[0, e] *= turn * turn
    for moment in range(3):
        for e, value in enumerate(hamiltonian.values[moment]):
            own = values[moment, count + 4 * e :]
            own[0], own[1] = complex(value.imag, -value.real), complex(-value.imag, -value.real)
            own[2], own[3] = -own[0], -own[1]


@inlined
def _stage(liouvillian: Liouvillian, moment: int, base: Records, source: Records, factor: float, out: Records) -> None:
    """out = base + factor·slope(source), at the step's start, middle or end. `out` may be `base`."""
    values = liouvillian.values[moment]
    for row in range(len(liouvillian.places)):
        a = b = c = d = filled(base[0].real, 0.0)
        for place in range(liouvillian.starts[row], liouvillian.starts[row + 1]):
            value, other = values[liouvillian.kinds[place]], source[liouvillian.columns[place]]
            real, imaginary = load(other.real), load(other.imaginary)
            a, b, c, d = (
                a + value.real * real,
                b + value.imag * imaginary,
                c + value.real * imaginary,
                d + value.imag * real,
            )
        here, mirror = liouvillian.places[row, 0], liouvillian.places[row, 1]
        real = load(base[here].real) + factor * (a - b)
        imaginary = load(base[here].imaginary) + (factor if here != mirror else 0.0) * (c + d)
        store(out[mirror].real, real)
        store(out[mirror].imaginary, -1.0 * imaginary)
        store(out[here].real, real)
        store(out[here].imaginary, imaginary)


@inlined
def _guarded(trace: Trace, rho: Records, time: float) -> Lanes:
    total, watched, levels = filled(rho[0].real, 0.0), trace.watched, trace.populations.shape[2]
    for j in trace.guard_levels:
        total += load(rho[j * (levels + 1)].real)
    for e in range(len(watched.gaps)):
        value = watched.values[e] * cmath.exp(1j * watched.gaps[e] * time)
        entry = rho[watched.columns[e] * levels + watched.rows[e]]
        total += value.real * load(entry.real) - value.imag * load(entry.imaginary)
    return total


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    liouvillian: Liouvillian,
    trace: Trace,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
) -> None:
    set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
    set_phases(liouvillian.gaps, liouvillian.phases, start, h)
    x, y, z, levels = trace.stages[0], trace.stages[1], trace.stages[2], trace.populations.shape[2]
    for block in range(len(trace.states) if steps_done == 0 else 0):
        begin_guard(trace, block, _guarded(trace, trace.states[block], start))
    for n in range(len(drive)):
        set_values(hamiltonian, drive[n])
        _set_kinds(liouvillian, hamiltonian)
        sample = (steps_done + n) // trace.stride + 1
        for block in range(len(trace.states)):
            rho = trace.states[block]
            _stage(liouvillian, 0, rho, rho, h / 2, x)
            _stage(liouvillian, 1, rho, x, h / 2, y)
            _stage(liouvillian, 1, rho, y, h, z)
            for e in liouvillian.places[:, 0]:
                store(rho[e].real, mixed(rho[e].real, x[e].real, y[e].real, z[e].real))
                store(rho[e].imaginary, mixed(rho[e].imaginary, x[e].imaginary, y[e].imaginary, z[e].imaginary))
            _stage(liouvillian, 2, rho, z, h / 6, rho)
            note_guard(trace, sample, block, _guarded(trace, rho, start + (n + 1) * h))
            for j in range(levels):
                store(trace.populations[sample, block, j], load(rho[j * (levels + 1)].real))
