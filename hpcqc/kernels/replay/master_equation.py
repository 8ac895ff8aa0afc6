"""Classical Runge-Kutta for Lindblad's equation in the interaction picture, with one Hermitian matrix in each lane.

Only the upper triangle of each stage is computed, and is then mirrored.
"""

import cmath
from typing import NamedTuple

import numpy as np

from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.kernels.replay.liouvillian import Liouvillian
from hpcqc.kernels.replay.observation import ReplayArrays, note_guards
from hpcqc.kernels.replay.runge_kutta import STAGES, Hamiltonian, Integrator, combine_stages, set_phases, set_values
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import Connect, Halo, receive, send
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Lanes, Records, aligned_zeros, filled, load, load_at, store, store_at
from hpcqc.runtime.mpi.overdue import Summed
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray


class MasterEquation(NamedTuple):
    """Lindblad's equation on one rank's submatrices. The ranks with the other parts make the same calls."""

    liouvillian: Liouvillian
    halo_places: IndexArray  # the global places of the entries that it needs from them
    submatrices: Submatrices
    connect: Connect
    summed: Summed  # over the parts


class _ObservedPlaces(NamedTuple):
    """Where this part holds the entries of ρ that the replay observes."""

    levels: IndexArray  # those whose populations it holds
    populations: IndexArray  # the places of those populations
    guard: IndexArray  # the places of the guard levels' populations
    watched_entries: IndexArray  # the entries of `Watched` that meet an entry of this part in tr(Wρ)
    watched: IndexArray  # the places that they meet


def portable_width(matrices: int) -> int:
    """Return a width that every processor has kernels for. Ranks that share a matrix have to agree on it."""
    return 4 if matrices <= 4 else 8


class DensityIntegrator(Integrator):
    """Its states (places, matrices) are packed parts. The populations are this part's, and the guard peaks of all."""

    def __init__(
        self, problem: Problem, equation: MasterEquation, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        system = problem.system
        submatrices = equation.submatrices
        parts = submatrices.partition.parts
        if parts > 1:
            width = portable_width(initial.shape[1])
        self._equation = equation
        self._halo = equation.connect(equation.halo_places, submatrices.span, 2 * width)
        all_levels = np.arange(system.levels)
        self._levels, self._diagonal = submatrices.local_entries(all_levels, all_levels)
        with_room_for_halo = np.pad(initial, ((0, len(equation.halo_places)), (0, 0)))
        super().__init__(problem, with_room_for_halo, width, stride, samples)

        self.summed = equation.summed
        self._step_products = STAGES * system.step_products(system.levels * self._columns, parts)
        watched = self._arrays.watched
        watched_entries, watched_places = submatrices.local_entries(watched.columns, watched.rows)
        guard_places = self._diagonal[system.is_guard[self._levels]]
        self._observed = _ObservedPlaces(self._levels, self._diagonal, guard_places, watched_entries, watched_places)

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        populations = np.zeros((len(blocks), len(self._equation.submatrices.band_of), blocks.shape[2]))
        populations[:, self._levels] = blocks[:, self._diagonal].real
        return populations

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        arrays = self._arrays
        drive = np.ascontiguousarray(drive)
        guarded = aligned_zeros((len(drive) + 1, len(arrays.states)), arrays.guard_peaks.dtype)
        tables = self._hamiltonian, self._equation.liouvillian, self._halo, self._observed
        for steps in self._chunks_of_steps(len(drive)):
            _integrate(*tables, arrays, start, step, drive, self._steps_done, steps, guarded)
        guarded["lanes"] = self._equation.summed(guarded["lanes"])
        note_guards(arrays, guarded, self._steps_done)
        self._steps_done += len(drive)


@inlined
def _set_elements(liouvillian: Liouvillian, hamiltonian: Hamiltonian) -> None:
    """Evaluate the Liouvillian's elements for the step that H is set to, and advance their phases by that step."""
    values = liouvillian.values
    count = len(liouvillian.dissipator)
    for element in range(count):
        half_step = liouvillian.phases[1, element]
        values[0, element] = liouvillian.dissipator[element] * liouvillian.phases[0, element]
        values[1, element] = values[0, element] * half_step
        values[2, element] = values[1, element] * half_step
        liouvillian.phases[0, element] *= half_step * half_step
    for point in range(3):
        for element, value in enumerate(hamiltonian.values[point]):
            out = values[point, count + 4 * element :]
            out[0] = complex(value.imag, -value.real)
            out[1] = complex(-value.imag, -value.real)
            out[2], out[3] = -out[0], -out[1]


@inlined
def _update_rows(
    liouvillian: Liouvillian,
    bounds: tuple[int, int],
    point: int,
    base: Records,
    source: Records,
    factor: float,
    out: Records,
) -> None:
    """Set out = base + factor·L·source in the rows range(*bounds) of the Liouvillian L, and in their mirror images."""
    values = liouvillian.values[point]
    for row in range(np.uint32(bounds[0]), np.uint32(bounds[1])):
        # The four products of real and imaginary parts have a sum each, so that none waits for another.
        re_re = im_im = re_im = im_re = filled(base[0].real, 0.0)
        for entry in range(liouvillian.starts[row], liouvillian.starts[row + 1]):
            value = values[liouvillian.element_ids[entry]]
            operand = source[liouvillian.columns[entry]]
            real, imaginary = load(operand.real), load(operand.imaginary)
            re_re = re_re + value.real * real
            im_im = im_im + value.imag * imaginary
            re_im = re_im + value.real * imaginary
            im_re = im_re + value.imag * real
        place, mirror = liouvillian.places[row, 0], liouvillian.places[row, 1]
        real = load(base[place].real) + factor * (re_re - im_im)
        imaginary_factor = factor if place != mirror else 0.0  # The diagonal stays real.
        imaginary = load(base[place].imaginary) + imaginary_factor * (re_im + im_re)
        store(out[mirror].real, real)
        store(out[mirror].imaginary, -1.0 * imaginary)
        store(out[place].real, real)
        store(out[place].imaginary, imaginary)


@inlined
def _send_entries(halo: Halo, source: Records) -> None:
    width = len(source[0].real)
    for index in range(len(halo.sent)):
        store_at(halo.outbox, 2 * index * width, load(source[halo.sent[index]].real))
        store_at(halo.outbox, (2 * index + 1) * width, load(source[halo.sent[index]].imaginary))
    send(halo.calls)


@inlined
def _receive_entries(halo: Halo, source: Records) -> None:
    """Wait for the other ranks' entries, and put them at the end of the source."""
    receive(halo.calls)
    like = source[0].real
    width = len(like)
    count = len(halo.inbox) // (2 * width)
    for index in range(count):
        entry = source[len(source) - count + index]
        store(entry.real, load_at(halo.inbox, 2 * index * width, like))
        store(entry.imaginary, load_at(halo.inbox, (2 * index + 1) * width, like))


@inlined
def _take_stage(
    liouvillian: Liouvillian, halo: Halo, point: int, base: Records, source: Records, factor: float, out: Records
) -> None:
    """Set out = base + factor·L·source, with L at the step's start (0), middle (1) or end (2). `out` may be `base`."""
    is_distributed = len(halo.calls) > 0
    if is_distributed:
        _send_entries(halo, source)
    _update_rows(liouvillian, (0, liouvillian.interior), point, base, source, factor, out)
    if is_distributed:
        _receive_entries(halo, source)
        _update_rows(liouvillian, (liouvillian.interior, len(liouvillian.places)), point, base, source, factor, out)


@inlined
def _guard_population(arrays: ReplayArrays, observed: _ObservedPlaces, rho: Records, time: float) -> Lanes:
    """Return this part's share of the population of the guard levels and of the watched projector."""
    watched = arrays.watched
    total = filled(rho[0].real, 0.0)
    for place in observed.guard:
        total += load(rho[place].real)
    for index in range(len(observed.watched)):
        entry = observed.watched_entries[index]
        density = rho[observed.watched[index]]
        value = watched.values[entry] * cmath.exp(1j * watched.gaps[entry] * time)
        total += value.real * load(density.real) - value.imag * load(density.imaginary)
    return total


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    liouvillian: Liouvillian,
    halo: Halo,
    observed: _ObservedPlaces,
    arrays: ReplayArrays,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
    guarded: Records,
) -> None:
    """Take range(*steps) of the drive, and set `guarded` (steps + 1, blocks) to this part's guard population."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
        set_phases(liouvillian.gaps, liouvillian.phases, start, h)
        for block in range(len(arrays.states)):
            store(guarded[0, block], _guard_population(arrays, observed, arrays.states[block], start))
    x, y, z = arrays.stages[0], arrays.stages[1], arrays.stages[2]
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        _set_elements(liouvillian, hamiltonian)
        sample = (steps_done + n) // arrays.stride + 1
        for block in range(len(arrays.states)):
            rho = arrays.states[block]
            _take_stage(liouvillian, halo, 0, rho, rho, h / 2, x)
            _take_stage(liouvillian, halo, 1, rho, x, h / 2, y)
            _take_stage(liouvillian, halo, 1, rho, y, h, z)
            for j in liouvillian.places[:, 0]:
                real = combine_stages(rho[j].real, x[j].real, y[j].real, z[j].real)
                store(rho[j].real, real)
                imaginary = combine_stages(rho[j].imaginary, x[j].imaginary, y[j].imaginary, z[j].imaginary)
                store(rho[j].imaginary, imaginary)
            _take_stage(liouvillian, halo, 2, rho, z, h / 6, rho)
            store(guarded[n + 1, block], _guard_population(arrays, observed, rho, start + (n + 1) * h))
            for index in range(len(observed.levels)):
                population = load(rho[observed.populations[index]].real)
                store(arrays.populations[sample, block, observed.levels[index]], population)
