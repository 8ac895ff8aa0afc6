"""The replay of a range of the rows. Before each stage it gets its *halo*: the other levels that its entries reach."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.kernels.replay.runge_kutta import (
    STAGES,
    Hamiltonian,
    Integrator,
    Trace,
    copy_level,
    guard_total,
    make_hamiltonian,
    note_guards,
    note_sample,
    set_phases,
    set_stages,
    set_values,
    take_last_stage,
    take_stage,
)
from hpcqc.model.operators.places import Places
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import Standing, swap
from hpcqc.runtime.compiled.jit import inlined, kernel
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, row_type, store
from hpcqc.runtime.mpi.overdue import Summed
from hpcqc.runtime.units import ComplexArray, IndexArray


class RangeHalo(NamedTuple):
    sources: Records  # (blocks, levels) the halo below the range, the range, and the halo above
    first: int  # where the range is among those
    wanted: IndexArray  # its levels that the other ranges reach, range by range
    sent: ComplexArray  # (wanted, columns)
    received: ComplexArray  # (halo, columns)
    calls: IndexArray  # that move those


class RowRange:
    """One of the ranges of a system's levels that lie between these edges. `summed` adds up an array over them."""

    def __init__(
        self,
        system: System,
        edges: IndexArray,
        number: int,
        standing: Standing,
        summed: Summed,
    ) -> None:
        self.levels, self.standing, self.summed = slice(*edges[number : number + 2].tolist()), standing, summed
        self.count = len(edges) - 1
        own = np.arange(self.levels.start, self.levels.stop)
        entries = system.around(own).places.listed
        below, above = (
            entries.where(entries.rows < self.levels.start),
            entries.where(entries.columns >= self.levels.stop),
        )
        inner, outer = np.append(below.columns, above.rows), np.append(below.rows, above.columns)
        # H is Hermitian, so each range reaches the levels that reach it.
        takers, wanted = np.divmod(
            np.unique(np.searchsorted(edges, outer, "right") * system.levels + inner), system.levels
        )
        reached = np.sort(np.append(own, halo := np.unique(outer)))
        self.wanted, self.first = wanted - self.levels.start, int(np.searchsorted(reached, self.levels.start))
        self.sent, self.received = np.bincount(takers, minlength=len(edges))[1:], np.diff(np.searchsorted(halo, edges))

        local = Places(
            np.searchsorted(reached, entries.rows), np.searchsorted(reached, entries.columns), entries.element_ids
        )
        whole = make_hamiltonian(System(system.energies[reached], local, system.elements, system.essential[:0]))
        starts = whole.pattern.starts[self.first : self.first + len(own) + 1]
        self.hamiltonian = whole._replace(pattern=whole.pattern._replace(starts=starts))
        essential = np.flatnonzero(~system.is_guard[self.levels])
        self.alone = System(system.energies[self.levels], local.where(own[:0]), system.elements, essential)


class RangeIntegrator(Integrator):
    """Its states and populations are of the range's levels, and its guard population is of all."""

    def __init__(
        self, problem: Problem, rows: RowRange, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        super().__init__(replace(problem, system=rows.alone, device=None, costs=()), initial, width, stride, samples)
        (blocks, levels), state_type = self._trace.states.shape, self._trace.states.dtype
        self._trace = self._trace._replace(stages=aligned_zeros(((STAGES - 1) * blocks, levels), state_type))
        self._rows, self._hamiltonian, self._width = rows, rows.hamiltonian, width
        self.summed = rows.summed
        self._step_products = STAGES * problem.system.step_products(self._columns, rows.count)
        sent, received = (np.zeros((own.sum(), self._columns), np.complex128) for own in (rows.sent, rows.received))
        sources = aligned_zeros((blocks, levels + len(received)), state_type)
        leaving, arriving = ((2 * self._columns * own).tolist() for own in (rows.sent, rows.received))
        calls = rows.standing(sent.view(float).ravel(), leaving, received.view(float).ravel(), arriving)
        self._halo, sent[:] = RangeHalo(sources, rows.first, rows.wanted, sent, received, calls), initial[rows.wanted]

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        trace, drive = self._trace, np.ascontiguousarray(drive)
        guarded = aligned_zeros((len(drive) + 1, len(trace.states)), row_type(self._width))
        for steps in self._stretches(drive):
            _integrate(self._hamiltonian, trace, self._halo, start, step, drive, self._steps_done, steps, guarded)
        guarded["lanes"] = self._rows.summed(np.ascontiguousarray(guarded["lanes"]))
        note_guards(trace, guarded, self._steps_done)
        self._steps_done += len(drive)


@inlined
def _gather(halo: RangeHalo, block: int, own: Records) -> None:
    """Set the block's sources from the range's own levels and those received."""
    source, width = halo.sources[block], len(own[0].real)
    for j in range(len(own)):
        copy_level(own[j], source[halo.first + j])
    for j in range(len(halo.received)):
        level = source[j if j < halo.first else j + len(own)]
        for lane, value in enumerate(halo.received[j, block * width : (block + 1) * width]):
            level.real[lane], level.imaginary[lane] = value.real, value.imag


@inlined
def _offer(halo: RangeHalo, block: int, own: Records) -> None:
    width = len(own[0].real)
    for j in range(len(halo.wanted)):
        level, sent = own[halo.wanted[j]], halo.sent[j, block * width : (block + 1) * width]
        for lane in range(len(sent)):
            sent[lane] = complex(level.real[lane], level.imaginary[lane])


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    trace: Trace,
    halo: RangeHalo,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
    guarded: Records,
) -> None:
    """`guarded` (steps + 1, blocks) gets the range's guard population before the steps, and after each."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
        for block in range(len(trace.states)):
            store(guarded[0, block], guard_total(trace, trace.states[block], start))
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        set_stages(hamiltonian.values, h, hamiltonian.stages)
        for stage in range(STAGES):
            swap(halo.calls)
            for block in range(len(trace.states)):
                phi, source, stages = trace.states[block], halo.sources[block], trace.stages[(STAGES - 1) * block :]
                before, after = stages[stage - 1] if stage else phi, stages[stage] if stage < STAGES - 1 else phi
                _gather(halo, block, before)
                if stage < STAGES - 1:
                    take_stage(hamiltonian, hamiltonian.stages[stage], phi, source, after)
                else:
                    take_last_stage(hamiltonian, phi, stages[0], stages[1], before, source)
                    store(guarded[n + 1, block], guard_total(trace, phi, start + (n + 1) * h))
                    note_sample(trace, steps_done + n, n == len(drive) - 1, block)
                _offer(halo, block, after)
