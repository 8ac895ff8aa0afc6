"""Classical Runge-Kutta for φ' = −i·H_I(t)·φ, in the interaction picture of the drift's diagonal."""

import cmath
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.operators.system import Drives, Pattern, System, Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import (
    Lanes,
    Records,
    Row,
    aligned_zeros,
    filled,
    from_blocks,
    into_blocks,
    larger,
    load,
    rotate,
    row_type,
    store,
)
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

STAGES = 4
_TINY = 1e-100


class Hamiltonian(NamedTuple):
    pattern: Pattern
    drives: Drives
    coupling: ComplexArray  # (k,) by the system's kinds
    gaps: RealArray  # (k,)
    phases: ComplexArray  # (2, k) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, k) H_I at the start, middle and end of the step
    sides: NDArray[np.uint32]  # for each place of the pattern, twice its kind, and one more below the diagonal
    stages: ComplexArray  # (4, 2k) those values and their conjugates, times each stage's share of the step


def make_hamiltonian(system: System) -> Hamiltonian:
    kinds = system.elements
    phases, values = (np.zeros((rows, len(kinds.gaps)), complex) for rows in (2, 3))
    pattern, stages = system.pattern(by_element=True), np.zeros((4, 2 * len(kinds.gaps)), complex)
    sides = 2 * pattern.entries + (pattern.signs < 0)
    return Hamiltonian(pattern, kinds.drives(), kinds.coupling, kinds.gaps, phases, values, sides, stages)


class Watched(NamedTuple):
    """The entries of a projector whose population counts with the guard levels', and the rates at which they turn."""

    rows: IndexArray
    columns: IndexArray
    values: ComplexArray
    gaps: RealArray


class Trace(NamedTuple):
    """The states, and what is recorded of them. Sample i is taken after step min(i·stride, last)."""

    states: Records  # (blocks, N) real, imaginary
    stages: Records  # (3, N)
    guard_levels: IndexArray
    watched: Watched
    stride: int
    amplitudes: Records  # (samples, or none; blocks, N) real, imaginary
    populations: Records  # (samples, blocks, N)
    guard_peaks: Records  # (samples, blocks) the largest total guard population since the previous sample
    recent: Records  # (blocks,) that total at the last step, and before it
    kept_levels: IndexArray  # (L,)
    kept: Records  # (steps, or none; L, blocks) real, imaginary: their amplitudes after each step


class Integrator:
    """Steps some columns through one chunk of time after another."""

    summed: Summed | None = None  # over the parts of its states, if they are cut

    def __init__(
        self, problem: Problem, initial: ComplexArray, width: int, stride: int, samples: int, keeps_states: bool = False
    ) -> None:
        self._columns, system = initial.shape[1], problem.system
        (rows, columns, values) = Triplets.joined([cost.watched() for cost in problem.costs])
        energies = system.energies - problem.frame_energies
        self._steps_done = 0
        self._step_products = STAGES * system.step_products(self._columns)
        self._hamiltonian = make_hamiltonian(system)
        blocks = into_blocks(initial, width)
        state_type = row_type(width, "real", "imaginary")
        self._trace = trace = Trace(
            states=aligned_zeros(blocks.shape[:2], state_type),
            stages=aligned_zeros((3, len(initial)), state_type),
            guard_levels=np.flatnonzero(system.is_guard),
            watched=Watched(rows, columns, values.astype(complex), energies[rows] - energies[columns]),
            stride=stride,
            amplitudes=aligned_zeros((samples * keeps_states, *blocks.shape[:2]), state_type),
            populations=aligned_zeros((samples, len(blocks), system.levels), row_type(width)),
            guard_peaks=aligned_zeros((samples, len(blocks)), row_type(width)),
            recent=aligned_zeros((len(blocks),), row_type(width, "before", "last")),
            kept_levels=np.zeros(0, np.intp),
            kept=aligned_zeros((0, 0, 0), state_type),
        )
        trace.states["real"], trace.states["imaginary"] = blocks.real, blocks.imag
        trace.populations["lanes"][0] = self._populations_of(blocks)
        trace.amplitudes[:1] = trace.states

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        return np.square(np.abs(blocks))

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        """`drive` (steps, 3, C) is p + iq at the start, middle and end of each step."""
        drive = np.ascontiguousarray(drive)
        for steps in self._stretches(drive):
            _integrate(self._hamiltonian, self._trace, start, step, drive, self._steps_done, steps)
        self._steps_done += len(drive)

    def _stretches(self, drive: ComplexArray) -> Iterator[tuple[int, int]]:
        """The first step and the end of each. The kernels' phases go on from one to the next."""
        for steps in interruptible_chunks(range(len(drive)), self._step_products, self.summed):
            yield steps.start, steps.stop

    def states(self) -> ComplexArray:
        """(N, columns) φ"""
        states = self._trace.states
        return np.asarray(from_blocks(states["real"] + 1j * states["imaginary"], self._columns))

    def amplitudes(self) -> ComplexArray:
        """(samples, N, columns) φ, if it keeps them."""
        kept = self._trace.amplitudes
        by_level = (kept["real"] + 1j * kept["imaginary"]).swapaxes(1, 2)
        return np.asarray(by_level.reshape(*by_level.shape[:2], -1)[..., : self._columns])

    def populations(self) -> RealArray:
        """(columns, samples, N)"""
        lanes = self._trace.populations["lanes"]
        samples, blocks, levels, width = lanes.shape
        return np.asarray(lanes.transpose(1, 3, 0, 2).reshape(blocks * width, samples, levels)[: self._columns])

    def guard_peaks(self) -> RealArray:
        """(columns, samples)"""
        return np.asarray(from_blocks(self._trace.guard_peaks["lanes"].swapaxes(0, 1), self._columns).T)


@inlined
def _entry(by_p: complex, by_q: float, drive: complex) -> complex:
    return complex(by_p.real * drive.real, by_p.imag * drive.real + by_q * drive.imag)


@inlined
def set_values(hamiltonian: Hamiltonian, drive: ComplexArray) -> None:
    drives = hamiltonian.drives
    for e in range(len(hamiltonian.gaps)):
        start = middle = end = hamiltonian.coupling[e]
        for k in range(drives.starts[e], drives.starts[e + 1]):
            c, by_p, by_q = drives.control[k], drives.symmetric[k], drives.antisymmetric[k]
            start += _entry(by_p, by_q, drive[0, c])
            middle += _entry(by_p, by_q, drive[1, c])
            end += _entry(by_p, by_q, drive[2, c])
        phase, turn = hamiltonian.phases[0, e], hamiltonian.phases[1, e]
        hamiltonian.values[0, e] = start * phase
        hamiltonian.values[1, e] = middle * (phase * turn)
        hamiltonian.phases[0, e] = phase * turn * turn
        hamiltonian.values[2, e] = end * hamiltonian.phases[0, e]


@inlined
def set_stages(values: ComplexArray, h: float, stages: ComplexArray) -> None:
    for stage, (point, share) in enumerate(((0, 1 / 2), (1, 1 / 2), (1, 1.0), (2, 1 / 6))):
        for e in range(values.shape[1]):
            real, imaginary = share * h * values[point, e].real, share * h * values[point, e].imag
            stages[stage, 2 * e], stages[stage, 2 * e + 1] = complex(real, imaginary), complex(real, -imaginary)


@inlined
def _add_slope(
    hamiltonian: Hamiltonian, values: ComplexArray, j: int, source: Records, real: Lanes, imaginary: Lanes
) -> tuple[Lanes, Lanes]:
    """Add row j of −i·H·source. There are two sums for each part, so that neither waits for the other."""
    starts, columns, sides = hamiltonian.pattern.starts, hamiltonian.pattern.columns, hamiltonian.sides
    more_real = more_imaginary = filled(source[j].real, 0.0)
    for place in range(starts[j], starts[j + 1]):
        value, other = values[sides[place]], source[columns[place]]
        x, y = load(other.real), load(other.imaginary)
        real, imaginary = real + value.real * y, imaginary - value.real * x
        more_real, more_imaginary = more_real + value.imag * x, more_imaginary + value.imag * y
    return real + more_real, imaginary + more_imaginary


@inlined
def take_stage(hamiltonian: Hamiltonian, values: ComplexArray, phi: Records, source: Records, out: Records) -> None:
    for j in range(len(phi)):
        real, imaginary = _add_slope(hamiltonian, values, j, source, load(phi[j].real), load(phi[j].imaginary))
        store(out[j].real, real)
        store(out[j].imaginary, imaginary)


@inlined
def mixed(phi: Row, x: Row, y: Row, z: Row) -> Lanes:
    """φ + h·(k₁ + 2k₂ + 2k₃)/6, from the stages x = φ + h·k₁/2, y = φ + h·k₂/2 and z = φ + h·k₃."""
    return load(phi) + (1 / 3) * (load(x) + load(z) + 2.0 * load(y) - 4.0 * load(phi))


@inlined
def take_last_stage(
    hamiltonian: Hamiltonian, phi: Records, x: Records, y: Records, z: Records, source: Records
) -> None:
    """The source is z, on all the levels that these rows reach."""
    for j in range(len(phi)):
        real = mixed(phi[j].real, x[j].real, y[j].real, z[j].real)
        imaginary = mixed(phi[j].imaginary, x[j].imaginary, y[j].imaginary, z[j].imaginary)
        real, imaginary = _add_slope(hamiltonian, hamiltonian.stages[3], j, source, real, imaginary)
        store(phi[j].real, real)
        store(phi[j].imaginary, imaginary)


@inlined
def _population(level: Records) -> Records:
    return load(level.real) * load(level.real) + load(level.imaginary) * load(level.imaginary)


@inlined
def _vertex(left: Lanes, middle: Lanes, right: Lanes) -> Lanes:
    """The top of the parabola through three values where the middle one is the largest, and elsewhere zero."""
    bend = larger(2.0 * middle - left - right, _TINY)
    rise = larger(middle - larger(left, right), 0.0)
    return (middle + (right - left) * (right - left) / (8.0 * bend)) * (rise / (rise + _TINY))


@inlined
def guard_total(trace: Trace, phi: Records, time: float) -> Lanes:
    total, watched = filled(phi[0].real, 0.0), trace.watched
    for j in trace.guard_levels:
        total += _population(phi[j])
    for e in range(len(watched.gaps)):
        value, x, y = (
            watched.values[e] * cmath.exp(1j * watched.gaps[e] * time),
            phi[watched.rows[e]],
            phi[watched.columns[e]],
        )
        real, imaginary = rotate(load(y.real), load(y.imaginary), value.real, value.imag)
        total += load(x.real) * real + load(x.imaginary) * imaginary
    return total


@inlined
def begin_guard(trace: Trace, block: int, guarded: Lanes) -> None:
    store(trace.guard_peaks[0, block], guarded)
    store(trace.recent[block].before, guarded)
    store(trace.recent[block].last, guarded)


@inlined
def note_guard(trace: Trace, sample: int, block: int, guarded: Lanes) -> None:
    peak, recent = trace.guard_peaks[sample, block], trace.recent[block]
    store(peak, larger(load(peak), larger(guarded, _vertex(load(recent.before), load(recent.last), guarded))))
    store(recent.before, load(recent.last))
    store(recent.last, guarded)


@kernel
def note_guards(trace: Trace, guarded: Records, steps_done: int) -> None:
    """From the guard populations (steps + 1, blocks) that begin after so many steps."""
    for block in range(len(trace.states)):
        if steps_done == 0:
            begin_guard(trace, block, load(guarded[0, block]))
        for n in range(len(guarded) - 1):
            note_guard(trace, (steps_done + n) // trace.stride + 1, block, load(guarded[n + 1, block]))


@inlined
def copy_level(source: Records, out: Records) -> None:
    store(out.real, load(source.real))
    store(out.imaginary, load(source.imaginary))


@inlined
def note_sample(trace: Trace, step: int, is_last: bool, block: int) -> None:
    if is_last or (step + 1) % trace.stride == 0:
        phi, sample = trace.states[block], step // trace.stride + 1
        for j in range(len(phi)):
            store(trace.populations[sample, block, j], _population(phi[j]))
            if len(trace.amplitudes):
                copy_level(phi[j], trace.amplitudes[sample, block, j])


@inlined
def set_phases(gaps: RealArray, phases: ComplexArray, start: float, h: float) -> None:
    for e, gap in enumerate(gaps):
        phases[0, e], phases[1, e] = cmath.exp(1j * gap * start), cmath.exp(0.5j * gap * h)


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    trace: Trace,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
) -> None:
    """Through range(*steps) of a chunk, which begins after `steps_done` others."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
    stages = hamiltonian.stages
    x, y, z = trace.stages[0], trace.stages[1], trace.stages[2]
    for block in range(len(trace.states) if steps_done + steps[0] == 0 else 0):
        begin_guard(trace, block, guard_total(trace, trace.states[block], start))
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        set_stages(hamiltonian.values, h, stages)
        sample = (steps_done + n) // trace.stride + 1
        for block in range(len(trace.states)):
            phi = trace.states[block]
            take_stage(hamiltonian, stages[0], phi, phi, x)
            take_stage(hamiltonian, stages[1], phi, x, y)
            take_stage(hamiltonian, stages[2], phi, y, z)
            take_last_stage(hamiltonian, phi, x, y, z, z)
            note_guard(trace, sample, block, guard_total(trace, phi, start + (n + 1) * h))
            note_sample(trace, steps_done + n, n == len(drive) - 1, block)
            for place, j in enumerate(trace.kept_levels):
                copy_level(phi[j], trace.kept[steps_done + n, place, block])
