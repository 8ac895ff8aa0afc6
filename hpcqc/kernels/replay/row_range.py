"""The replay of states whose levels are distributed over ranks, a range of rows to each.

Before each stage a rank receives its halo: the levels outside its range that its rows of H reach.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.kernels.replay.observation import ReplayArrays, copy_level, guard_population, note_guards, note_sample
from hpcqc.kernels.replay.runge_kutta import (
    STAGES,
    Hamiltonian,
    Integrator,
    make_hamiltonian,
    set_phases,
    set_stage_values,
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
    first: int  # where the range starts among those
    sent_levels: IndexArray  # the levels of the range that other ranks need, rank by rank
    outbox: ComplexArray  # (sent levels, columns)
    inbox: ComplexArray  # (halo, columns)
    calls: IndexArray  # that exchange them


class RowRange:
    """The rows of H from edges[number] to edges[number + 1], and the levels that they exchange with other ranges."""

    def __init__(self, system: System, edges: IndexArray, number: int, standing: Standing, summed: Summed) -> None:
        start, stop = edges[number : number + 2].tolist()
        self.levels = slice(start, stop)
        self.count = len(edges) - 1
        self.standing = standing
        self.summed = summed

        # The entries are of the upper triangle, and each has its row or its column in the range.
        local_levels = np.arange(start, stop)
        entries = system.around(local_levels).places.listed
        below = entries.where(entries.rows < start)
        above = entries.where(entries.columns >= stop)
        inner_ends = np.append(below.columns, above.rows)
        outer_ends = np.append(below.rows, above.columns)

        # H is Hermitian, so the range that holds an entry's outer end needs its inner end.
        receivers = np.searchsorted(edges, outer_ends, "right") - 1
        receivers, sent_levels = np.divmod(np.unique(receivers * system.levels + inner_ends), system.levels)
        halo = np.unique(outer_ends)
        self.sent_levels = sent_levels - start
        self.sent_counts = np.bincount(receivers, minlength=self.count)
        self.received_counts = np.diff(np.searchsorted(halo, edges))

        # The range's H is numbered through the levels that it reaches, and has only the range's rows.
        reached = np.sort(np.append(local_levels, halo))
        self.first = int(np.searchsorted(reached, start))
        renumbered = Places(
            np.searchsorted(reached, entries.rows), np.searchsorted(reached, entries.columns), entries.element_ids
        )
        nothing = np.zeros(0, np.intp)
        hamiltonian = make_hamiltonian(System(system.energies[reached], renumbered, system.elements, nothing))
        starts = hamiltonian.pattern.starts[self.first : self.first + len(local_levels) + 1]
        self.hamiltonian = hamiltonian._replace(pattern=hamiltonian.pattern._replace(starts=starts))

        # The range's levels with no entries, which is all that observing them takes.
        essential = np.flatnonzero(~system.is_guard[self.levels])
        self.bare_system = System(system.energies[self.levels], renumbered.where(nothing), system.elements, essential)


class RangeIntegrator(Integrator):
    """Its states and populations are of the range's levels, and its guard population is of all the levels."""

    def __init__(
        self, problem: Problem, rows: RowRange, initial: ComplexArray, width: int, stride: int, samples: int
    ) -> None:
        local_problem = replace(problem, system=rows.bare_system, device=None, costs=())
        super().__init__(local_problem, initial, width, stride, samples)
        blocks, levels = self._arrays.states.shape
        state_type = self._arrays.states.dtype
        # All blocks take a stage between two exchanges, so each needs room for stages of its own.
        self._arrays = self._arrays._replace(stages=aligned_zeros(((STAGES - 1) * blocks, levels), state_type))
        self._rows = rows
        self._hamiltonian = rows.hamiltonian
        self._width = width
        self.summed = rows.summed
        self._step_products = STAGES * problem.system.step_products(self._columns, rows.count)

        outbox = np.zeros((rows.sent_counts.sum(), self._columns), np.complex128)
        inbox = np.zeros((rows.received_counts.sum(), self._columns), np.complex128)
        outbox[:] = initial[rows.sent_levels]
        sent_floats = (2 * self._columns * rows.sent_counts).tolist()
        received_floats = (2 * self._columns * rows.received_counts).tolist()
        calls = rows.standing(outbox.view(float).ravel(), sent_floats, inbox.view(float).ravel(), received_floats)
        sources = aligned_zeros((blocks, levels + len(inbox)), state_type)
        self._halo = RangeHalo(sources, rows.first, rows.sent_levels, outbox, inbox, calls)

    def run(self, start: float, step: float, drive: ComplexArray) -> None:
        arrays = self._arrays
        drive = np.ascontiguousarray(drive)
        guarded = aligned_zeros((len(drive) + 1, len(arrays.states)), row_type(self._width))
        for steps in self._chunks_of_steps(len(drive)):
            _integrate(self._hamiltonian, arrays, self._halo, start, step, drive, self._steps_done, steps, guarded)
        guarded["lanes"] = self._rows.summed(np.ascontiguousarray(guarded["lanes"]))
        note_guards(arrays, guarded, self._steps_done)
        self._steps_done += len(drive)


@inlined
def _gather_sources(halo: RangeHalo, block: int, local: Records) -> None:
    """Set a block's sources from the range's own levels and the inbox."""
    source = halo.sources[block]
    width = len(local[0].real)
    for j in range(len(local)):
        copy_level(local[j], source[halo.first + j])
    for j in range(len(halo.inbox)):
        level = source[j if j < halo.first else j + len(local)]
        for lane, value in enumerate(halo.inbox[j, block * width : (block + 1) * width]):
            level.real[lane] = value.real
            level.imaginary[lane] = value.imag


@inlined
def _fill_outbox(halo: RangeHalo, block: int, local: Records) -> None:
    width = len(local[0].real)
    for j in range(len(halo.sent_levels)):
        level = local[halo.sent_levels[j]]
        out = halo.outbox[j, block * width : (block + 1) * width]
        for lane in range(len(out)):
            out[lane] = complex(level.real[lane], level.imaginary[lane])


@kernel
def _integrate(
    hamiltonian: Hamiltonian,
    arrays: ReplayArrays,
    halo: RangeHalo,
    start: float,
    h: float,
    drive: ComplexArray,
    steps_done: int,
    steps: tuple[int, int],
    guarded: Records,
) -> None:
    """Take range(*steps) of the drive, and set `guarded` (steps + 1, blocks) to this rank's guard population."""
    if steps[0] == 0:
        set_phases(hamiltonian.gaps, hamiltonian.phases, start, h)
        for block in range(len(arrays.states)):
            store(guarded[0, block], guard_population(arrays, arrays.states[block], start))
    for n in range(steps[0], steps[1]):
        set_values(hamiltonian, drive[n])
        set_stage_values(hamiltonian.values, h, hamiltonian.stage_values)
        for stage in range(STAGES):
            swap(halo.calls)
            for block in range(len(arrays.states)):
                phi = arrays.states[block]
                source = halo.sources[block]
                stages = arrays.stages[(STAGES - 1) * block :]
                before = stages[stage - 1] if stage > 0 else phi
                after = stages[stage] if stage < STAGES - 1 else phi
                _gather_sources(halo, block, before)
                if stage < STAGES - 1:
                    take_stage(hamiltonian, hamiltonian.stage_values[stage], phi, source, after)
                else:
                    take_last_stage(hamiltonian, phi, stages[0], stages[1], before, source)
                    store(guarded[n + 1, block], guard_population(arrays, phi, start + (n + 1) * h))
                    note_sample(arrays, steps_done + n, n == len(drive) - 1, block)
                _fill_outbox(halo, block, after)
