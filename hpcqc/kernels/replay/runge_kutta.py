"""Classical Runge-Kutta for φ' = −i·H_I(t)·φ, in the interaction picture of the drift's diagonal."""

import cmath
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcqc.kernels.replay.observation import (
    ReplayArrays,
    Watched,
    begin_guard,
    copy_level,
    guard_population,
    note_guard,
    note_sample,
)
from hpcqc.model.operators.system import Drives, Pattern, System
from hpcqc.model.operators.triplets import Triplets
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
    load,
    row_type,
    store,
)
from hpcqc.runtime.mpi.overdue import Summed, interruptible_chunks
from hpcqc.runtime.units import ComplexArray, RealArray

STAGES = 4


class Hamiltonian(NamedTuple):
    """H_I in compressed rows, whose entries refer to its k distinct matrix elements."""

    pattern: Pattern
    drives: Drives
    coupling: ComplexArray  # (k,)
    gaps: RealArray  # (k,) the rates at which the elements turn
    phases: ComplexArray  # (2, k) e^{i·gap·t} now, and its factor for half a step
    values: ComplexArray  # (3, k) the elements at the start, middle and end of the step
    value_ids: NDArray[np.uint32]  # for each entry of the pattern, its index in a row of `stage_values`
    stage_values: ComplexArray  # (4, 2k) each element and then its conjugate, times each stage's share of the step


def make_hamiltonian(system: System) -> Hamiltonian:
    elements = system.elements
    count = len(elements.gaps)
    pattern = system.pattern(by_element=True)
    is_below_diagonal = pattern.signs < 0
    return Hamiltonian(
        pattern=pattern,
        drives=elements.drives(),
        coupling=elements.coupling,
        gaps=elements.gaps,
        phases=np.zeros((2, count), complex),
        values=np.zeros((3, count), complex),
        value_ids=2 * pattern.entries + is_below_diagonal,
        stage_values=np.zeros((STAGES, 2 * count), complex),
    )


class Integrator:
    """Steps states (N, columns) through one chunk of the drive after another, and samples them every `stride` steps."""

    summed: Summed | None = None  # adds up over the ranks that share each state, if any do

    def __init__(
        self, problem: Problem, initial: ComplexArray, width: int, stride: int, samples: int, keeps_states: bool = False
    ) -> None:
        system = problem.system
        self._columns = initial.shape[1]
        self._steps_done = 0
        self._step_products = STAGES * system.step_products(self._columns)
        self._hamiltonian = make_hamiltonian(system)

        rows, columns, values = Triplets.joined([cost.watched() for cost in problem.costs])
        energies = system.energies - problem.frame_energies
        blocks = into_blocks(initial, width)
        state_type = row_type(width, "real", "imaginary")
        arrays = ReplayArrays(
            states=aligned_zeros(blocks.shape[:2], state_type),
            stages=aligned_zeros((STAGES - 1, len(initial)), state_type),
            guard_levels=np.flatnonzero(system.is_guard),
            watched=Watched(rows, columns, values.astype(complex), energies[rows] - energies[columns]),
            stride=stride,
            amplitudes=aligned_zeros((samples if keeps_states else 0, *blocks.shape[:2]), state_type),
            populations=aligned_zeros((samples, len(blocks), system.levels), row_type(width)),
            guard_peaks=aligned_zeros((samples, len(blocks)), row_type(width)),
            recent_guard=aligned_zeros((len(blocks),), row_type(width, "before", "last")),
            kept_levels=np.zeros(0, np.intp),
            kept=aligned_zeros((0, 0, 0), state_type),
        )
        arrays.states["real"] = blocks.real
        arrays.states["imaginary"] = blocks.imag
        arrays.populations["lanes"][0] = self._populations_of(blocks)
        arrays.amplitudes[:1] = arrays.states
        self._arrays = arrays

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        return np.square(np.abs(blocks))

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        """Take steps from the time `start`. The drive (steps, 3, C) is p + iq at the start, middle and end of each."""
        drive = np.ascontiguousarray(drive)
        for steps in self._chunks_of_steps(len(drive)):
            _integrate(self._hamiltonian, self._arrays, start, step, drive, self._steps_done, steps)
        self._steps_done += len(drive)

    def _chunks_of_steps(self, steps: int) -> Iterator[tuple[int, int]]:
        """Yield the bounds of each kernel call, until the work is overdue. The phases carry over between calls."""
        for chunk in interruptible_chunks(range(steps), self._step_products, self.summed):
            yield chunk.start, chunk.stop

    def states(self) -> ComplexArray:
        """Return the current φ (N, columns)."""
        states = self._arrays.states
        return np.asarray(from_blocks(states["real"] + 1j * states["imaginary"], self._columns))

    def amplitudes(self) -> ComplexArray:
        """Return φ at the samples (samples, N, columns). It needs `keeps_states`."""
        kept = self._arrays.amplitudes
        by_level = (kept["real"] + 1j * kept["imaginary"]).swapaxes(1, 2)
        return np.asarray(by_level.reshape(*by_level.shape[:2], -1)[..., : self._columns])

    def populations(self) -> RealArray:
        """Return the populations (columns, samples, N)."""
        lanes = self._arrays.populations["lanes"]
        samples, blocks, levels, width = lanes.shape
        return np.asarray(lanes.transpose(1, 3, 0, 2).reshape(blocks * width, samples, levels)[: self._columns])

    def guard_peaks(self) -> RealArray:
        """Return the largest guard population between each sample and the one before (columns, samples)."""
        return np.asarray(from_blocks(self._arrays.guard_peaks["lanes"].swapaxes(0, 1), self._columns).T)


@inlined
def set_phases(gaps: RealArray, phases: ComplexArray, start: float, h: float) -> None:
    """Set phases (2, k) to e^{i·gap·start}, and to the factor for half a step."""
    for element, gap in enumerate(gaps):
        phases[0, element] = cmath.exp(1j * gap * start)
        phases[1, element] = cmath.exp(0.5j * gap * h)


@inlined
def _drive_term(by_p: complex, by_q: float, drive: complex) -> complex:
    """Return by_p·p + i·by_q·q for the drive p + iq."""
    return complex(by_p.real * drive.real, by_p.imag * drive.real + by_q * drive.imag)


@inlined
def set_values(hamiltonian: Hamiltonian, drive: ComplexArray) -> None:
    """Evaluate the matrix elements for one step's drive (3, C), and advance their phases by that step."""
    drives = hamiltonian.drives
    for element in range(len(hamiltonian.gaps)):
        start = middle = end = hamiltonian.coupling[element]
        for term in range(drives.starts[element], drives.starts[element + 1]):
            control = drives.control[term]
            by_p, by_q = drives.symmetric[term], drives.antisymmetric[term]
            start += _drive_term(by_p, by_q, drive[0, control])
            middle += _drive_term(by_p, by_q, drive[1, control])
            end += _drive_term(by_p, by_q, drive[2, control])
        phase = hamiltonian.phases[0, element]
        half_step = hamiltonian.phases[1, element]
        hamiltonian.values[0, element] = start * phase
        hamiltonian.values[1, element] = middle * (phase * half_step)
        hamiltonian.phases[0, element] = phase * half_step * half_step
        hamiltonian.values[2, element] = end * hamiltonian.phases[0, element]


@inlined
def set_stage_values(values: ComplexArray, h: float, stage_values: ComplexArray) -> None:
    """Scale the elements (3, k) by each stage's share of the step, and put each beside its conjugate (4, 2k)."""
    for stage, (point, share) in enumerate(((0, 1 / 2), (1, 1 / 2), (1, 1.0), (2, 1 / 6))):
        for element in range(values.shape[1]):
            real = share * h * values[point, element].real
            imaginary = share * h * values[point, element].imag
            stage_values[stage, 2 * element] = complex(real, imaginary)
            stage_values[stage, 2 * element + 1] = complex(real, -imaginary)


@inlined
def _add_slope(
    hamiltonian: Hamiltonian, values: ComplexArray, row: int, source: Records, real: Lanes, imaginary: Lanes
) -> tuple[Lanes, Lanes]:
    """Add one row of −i·H·source. There are two sums for each part, so that neither waits for the other."""
    starts, columns = hamiltonian.pattern.starts, hamiltonian.pattern.columns
    more_real = more_imaginary = filled(source[row].real, 0.0)
    for entry in range(starts[row], starts[row + 1]):
        value = values[hamiltonian.value_ids[entry]]
        level = source[columns[entry]]
        x, y = load(level.real), load(level.imaginary)
        real = real + value.real * y
        imaginary = imaginary - value.real * x
        more_real = more_real + value.imag * x
        more_imaginary = more_imaginary + value.imag * y
    return real + more_real, imaginary + more_imaginary


@inlined
def take_stage(hamiltonian: Hamiltonian, values: ComplexArray, phi: Records, source: Records, out: Records) -> None:
    """Set out = φ − i·H·source, where the values of H include the stage's share of the step."""
    for j in range(len(phi)):
        real, imaginary = _add_slope(hamiltonian, values, j, source, load(phi[j].real), load(phi[j].imaginary))
        store(out[j].real, real)
        store(out[j].imaginary, imaginary)


@inlined
def combine_stages(phi: Row, x: Row, y: Row, z: Row) -> Lanes:
    """Return φ + h·(k₁ + 2k₂ + 2k₃)/6, from the stages x = φ + h·k₁/2, y = φ + h·k₂/2 and z = φ + h·k₃."""
    return load(phi) + (1 / 3) * (load(x) + load(z) + 2.0 * load(y) - 4.0 * load(phi))


@inlined
def take_last_stage(
    hamiltonian: Hamiltonian, phi: Records, x: Records, y: Records, z: Records, source: Records
) -> None:
    """Complete the step of φ from its three stages. The source is z, on all the levels that these rows reach."""
    for j in range(len(phi)):
        real = combine_stages(phi[j].real, x[j].real, y[j].real, z[j].real)
        imaginary = combine_stages(phi[j].imaginary, x[j].imaginary, y[j].imaginary, z[j].imaginary)
        real, imaginary = _add_slope(hamiltonian, hamiltonian.stage_values[3], j, source, real, imaginary)
        store(phi[j].real, real)
        store(phi[j].imaginary, imaginary)


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    arrays: ReplayArrays,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
) -> None:
    """Take the states through range(*steps) of a drive that begins at the time `start`, after `steps_done` steps."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
    if steps_done + steps[0] == 0:
        for block in range(len(arrays.states)):
            begin_guard(arrays, block, guard_population(arrays, arrays.states[block], start))
    stage_values = hamiltonian.stage_values
    x, y, z = arrays.stages[0], arrays.stages[1], arrays.stages[2]
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        set_stage_values(hamiltonian.values, h, stage_values)
        sample = (steps_done + n) // arrays.stride + 1
        for block in range(len(arrays.states)):
            phi = arrays.states[block]
            take_stage(hamiltonian, stage_values[0], phi, phi, x)
            take_stage(hamiltonian, stage_values[1], phi, x, y)
            take_stage(hamiltonian, stage_values[2], phi, y, z)
            take_last_stage(hamiltonian, phi, x, y, z, z)
            note_guard(arrays, sample, block, guard_population(arrays, phi, start + (n + 1) * h))
            note_sample(arrays, steps_done + n, n == len(drive) - 1, block)
            for index, level in enumerate(arrays.kept_levels):
                copy_level(phi[level], arrays.kept[steps_done + n, index, block])
