"""Classical Runge-Kutta for Lindblad's equation in the interaction picture, with Hermitian matrices in the lanes.

Only one triangle of each stage is worked out, and is then mirrored.
"""

import cmath
from typing import NamedTuple

import numpy as np

from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.kernels.replay.liouvillian import Liouvillian
from hpcqc.kernels.replay.runge_kutta import (
    STAGES,
    Hamiltonian,
    Integrator,
    Trace,
    mixed,
    note_guards,
    set_phases,
    set_values,
)
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import Connect, Halo, receive, send
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Lanes, Records, aligned_zeros, filled, load, load_at, store, store_at
from hpcqc.runtime.mpi.overdue import Summed
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray


class MasterEquation(NamedTuple):
    """On one part's panels. The other parts make the same calls."""

    liouvillian: Liouvillian
    wanted: IndexArray  # by its halo
    panels: Submatrices
    connect: Connect
    summed: Summed  # over the parts


class _Watch(NamedTuple):
    """What is recorded of the part's entries."""

    levels: IndexArray  # whose populations it holds
    diagonal: IndexArray  # the places of those
    guarded: IndexArray  # the places of the guard levels'
    watched: IndexArray  # (2, entries) the numbers of those in `Watched`, and their places


class DensityIntegrator(Integrator):
    """Its states (places, matrices) are packed panels. The populations are the part's; the peaks, the whole's."""

    def __init__(
        self, problem: Problem, equation: MasterEquation, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        panels, levels = equation.panels, np.arange(problem.system.levels)
        if len(panels.cut.heights) > 1:  # The parts' processors may differ, and their lanes must not.
            width = 4 if initial.shape[1] <= 4 else 8
        self._equation, self._halo = equation, equation.connect(equation.wanted, panels.span, 2 * width)
        self._diagonal = levels, diagonal = panels.among(levels, levels)
        super().__init__(problem, np.pad(initial, ((0, len(equation.wanted)), (0, 0))), width, stride, samples)
        self.summed = equation.summed
        columns = problem.system.levels * self._columns
        self._step_products = STAGES * problem.system.step_products(columns, len(panels.cut.heights))
        watched = np.array(panels.among(self._trace.watched.columns, self._trace.watched.rows))
        self._watch = _Watch(levels, diagonal, diagonal[problem.system.is_guard[levels]], watched)

    def _populations_of(self, blocks: ComplexArray) -> RealArray:
        populations = np.zeros((len(blocks), len(self._equation.panels.band_of), blocks.shape[2]))
        populations[:, self._diagonal[0]] = blocks[:, self._diagonal[1]].real
        return populations

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        trace, equation, done = self._trace, self._equation, self._steps_done
        guarded = aligned_zeros((len(drive) + 1, len(trace.states)), trace.guard_peaks.dtype)
        tables = self._hamiltonian, equation.liouvillian, self._halo, self._watch
        drive = np.ascontiguousarray(drive)
        for steps in self._stretches(drive):
            _integrate(*tables, trace, start, step, drive, done, steps, guarded)
        guarded["lanes"] = equation.summed(guarded["lanes"])
        note_guards(trace, guarded, done)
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
def _rows(
    liouvillian: Liouvillian,
    rows: tuple[int, int],
    moment: int,
    base: Records,
    source: Records,
    factor: float,
    out: Records,
) -> None:
    values = liouvillian.values[moment]
    for row in range(np.uint32(rows[0]), np.uint32(rows[1])):
        a = b = c = d = filled(base[0].real, 0.0)
        for place in range(liouvillian.starts[row], liouvillian.starts[row + 1]):
            value, other = values[liouvillian.element_ids[place]], source[liouvillian.columns[place]]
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
def _stage(
    liouvillian: Liouvillian, halo: Halo, moment: int, base: Records, source: Records, factor: float, out: Records
) -> None:
    """out = base + factor·slope(source), at the step's start, middle or end. `out` may be `base`."""
    like, is_cut = source[0].real, len(halo.calls) > 0
    width = len(like)
    if is_cut:
        for number in range(len(halo.sent)):
            store_at(halo.outbox, 2 * number * width, load(source[halo.sent[number]].real))
            store_at(halo.outbox, (2 * number + 1) * width, load(source[halo.sent[number]].imaginary))
        send(halo.calls)
    _rows(liouvillian, (0, liouvillian.inner), moment, base, source, factor, out)
    if is_cut:
        receive(halo.calls)
        count = len(halo.inbox) // (2 * width)
        for number in range(count):
            entry = source[len(source) - count + number]
            store(entry.real, load_at(halo.inbox, 2 * number * width, like))
            store(entry.imaginary, load_at(halo.inbox, (2 * number + 1) * width, like))
        _rows(liouvillian, (liouvillian.inner, len(liouvillian.places)), moment, base, source, factor, out)


@inlined
def _guarded(trace: Trace, watch: _Watch, rho: Records, time: float) -> Lanes:
    total, watched = filled(rho[0].real, 0.0), trace.watched
    for place in watch.guarded:
        total += load(rho[place].real)
    for number in range(watch.watched.shape[1]):
        e, entry = watch.watched[0, number], rho[watch.watched[1, number]]
        value = watched.values[e] * cmath.exp(1j * watched.gaps[e] * time)
        total += value.real * load(entry.real) - value.imag * load(entry.imaginary)
    return total


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    liouvillian: Liouvillian,
    halo: Halo,
    watch: _Watch,
    trace: Trace,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
    guarded: Records,
) -> None:
    """Also sets `guarded` (steps + 1, blocks) to the part's guard population."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
        set_phases(liouvillian.gaps, liouvillian.phases, start, h)
        for block in range(len(trace.states)):
            store(guarded[0, block], _guarded(trace, watch, trace.states[block], start))
    x, y, z = trace.stages[0], trace.stages[1], trace.stages[2]
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        _set_kinds(liouvillian, hamiltonian)
        sample = (steps_done + n) // trace.stride + 1
        for block in range(len(trace.states)):
            rho = trace.states[block]
            _stage(liouvillian, halo, 0, rho, rho, h / 2, x)
            _stage(liouvillian, halo, 1, rho, x, h / 2, y)
            _stage(liouvillian, halo, 1, rho, y, h, z)
            for e in liouvillian.places[:, 0]:
                store(rho[e].real, mixed(rho[e].real, x[e].real, y[e].real, z[e].real))
                store(rho[e].imaginary, mixed(rho[e].imaginary, x[e].imaginary, y[e].imaginary, z[e].imaginary))
            _stage(liouvillian, halo, 2, rho, z, h / 6, rho)
            store(guarded[n + 1, block], _guarded(trace, watch, rho, start + (n + 1) * h))
            for number in range(len(watch.levels)):
                store(trace.populations[sample, block, watch.levels[number]], load(rho[watch.diagonal[number]].real))
